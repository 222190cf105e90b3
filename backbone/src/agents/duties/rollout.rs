//! The provisioning agent's host: it gives the next order, and watches the health of who had it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::agents::{Agents, Deed, INSTALL_SECONDS};
use coopmint_protocol::NodeKey;
use coopmint_relay::clock;
use tokio::time::sleep;

use super::submit::record;
use crate::liveness::Liveness;
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(100);
/// A super peer that has installed must be in good health for this long at a stretch,
const STEADY: Duration = Duration::from_secs(2);
/// and begin that within this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// One that is this many decisions behind is not keeping up.
const MAX_BEHIND: u64 = 50;

/// Whether `key` is up, votes, and keeps up with the decisions.
fn is_well(liveness: &Liveness, key: NodeKey) -> bool {
    let (heartbeat, decided) = (liveness.alive(key), liveness.replica.decided());
    key == liveness.replica.key()
        || heartbeat
            .is_some_and(|peer| peer.decided + MAX_BEHIND >= decided && peer.abstains_to <= decided)
}

pub(super) async fn conduct(replica: Arc<Replica>, liveness: Liveness, agents: Arc<Agents>) {
    let Some(rollout) = agents.rollout() else { return };
    let release = rollout.release;
    let deed = match rollout.step {
        None => next(&replica, &liveness, agents.to_order(rollout))
            .map(|key| Deed::Order { release, key }),
        Some(step) if step.has_installed => Some(Deed::Verdict {
            release,
            key: step.key,
            healthy: stays_well(&liveness, step.key).await,
        }),
        Some(step) => (clock::now().seconds() > step.since.seconds() + INSTALL_SECONDS)
            .then_some(Deed::Verdict { release, key: step.key, healthy: false }),
    };
    match deed {
        Some(deed) => record(&replica.node, [deed]).await,
        None => sleep(TICK).await,
    }
}

/// The next to be ordered: the mint last, and nobody whom the backbone cannot spare just now.
fn next(replica: &Replica, liveness: &Liveness, mut waiting: Vec<NodeKey>) -> Option<NodeKey> {
    let (roster, mint) = (replica.roster(), replica.ledger().mint());
    waiting.sort_by_key(|&key| (Some(key) == mint, !is_well(liveness, key)));
    // One that no quorum can do without has to be stopped some time, so then all must be well.
    let can_spare = |&key: &NodeKey| {
        roster.is_quorum(|other| other != key && is_well(liveness, other))
            || roster.keys().all(|other| is_well(liveness, other))
    };
    waiting.first().copied().filter(can_spare)
}

async fn stays_well(liveness: &Liveness, key: NodeKey) -> bool {
    let (start, mut since) = (Instant::now(), Instant::now());
    while since.elapsed() < STEADY {
        if !is_well(liveness, key) {
            since = Instant::now();
            if start.elapsed() > PATIENCE {
                return false;
            }
        }
        sleep(TICK).await;
    }
    true
}
