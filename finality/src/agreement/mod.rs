//! The rounds of one decision. They are Malachite's, whose core is driven directly.
//!
//! What this asks of Malachite, and what it does because of it:
//!
//! - It keeps two proposals a round, whoever sent them. So it is given only those that are signed
//!   by the round's proposer.
//! - A value that is valid once is valid in every round, and one that is not may become so. So a
//!   value is given as valid only when its entries are held here, or a quorum has prevoted for it.
//! - It proposes a locked value again only if this node saw the prevotes in their own round. So the
//!   next proposer is sent them, and offers any value that it knows such prevotes for.
//! - It logs a second vote of one voter each time that it sees it. So nothing is logged twice.
//! - It sends only votes again. So all that was said in a round is kept here, and repeated.
//! - Timeouts bear on progress and never on safety. So they are cut short for those who are absent.

mod context;
mod convert;
mod effects;

use std::time::{Duration, Instant};

use coopmint_protocol::certificate::Decision;
use coopmint_protocol::{Hash, Member, NodeKey, Roster};
use malachite_core::{Input, LocallyProposedValue, Params, State, ValuePayload};
use malachite_types::{Round, Timeout, TimeoutKind, VoteExtensionPolicy, VoteType};

use crate::interface::Action;
use crate::keys::Keys;
use crate::message::{Message, Packet, Proposal, Signable, Signature, Value, Vote};
use crate::vote_log::{Entry, VoteLog};
use context::{Address, Context, Height, Validators};
use convert::{Order, number_of};
use effects::Effects;

/// Two are proof that their proposer lies. A third is kept only if a quorum has prevoted for it.
const MAX_PROPOSALS_PER_ROUND: usize = 2;
/// Proposals for later rounds than this many ahead are dropped. They are sent again.
const ROUNDS_AHEAD: u32 = 2;
/// Time for the next proposer to be sent what this round has locked.
const MOMENT: Duration = Duration::from_millis(50);

pub(crate) struct Agreement {
    state: State<Context>,
    effects: Effects,
    proposals: Vec<Offer>,
    /// The last round that this node has proposed in.
    proposed: Option<u32>,
}

/// A proposal that its round's proposer has signed.
struct Offer {
    proposal: Proposal,
    signature: Signature,
    /// Whether Malachite has been told that it is valid. `None` while it has been told nothing.
    verdict: Option<bool>,
    /// This node has an objection, which only a quorum's prevotes can overrule.
    is_refused: bool,
}

/// Replaying the log of votes leads to other votes than are in it.
pub(crate) struct Diverged;

