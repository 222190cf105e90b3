//! How good a super peer a node would be, by what others have measured of it.

use std::collections::BTreeMap;

use coopmint_protocol::NodeKey;

use crate::agents::state::Agents;
use crate::agents::state::score::{Probe, Sightings};

/// Every part of a score, and the whole, runs from 0 to this.
pub(super) const FULL: u64 = 1000;
/// The latency, bandwidth and time for the work that each earn half marks.
const HALF_LATENCY_US: u64 = 50_000;
const HALF_KBIT_PER_S: u64 = 100_000;
const HALF_WORK_US: u64 = 5_000;
/// Links to this many super peers earn full marks.
const FULL_LINKS: u64 = 3;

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
