//! What probes have measured of a node.

use serde::{Deserialize, Serialize};

use crate::agents::error::{Refusal, Ruling, require};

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
pub(crate) struct Sightings {
    pub(crate) period: Option<u32>,
    pub(crate) asked: u32,
    /// Those in which it answered and had the chain.
    pub(crate) good: u32,
    /// The last of those.
    pub(crate) last: Probe,
}

impl Sightings {
    pub(crate) fn add(&mut self, period: u32, probe: Option<Probe>) -> Ruling {
        require(self.period.replace(period) < Some(period), Refusal::ProbedTwice)?;
        self.asked += 1;
        if let Some(probe) = probe.filter(|probe| probe.has_chain) {
            (self.good, self.last) = (self.good + 1, probe);
        }
        Ok(())
    }
}
