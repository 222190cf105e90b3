//! The cycle, its roster, and what decides the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use coopmint_protocol::{Hash, NodeKey, Roster};
use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::score::Sightings;

#[derive(Clone, Serialize, Deserialize)]
pub struct Configuration {
    pub cycle: u64,
    /// The period of the last close.
    pub period: Option<u32>,
    /// It has been closed, and the next has not begun.
    pub is_closed: bool,
    pub seed: Hash,
    pub roster: Roster,
    /// Every key that has ever had a seat, and so may have been a mint.
    pub ever_seated: OrdSet<NodeKey>,
    /// From 0 to 1000, for the candidates that have been probed.
    pub scores: Arc<BTreeMap<NodeKey, u32>>,
    /// By the node that was probed, and then by its prober.
    pub(crate) sightings: OrdMap<NodeKey, BTreeMap<NodeKey, Sightings>>,
    /// The period of each super peer's last probes, and the candidates that were linked to it.
    pub reports: OrdMap<NodeKey, (u32, Arc<BTreeSet<NodeKey>>)>,
    /// The cycle of each super peer's last pledge, and the pledge.
    pub pledges: OrdMap<NodeKey, (u64, Hash)>,
    pub(crate) revealed: OrdMap<NodeKey, Hash>,
}

impl Configuration {
    pub(crate) fn new(roster: Roster, seed: Hash) -> Configuration {
        Configuration {
            cycle: 0,
            period: None,
            is_closed: false,
            seed,
            ever_seated: roster.keys().collect(),
            roster,
            scores: Arc::default(),
            sightings: OrdMap::new(),
            reports: OrdMap::new(),
            pledges: OrdMap::new(),
            revealed: OrdMap::new(),
        }
    }

    pub(crate) fn install(&mut self, roster: Roster) {
        self.ever_seated.extend(roster.keys());
        self.roster = roster;
    }
}
