//! How good a super peer a node would be, by what others have measured of it.

use std::collections::BTreeMap;

use coopmint_protocol::NodeKey;
use serde::{Deserialize, Serialize};

use crate::agents::{Agents, Refusal, Ruling, require};

/// Every part of a score, and the whole, runs from 0 to this.
pub(super) const FULL: u64 = 1000;
/// The latency, bandwidth and time for the work that each earn half marks.
const HALF_LATENCY_US: u64 = 50_000;
const HALF_KBIT_PER_S: u64 = 100_000;
const HALF_WORK_US: u64 = 5_000;
/// Links to this many super peers earn full marks.
const FULL_LINKS: u64 = 3;

/// What one super peer has measured of a node that answered it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Probe {
    /// A round trip.
    pub latency_us: u32,
    /// The rate of a bulk transfer.
    pub kbit_per_s: u32,
    /// The time that it took for a fixed run of hashes.
    pub work_us: u32,
    /// Whether it has the ledger's tip, and bytes from all over it.
    pub has_chain: bool,
}

/// One prober's view of one node, over a cycle.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sightings {
    period: Option<u32>,
    asked: u32,
    /// Those in which it answered and had the chain.
    good: u32,
    /// The last of those.
    last: Probe,
}

impl Sightings {
    pub(super) fn add(&mut self, period: u32, probe: Option<Probe>) -> Ruling {
        require(self.period.replace(period) < Some(period), Refusal::ProbedTwice)?;
        self.asked += 1;
        if let Some(probe) = probe.filter(|probe| probe.has_chain) {
            (self.good, self.last) = (self.good + 1, probe);
        }
        Ok(())
    }
}

/// The lower median, so that half the probers cannot talk a friend up.
fn median(values: impl Iterator<Item = u64>) -> u64 {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(0)
}

/// Uptime with the chain, times the mean of latency, bandwidth, speed and redundancy.
fn score(sightings: &BTreeMap<NodeKey, Sightings>, links: u64) -> u64 {
    let part = |mark: &dyn Fn(&Probe) -> u64| {
        median(sightings.values().map(|seen| if seen.good > 0 { mark(&seen.last) } else { 0 }))
    };
    let less_is_better = |value: u32, half| FULL * half / (half + u64::from(value));
    let parts = [
        part(&|probe| less_is_better(probe.latency_us, HALF_LATENCY_US)),
        part(&|probe| FULL - less_is_better(probe.kbit_per_s, HALF_KBIT_PER_S)),
        part(&|probe| less_is_better(probe.work_us, HALF_WORK_US)),
        FULL * links.min(FULL_LINKS) / FULL_LINKS,
    ];
    let uptime = median(
        sightings.values().map(|seen| FULL * u64::from(seen.good) / u64::from(seen.asked.max(1))),
    );
    uptime * parts.iter().sum::<u64>() / (parts.len() as u64 * FULL)
}

impl Agents {
    /// Each candidate's score: the mean of this cycle's and the one before, where there are both.
    pub(super) fn new_scores(&self) -> BTreeMap<NodeKey, u32> {
        let (configuration, mut links) = (&self.state.configuration, BTreeMap::new());
        let linked = configuration.reports.values().flat_map(|(_, linked)| linked.iter());
        linked.for_each(|key| *links.entry(key).or_default() += 1);
        let scored = |(key, _)| {
            let seen = configuration.sightings.get(&key);
            let new = seen.map(|seen| score(seen, links.get(&key).copied().unwrap_or(0)) as u32);
            let old = configuration.scores.get(&key).copied();
            Some((key, new.zip(old).map(|(new, old)| new.midpoint(old)).or(new).or(old)?))
        };
        self.staked().filter_map(scored).collect()
    }
}
