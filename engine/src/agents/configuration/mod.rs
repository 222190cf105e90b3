//! The configuration agent: it closes a cycle, and seats the super peers of the next.
//!
//! The two are separate deeds. The first freezes stakes, scores and the seed, so that the second
//! follows from a state which no payment can change under it.
//!
//! The seed mixes a secret from every super peer, each pledged a cycle before it is revealed.
//! No host can choose it: the most that one can do is to hold its own secret back.

mod score;
mod seating;

use std::collections::BTreeMap;
use std::sync::Arc;

use coopmint_protocol::{Hash, NodeKey, Roster};

use super::act::Deed;
use super::context::{RecordContext, period};
use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;
use super::state::hosts::{draw, draw_calendar};
use super::state::score::Probe;

/// How many super peers probe each node. Its score goes by their median.
const PROBERS: usize = 5;

/// What is pledged for `secret`.
pub fn pledge_of(secret: Hash) -> Hash {
    Hash(blake3::derive_key("coopmint pledge", &secret.0))
}

impl Agents {
    /// Whether `key` has the stake for a seat.
    pub fn is_candidate(&self, key: NodeKey) -> bool {
        let weight = self.weight(key);
        (weight >= self.rules.min_stake_sat || (weight > 0 && self.is_founder(key)))
            && !self.is_condemned(key)
    }

    /// The super peers that probe `key` in this cycle. Nobody is their own prober.
    pub fn probers(&self, key: NodeKey) -> impl Iterator<Item = NodeKey> {
        let members = self.roster().members();
        let first = draw(self.state.configuration.seed, &key.to_bytes(), members.len());
        let in_turn = members[first..].iter().chain(&members[..first]).map(|member| member.key);
        in_turn.filter(move |&prober| prober != key).take(PROBERS)
    }

    /// The candidates that `prober` is given.
    pub fn to_probe(&self, prober: NodeKey) -> impl Iterator<Item = NodeKey> {
        let candidates = self.staked().map(|(key, _)| key).filter(|&key| self.is_candidate(key));
        candidates.filter(move |&key| self.probers(key).any(|given| given == prober))
    }

    pub(super) fn take_probes(
        &mut self,
        prober: NodeKey,
        (cycle, claimed): (u64, u32),
        probes: Vec<(NodeKey, Option<Probe>)>,
        linked: Vec<NodeKey>,
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_member(prober)?;
        let now = period(context.time, self.rules.audit_seconds);
        require(cycle == self.cycle() && !self.state.configuration.is_closed, Refusal::CycleOver)?;
        require(claimed <= now && claimed.saturating_add(1) >= now, Refusal::PeriodOver)?;
        let is_first =
            self.state.configuration.reports.get(&prober).is_none_or(|last| last.0 < claimed);
        require(is_first || !probes.is_empty(), Refusal::NothingNew)?;
        for (key, probe) in probes {
            let is_given = self.is_candidate(key) && self.probers(key).any(|given| given == prober);
            require(is_given, Refusal::NotGiven)?;
            let sightings = self.state.configuration.sightings.entry(key).or_default();
            sightings.entry(prober).or_default().add(claimed, probe)?;
        }
        if is_first {
            let linked =
                linked.into_iter().filter(|&key| key != prober && self.is_candidate(key)).collect();
            self.state.configuration.reports.insert(prober, (claimed, Arc::new(linked)));
        }
        Ok(())
    }

    pub(super) fn take_lot(
        &mut self,
        member: NodeKey,
        cycle: u64,
        secret: Option<Hash>,
        pledge: Hash,
    ) -> Ruling {
        self.require_member(member)?;
        let configuration = &mut self.state.configuration;
        require(cycle == configuration.cycle && !configuration.is_closed, Refusal::CycleOver)?;
        let before = configuration.pledges.insert(member, (cycle, pledge));
        require(before.is_none_or(|before| before.0 < cycle), Refusal::AlreadyPledged)?;
        require(secret.map(pledge_of) == before.map(|before| before.1), Refusal::WrongSecret)?;
        configuration.revealed.extend(secret.map(|secret| (member, secret)));
        Ok(())
    }

    /// The period that the cycle is to be closed in, if it is due at `time`.
    pub fn close_due(&self, time: coopmint_protocol::Timestamp) -> Option<u32> {
        let (now, configuration) =
            (period(time, self.rules.cycle_seconds), &self.state.configuration);
        (!configuration.is_closed && configuration.period < Some(now)).then_some(now)
    }

    pub(super) fn close(
        &mut self,
        host: NodeKey,
        claimed: u32,
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_host(Agent::Configuration, host)?;
        require(self.close_due(context.time) == Some(claimed), Refusal::CloseNotDue)?;
        let scores = self.new_scores();
        self.fix_stakes(context.is_unspent);
        self.state.votes.renew(context.time);
        self.forget_unstaked_audits();

        let configuration = &mut self.state.configuration;
        let mut seed = blake3::Hasher::new_keyed(&configuration.seed.0);
        configuration.revealed.values().for_each(|secret| _ = seed.update(&secret.0));
        configuration.seed = Hash(seed.finalize().into());
        (configuration.period, configuration.is_closed, configuration.scores) =
            (Some(claimed), true, scores.into());
        (configuration.sightings, configuration.reports, configuration.revealed) =
            Default::default();
        Ok(())
    }

    /// The deed that begins the next cycle, as the state now stands.
    pub fn next_seating(&self) -> Deed {
        let roster = self.next_roster();
        let calendar = draw_calendar(&roster, self.state.configuration.seed, self.acting());
        Deed::Seat { cycle: self.cycle() + 1, roster, calendar }
    }

    pub(super) fn seat(
        &mut self,
        host: NodeKey,
        cycle: u64,
        roster: Roster,
        calendar: BTreeMap<Agent, NodeKey>,
    ) -> Ruling {
        self.require_host(Agent::Configuration, host)?;
        require(roster == self.next_roster(), Refusal::WrongRoster)?;
        let drawn = draw_calendar(&roster, self.state.configuration.seed, self.acting());
        require(calendar == drawn, Refusal::WrongCalendar)?;
        require(
            self.state.configuration.is_closed && cycle == self.cycle() + 1,
            Refusal::NotClosed,
        )?;
        self.state.hosts.begin_cycle(&roster, calendar);
        let configuration = &mut self.state.configuration;
        configuration.pledges =
            configuration.pledges.clone().into_iter().filter(|(key, _)| roster.has(*key)).collect();
        configuration.install(roster);
        (configuration.cycle, configuration.is_closed) = (cycle, false);
        Ok(())
    }
}
