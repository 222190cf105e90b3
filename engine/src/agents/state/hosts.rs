//! The calendar of the agents' hosts, and who is away.

use std::collections::{BTreeMap, BTreeSet};

use coopmint_protocol::{Hash, NodeKey, Roster};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::agents::role::Agent;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Attendance {
    /// How often it has come back.
    pub turn: u32,
    pub away: bool,
    /// The super peers that have missed it in this turn and cycle.
    pub missed_by: BTreeSet<NodeKey>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Hosts {
    /// Who should host each agent in this cycle.
    pub calendar: BTreeMap<Agent, NodeKey>,
    /// Who does.
    pub(crate) acting: BTreeMap<Agent, NodeKey>,
    pub attendance: OrdMap<NodeKey, Attendance>,
}

impl Hosts {
    pub(crate) fn new(founders: &Roster, seed: Hash) -> Hosts {
        let calendar = draw_calendar(founders, seed, &BTreeMap::new());
        Hosts { acting: calendar.clone(), calendar, attendance: OrdMap::new() }
    }

    pub(crate) fn begin_cycle(&mut self, roster: &Roster, calendar: BTreeMap<Agent, NodeKey>) {
        self.calendar = calendar;
        let seated = self.attendance.clone().into_iter().filter(|(key, _)| roster.has(*key));
        self.attendance = seated
            .map(|(key, old)| (key, Attendance { missed_by: BTreeSet::new(), ..old }))
            .collect();
    }
}

/// Every agent gets another host than it has `now`, and the two auditors differ, if seats allow.
pub(crate) fn draw_calendar(
    roster: &Roster,
    seed: Hash,
    now: &BTreeMap<Agent, NodeKey>,
) -> BTreeMap<Agent, NodeKey> {
    let mut calendar = BTreeMap::new();
    for agent in Agent::ALL {
        let partner = calendar.get(&Agent::Audit).filter(|_| agent == Agent::SecondaryAudit);
        let mut free: Vec<_> = roster.keys().collect();
        for taken in [now.get(&agent), partner].into_iter().flatten() {
            if free.len() > 1 {
                free.retain(|key| key != taken);
            }
        }
        calendar.insert(agent, free[draw(seed, agent.to_string().as_bytes(), free.len())]);
    }
    calendar
}

/// A number below `count` that follows from `seed` and `label`.
pub(crate) fn draw(seed: Hash, label: &[u8], count: usize) -> usize {
    let drawn = blake3::keyed_hash(&seed.0, label);
    let (word, _) = drawn.as_bytes().split_first_chunk().expect("a hash has 32 bytes");
    (u64::from_le_bytes(*word) % count as u64) as usize
}
