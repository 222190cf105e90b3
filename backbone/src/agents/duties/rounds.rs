//! A round of polls: each node at a time of its own, which it cannot know, and then the report.

use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::agents::{Agent, Agents, Deed};
use coopmint_protocol::{BackboneRules, NodeKey, Timestamp};
use coopmint_relay::clock;
use rand::Rng;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::polls::{self, Poller};
use super::submit::record;
use crate::liveness::Liveness;

const POLLS_AT_ONCE: usize = 32;
/// The most nodes in one record.
const PART_LEN: usize = 1500;

/// The time that is left of the period of `seconds` that `now` is in.
fn left_of(seconds: u32, now: Timestamp) -> Duration {
    let period = u64::from(seconds) * 1_000_000;
    Duration::from_micros(period - now.0 % period)
}

/// Whether an auditor that began with its period would have reported by `now`.
pub(super) fn is_late(rules: &BackboneRules, now: Timestamp) -> bool {
    left_of(rules.audit_seconds, now) < Duration::from_secs(rules.audit_seconds.into()) / 4
}

/// Polls `keys` within the first half of what is left of the audit's period and of the cycle.
async fn round<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    poller: &Poller,
    keys: Vec<NodeKey>,
    poll: fn(Poller, NodeKey) -> F,
) -> Vec<(NodeKey, T)> {
    let periods = [poller.replica.rules.audit_seconds, poller.replica.rules.cycle_seconds];
    let window = periods
        .map(|seconds| left_of(seconds, clock::now()) / 2)
        .into_iter()
        .min()
        .unwrap_or_default();
    let (permits, mut polling) = (Arc::new(Semaphore::new(POLLS_AT_ONCE)), JoinSet::new());
    for key in keys {
        let (poller, permits, wait) =
            (poller.clone(), permits.clone(), window.mul_f64(rand::thread_rng().r#gen()));
        polling.spawn(async move {
            sleep(wait).await;
            let _permit = permits.acquire().await;
            (key, poll(poller, key).await)
        });
    }
    polling.join_all().await
}

/// An auditor's round. It passes itself, being at work; the other auditor polls it as well.
pub(super) async fn audit(poller: Poller, agents: Arc<Agents>, agent: Agent, period: u32) {
    let others = agents.staked().map(|(key, _)| key).filter(|&key| key != poller.replica.key());
    let mut results = round(&poller, others.collect(), polls::audit).await;
    results.push((poller.replica.key(), Ok(())));
    let parts = results.len().div_ceil(PART_LEN);
    let deeds = results.chunks(PART_LEN).zip(1..).map(|(part, number)| Deed::Audit {
        agent,
        period,
        passed: part.iter().filter(|(_, result)| result.is_ok()).map(|(key, _)| *key).collect(),
        failed: part
            .iter()
            .filter_map(|(key, result)| Some((*key, result.err()?.to_string())))
            .collect(),
        last: number == parts,
    });
    record(&poller.replica.node, deeds.collect::<Vec<_>>()).await;
}

/// A super peer's round of the candidates that it is given.
pub(super) async fn probe(poller: Poller, liveness: Liveness, agents: Arc<Agents>, period: u32) {
    let results =
        round(&poller, agents.to_probe(poller.replica.key()).collect(), polls::probe).await;
    let members = agents.roster().keys().filter(|&key| liveness.alive(key).is_some());
    let linked =
        members.chain(poller.replica.node.followers()).filter(|&key| agents.is_candidate(key));
    let (mut linked, cycle): (Vec<_>, _) = (linked.take(PART_LEN).collect(), agents.cycle());
    let parts = results.chunks(PART_LEN).chain(results.is_empty().then_some(&[][..]));
    let deed = |probes: &[_]| Deed::Probes {
        cycle,
        period,
        probes: probes.to_vec(),
        linked: std::mem::take(&mut linked),
    };
    record(&poller.replica.node, parts.map(deed).collect::<Vec<_>>()).await;
}