impl Agreement {
    /// Begins the decision that `log` is of, from where that has got to.
    ///
    /// `order` is the roster, which has this node, in the order in which its members propose.
    pub(crate) fn begin(
        now: Instant,
        keys: &Keys,
        (roster, order): (Roster, Vec<Member>),
        log: VoteLog,
    ) -> Result<Agreement, Diverged> {
        let validators = Validators::new(order.iter().map(|member| member.stake));
        let (height, order) = (Height(log.number), Order(order));
        let params = Params {
            address: order.address(keys.public).expect("only a member votes"),
            threshold_params: Default::default(),
            // In the other mode every proposal counts as valid.
            value_payload: ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let past: Vec<_> = log.entries.iter().filter_map(|entry| order.input(entry)).collect();
        let mut this = Agreement {
            // Nothing of another decision is passed on, so Malachite's queue for those stays empty.
            state: State::new(Context, height, validators.clone(), params, 1, 1),
            proposals: offers_in(&log),
            proposed: None,
            effects: Effects::new(keys.clone(), roster, order, log),
        };
        let start =
            Input::StartHeight(height, validators, false, None, VoteExtensionPolicy::Disabled);
        this.process(now, start)?;
        this.state.index_wal_entries(&past);
        this.effects.is_replaying = true;
        past.into_iter().try_for_each(|input| this.process(now, input))?;
        this.effects.is_replaying = false;
        this.state.reset_entries_index();
        let own = (keys.public, this.round());
        let own = this.proposals.iter().find(|it| (it.proposal.proposer, it.proposal.round) == own);
        this.effects.said.extend(own.map(|it| Packet::Proposal(it.proposal.clone(), it.signature)));
        Ok(this)
    }

    pub(crate) fn number(&self) -> u64 {
        self.effects.log.number
    }

    pub(crate) fn round(&self) -> u32 {
        number_of(self.state.round())
    }

    pub(crate) fn proposer(&self) -> NodeKey {
        self.effects.order.proposer(self.round())
    }

    /// Whether the rounds so far have been of members with over a third of the stake. An honest
    /// proposer has then failed, which liars alone cannot bring about.
    pub(crate) fn has_dragged_on(&self) -> bool {
        let Effects { roster, order, .. } = &self.effects;
        let past = &order.0[..order.0.len().min(self.round() as usize)];
        roster.is_credible(|key| past.iter().any(|member| member.key == key))
    }

    pub(crate) fn log(&self) -> &VoteLog {
        &self.effects.log
    }

    pub(crate) fn into_log(self) -> VoteLog {
        self.effects.log
    }

    /// How many things it holds.
    pub(crate) fn footprint(&self) -> usize {
        self.proposals.len() + self.effects.log.entries.len() + self.effects.said.len()
    }

    /// Takes a peer's packet about this decision.
    pub(crate) fn hear(&mut self, now: Instant, packet: Packet) {
        let order = &self.effects.order;
        let input = match packet {
            Packet::Proposal(proposal, signature) => return self.keep(proposal, signature),
            Packet::Vote(vote, _) if self.has_counted(&vote) => return,
            Packet::Vote(vote, signature) => order.input(&Entry::Vote(vote, signature)),
            Packet::Polka(votes) => order.input(&Entry::Polka(votes)),
            Packet::Round(is_over, votes) => order.round_input(is_over, &votes),
        };
        input.into_iter().for_each(|input| self.feed(now, input));
    }

    /// Whether that voter's vote in that step is known. Another could only be a repeat, or a lie.
    fn has_counted(&self, vote: &Vote) -> bool {
        let step = if vote.precommit { VoteType::Precommit } else { VoteType::Prevote };
        let round = self.state.driver.votes().per_round(Round::new(vote.round));
        let voter = self.effects.order.address(vote.voter);
        round.zip(voter).is_some_and(|(round, voter)| round.get_vote(step, &voter).is_some())
    }

    fn keep(&mut self, proposal: Proposal, signature: Signature) {
        let Proposal { round, valid_round, ref value, proposer } = proposal;
        let rivals = || self.proposals.iter().filter(|each| each.proposal.round == round);
        let is_in_turn = proposer == self.effects.order.proposer(round)
            && round <= self.round().saturating_add(ROUNDS_AHEAD)
            && valid_round < Some(round);
        let has_room = rivals().count() < MAX_PROPOSALS_PER_ROUND
            || self.state.polka_certificate(Round::new(round), &value.id).is_some();
        if is_in_turn
            && has_room
            && rivals().all(|each| each.proposal.value != *value)
            && proposal.is_signed(&self.effects.keys, &signature)
        {
            self.proposals.push(Offer { proposal, signature, verdict: None, is_refused: false });
        }
    }

    fn has_polka(&self, id: Hash) -> bool {
        self.state.driver.polka_certificates().iter().any(|polka| polka.value_id == id)
    }

    /// Passes on each proposal that can be judged by now.
    ///
    /// `judge` says whether this node would vote for it, unless its entries are lacking. That
    /// yields only to a quorum's own prevotes, and never to the proposer's claim of some.
    pub(crate) fn judge(&mut self, now: Instant, mut judge: impl FnMut(&Proposal) -> Option<bool>) {
        for at in 0..self.proposals.len() {
            let Offer { ref proposal, signature, verdict, is_refused } = self.proposals[at];
            if verdict == Some(true) || proposal.round > self.round() {
                continue;
            }
            let is_valid_twin =
                |it: &Offer| it.verdict == Some(true) && it.proposal.value == proposal.value;
            let is_proved =
                self.has_polka(proposal.value.id) || self.proposals.iter().any(is_valid_twin);
            let is_valid = match verdict {
                _ if is_proved => Some(true),
                None if !is_refused => judge(proposal),
                _ => None,
            };
            let Some(is_valid) = is_valid else { continue };
            // If its claim is true, the prevotes are on their way.
            if !is_valid && proposal.valid_round.is_some() {
                self.proposals[at].is_refused = true;
                continue;
            }
            let entries = [
                Entry::Proposal(proposal.clone(), signature),
                Entry::Verdict(proposal.clone(), is_valid),
            ];
            self.proposals[at].verdict = Some(is_valid);
            for entry in &entries {
                self.effects.order.input(entry).into_iter().for_each(|input| self.feed(now, input));
            }
        }
    }

    /// The present round's proposal, if it waits for its entries.
    pub(crate) fn lacking(&self) -> Option<&Proposal> {
        let waits = |it: &&Offer| {
            it.verdict.is_none() && !it.is_refused && it.proposal.round == self.round()
        };
        self.proposals.iter().find(waits).map(|offer| &offer.proposal)
    }

    /// Proposes, if it is this node's turn: what it did before a crash, or else what others may be
    /// locked on, or else `fresh`.
    pub(crate) fn propose(&mut self, now: Instant, fresh: impl FnOnce(u32) -> Decision) {
        let (us, round) = (self.effects.keys.public, self.round());
        let is_turn = self.proposer() == us && self.state.driver.step_is_propose();
        if !is_turn || self.proposed.replace(round) == Some(round) {
            return;
        }
        let own = self.effects.log.entries.iter().find_map(|entry| match entry {
            Entry::Verdict(it, _) if (it.proposer, it.round) == (us, round) => Some(&it.value),
            _ => None,
        });
        let value = own.or_else(|| self.latest_polka().map(|(_, value)| value)).cloned();
        let value = value.unwrap_or_else(|| fresh(round).into());
        let proposed = LocallyProposedValue::new(Height(self.number()), Round::new(round), value);
        self.feed(now, Input::Propose(proposed));
    }

    /// The latest prevotes of a quorum whose value is known here.
    fn latest_polka(&self) -> Option<(&malachite_types::PolkaCertificate<Context>, &Value)> {
        let polkas = self.state.driver.polka_certificates().iter();
        let known = polkas.filter_map(|polka| Some((polka, self.effects.value(polka.value_id)?)));
        known.max_by_key(|(polka, _)| polka.round)
    }

    /// Waits no longer for this round's proposal.
    pub(crate) fn give_up_on_proposer(&mut self, now: Instant) {
        let is_waiting = self.state.driver.step_is_propose();
        let timers = self.effects.timers.iter_mut().filter(|it| it.0.kind == TimeoutKind::Propose);
        timers.filter(|_| is_waiting).for_each(|timer| timer.1 = now);
    }

    /// Waits only a moment more for a step's votes, once all have come that can.
    pub(crate) fn give_up_on_votes(&mut self, now: Instant, is_absent: impl Fn(NodeKey) -> bool) {
        let steps = [
            (TimeoutKind::Prevote, VoteType::Prevote),
            (TimeoutKind::Precommit, VoteType::Precommit),
        ];
        let round = self.state.driver.votes().per_round(self.state.round());
        // After each has had its turn, the timeouts are what keeps a hopeless decision small.
        let is_early = self.round() as usize <= self.effects.order.0.len();
        let Some(round) = round.filter(|_| is_early && self.lacking().is_none()) else { return };
        let Effects { timers, order, .. } = &mut self.effects;
        for (timeout, due) in timers.iter_mut().filter(|timer| timer.1 > now + MOMENT) {
            let Some(&(_, step)) = steps.iter().find(|step| step.0 == timeout.kind) else {
                continue;
            };
            let is_awaited = |(place, member): (usize, &Member)| {
                !is_absent(member.key) && round.get_vote(step, &Address(place)).is_none()
            };
            if !order.0.iter().enumerate().any(is_awaited) {
                *due = now + MOMENT;
            }
        }
    }

    pub(crate) fn next_timeout(&self) -> Option<Instant> {
        self.effects.timers.iter().map(|timer| timer.1).min()
    }

    /// Acts on one timeout that is due, and says whether there was one.
    pub(crate) fn time_out(&mut self, now: Instant, actions: &mut Vec<Action>) -> bool {
        let Some(at) = self.effects.timers.iter().position(|timer| timer.1 <= now) else {
            return false;
        };
        let timeout = self.effects.timers.swap_remove(at).0;
        if timeout.kind == TimeoutKind::Rebroadcast {
            self.effects.schedule(now, Timeout::rebroadcast(self.state.round()));
            self.repeat(actions, Action::Broadcast);
        } else {
            self.feed(now, Input::TimeoutElapsed(timeout));
        }
        true
    }

    /// Says again all that a peer needs of this node in order to join the present round.
    pub(crate) fn repeat(&mut self, actions: &mut Vec<Action>, send: impl Fn(Message) -> Action) {
        self.flush(actions);
        let entered =
            self.state.round_certificate().filter(|it| it.enter_round == self.state.round());
        let entered = entered.map(|it| self.effects.order.round_packet(&it.certificate));
        let packets = entered.into_iter().chain(self.effects.said.iter().cloned());
        actions.extend(packets.map(|packet| send(Message::Agree(packet))));
    }

    /// Adds what the calls so far have led to.
    pub(crate) fn flush(&mut self, actions: &mut Vec<Action>) {
        self.effects.flush(actions);
        if std::mem::take(&mut self.effects.is_round_failing) {
            self.brief_next_proposer(actions);
        }
    }

    /// Sends the next round's proposer the value that this node may be locked on, with its proof.
    fn brief_next_proposer(&self, actions: &mut Vec<Action>) {
        let Some((polka, value)) = self.latest_polka() else { return };
        let proposal = self.effects.log.entries.iter().find_map(|entry| match entry {
            Entry::Proposal(it, signature) if it.value == *value => {
                Some(Packet::Proposal(it.clone(), *signature))
            }
            _ => None,
        });
        let next = self.effects.order.proposer(self.round().saturating_add(1));
        let packets = [self.effects.order.polka_packet(polka)].into_iter().chain(proposal);
        actions.extend(packets.map(|packet| Action::Send(next, Message::Agree(packet))));
    }

    fn feed(&mut self, now: Instant, input: Input<Context>) {
        let _only_a_replay_diverges = self.process(now, input);
    }

    fn process(&mut self, now: Instant, input: Input<Context>) -> Result<(), Diverged> {
        let Agreement { state, effects, .. } = self;
        let outcome: Result<(), malachite_core::Error<Context>> = malachite_core::process!(
            input: input,
            state: state,
            metrics: &(),
            with: effect => Ok::<_, std::convert::Infallible>(effects.perform(now, effect))
        );
        match outcome {
            Err(malachite_core::Error::ReplayDivergence(..)) => return Err(Diverged),
            // It has left something unsaid, and the round's timeouts make up for that.
            Err(error) => tracing::warn!("in decision {}: {error}", self.number()),
            Ok(()) => {}
        }
        Ok(())
    }
}

fn offers_in(log: &VoteLog) -> Vec<Offer> {
    let verdict_on = |proposal: &Proposal| {
        let verdicts = log.entries.iter().filter_map(|entry| match entry {
            Entry::Verdict(it, is_valid) if it.value == proposal.value => Some(*is_valid),
            _ => None,
        });
        verdicts.max()
    };
    let offer = |entry: &Entry| match entry.clone() {
        Entry::Proposal(proposal, signature) if proposal.value.decision.number == log.number => {
            Some(Offer { verdict: verdict_on(&proposal), proposal, signature, is_refused: false })
        }
        _ => None,
    };
    log.entries.iter().filter_map(offer).collect()
}
