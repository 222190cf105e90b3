//! Who hosts each agent: by the calendar, handed on in person, or taken over from one who is away.

use std::collections::BTreeMap;

use coopmint_protocol::NodeKey;
use serde_json::Value;

use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;
use super::state::hosts::Attendance;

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
