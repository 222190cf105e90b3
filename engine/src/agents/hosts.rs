//! Who hosts each agent: by the calendar, handed on in person, or taken over from one who is away.

use std::collections::{BTreeMap, BTreeSet};

use coopmint_protocol::{Hash, NodeKey, Roster};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Agent, Agents, Refusal, Ruling, require};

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
    acting: BTreeMap<Agent, NodeKey>,
    pub attendance: OrdMap<NodeKey, Attendance>,
}

impl Hosts {
    pub(super) fn new(founders: &Roster, seed: Hash) -> Hosts {
        let calendar = draw_calendar(founders, seed, &BTreeMap::new());
        Hosts { acting: calendar.clone(), calendar, attendance: OrdMap::new() }
    }

    pub(super) fn begin_cycle(&mut self, roster: &Roster, calendar: BTreeMap<Agent, NodeKey>) {
        self.calendar = calendar;
        let seated = self.attendance.clone().into_iter().filter(|(key, _)| roster.has(*key));
        self.attendance = seated
            .map(|(key, old)| (key, Attendance { missed_by: BTreeSet::new(), ..old }))
            .collect();
    }
}

/// A number below `count` that follows from `seed` and `label`.
pub(crate) fn draw(seed: Hash, label: &[u8], count: usize) -> usize {
    let drawn = blake3::keyed_hash(&seed.0, label);
    let (word, _) = drawn.as_bytes().split_first_chunk().expect("a hash has 32 bytes");
    (u64::from_le_bytes(*word) % count as u64) as usize
}

/// Every agent gets another host than it has `now`, and the two auditors differ, if seats allow.
pub(super) fn draw_calendar(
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

impl Agents {
    /// The super peer that hosts `agent`.
    pub fn host(&self, agent: Agent) -> NodeKey {
        self.state.hosts.acting[&agent]
    }

    pub(super) fn acting(&self) -> &BTreeMap<Agent, NodeKey> {
        &self.state.hosts.acting
    }

    /// Who should: the calendar's choice, or the next in the roster that can.
    pub fn heir(&self, agent: Agent) -> NodeKey {
        let (roster, chosen) = (self.roster(), self.state.hosts.calendar[&agent]);
        let mut in_turn = roster
            .keys()
            .cycle()
            .skip(roster.seat(chosen).unwrap_or(0))
            .take(roster.members().len());
        in_turn.find(|&key| self.can_host(key)).unwrap_or(roster.members()[0].key)
    }

    pub fn attendance(&self, key: NodeKey) -> Attendance {
        self.state.hosts.attendance.get(&key).cloned().unwrap_or_default()
    }

    fn can_host(&self, key: NodeKey) -> bool {
        let is_away =
            self.state.hosts.attendance.get(&key).is_some_and(|attendance| attendance.away);
        self.roster().has(key) && !is_away && !self.is_condemned(key)
    }

    pub(super) fn require_host(&self, agent: Agent, key: NodeKey) -> Ruling {
        require(self.host(agent) == key, Refusal::NotHost(agent))
    }

    /// An agent's state is in the ledger, so nothing is lost with a host that cannot hand it on.
    pub(super) fn replace_absent_hosts(&mut self) {
        for agent in Agent::ALL {
            if !self.can_host(self.host(agent)) {
                let heir = self.heir(agent);
                self.state.hosts.acting.insert(agent, heir);
            }
        }
    }

    pub(super) fn hand_over(
        &mut self,
        host: NodeKey,
        agent: Agent,
        (cycle, to): (u64, NodeKey),
        state: &Value,
    ) -> Ruling {
        self.require_host(agent, host)?;
        require(
            cycle == self.cycle() && to == self.heir(agent) && to != host,
            Refusal::HandoverNotDue,
        )?;
        require(*state == self.brief(agent), Refusal::WrongState)?;
        self.state.hosts.acting.insert(agent, to);
        Ok(())
    }

    pub(super) fn take_absence(&mut self, witness: NodeKey, key: NodeKey, turn: u32) -> Ruling {
        self.require_member(witness)?;
        let mut attendance = self.attendance(key);
        require(
            self.roster().has(key) && !attendance.away && attendance.turn == turn,
            Refusal::NotAttending,
        )?;
        require(attendance.missed_by.insert(witness), Refusal::AlreadySaid)?;
        attendance.away =
            self.roster().is_credible(|member| attendance.missed_by.contains(&member));
        self.state.hosts.attendance.insert(key, attendance);
        Ok(())
    }

    pub(super) fn take_return(&mut self, key: NodeKey, turn: u32) -> Ruling {
        let attendance = self.attendance(key);
        require(attendance.away && attendance.turn == turn, Refusal::NotAway)?;
        self.state
            .hosts
            .attendance
            .insert(key, Attendance { turn: turn.wrapping_add(1), ..Attendance::default() });
        Ok(())
    }
}
