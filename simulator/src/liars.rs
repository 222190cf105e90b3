//! What the liars do with their machines' messages, and what they think of besides.
//!
//! They share their keys and all that they hear. What they do as mint is where that is simulated.

use coopmint_finality::message::{Message, Packet, Proposal, Signable, Value, Vote};
use coopmint_finality::{Input, MAX_COMPLAINT_PAYMENTS, schedule};
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Epoch, Hash, NodeKey};
use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};

use crate::keys;
use crate::ledger::Spend;
use crate::node::Sender;
use crate::plan::Trick;
use crate::world::{Event, World, tell};

const MEMORY: usize = 32;
const FLOOD: u32 = 24;
/// The junk that a real node has on its way at once.
const OPEN_SLOTS: usize = 48;

fn vote(vote: Vote) -> Message {
    Message::Agree(Packet::Vote(vote, vote.sign(&keys::of(keys::id(vote.voter)))))
}

impl World {
    pub(crate) fn deputy_of(&self, node: usize) -> NodeKey {
        let accomplice = self.plan.liars.iter().find(|&&liar| liar != self.nodes[node].id);
        keys::public(*accomplice.filter(|_| !self.is_honest(node)).unwrap_or(&1))
    }

    /// Sends what a machine has asked to, or what a liar makes of it.
    pub(crate) fn send(&mut self, from: usize, to: usize, mut message: Message) {
        if self.is_honest(from) {
            return self.gossip(from, to, message);
        }
        let is_sign_of_life = matches!(message, Message::Hello(_) | Message::Heartbeat(_));
        if self.picks_on(from, Trick::Withhold, to) && !is_sign_of_life {
            return;
        }
        let hoards = self.plays(from, Trick::Hoard) && self.is_minting(from);
        match &mut message {
            Message::Agree(_) if hoards => return,
            Message::Heartbeat(heartbeat) if hoards => heartbeat.held = None,
            Message::Hello(hello) if self.plays(from, Trick::Boast) => {
                hello.your_vote = None;
                hello.heartbeat.decided = self.rng.gen_range(0..=hello.heartbeat.decided);
                hello.heartbeat.copied_at = Some(u64::MAX);
            }
            Message::Heartbeat(heartbeat) if self.plays(from, Trick::Boast) => {
                let epoch = self.nodes[from].disk.ledger.epoch();
                let size = *[0, 1 << 20, u64::MAX].choose(&mut self.rng).expect("there are some");
                heartbeat.held = Some(keys::checkpoint(self.key(from), epoch, size, 1));
                heartbeat.decided =
                    *[0, heartbeat.decided, u64::MAX].choose(&mut self.rng).expect("some");
                heartbeat.is_cut_off = false;
                heartbeat.abstains_to = if self.rng.gen_bool(0.1) { u64::MAX } else { 0 };
            }
            Message::Agree(Packet::Vote(..)) if self.plays(from, Trick::Abstain) => return,
            Message::Agree(Packet::Vote(cast, _))
                if self.plays(from, Trick::Equivocate) && self.rng.gen_bool(0.3) =>
            {
                message = vote(Vote { value: None, ..*cast });
            }
            Message::Agree(Packet::Proposal(proposal, _))
                if proposal.proposer == self.key(from) =>
            {
                let proposal = self.rewrite(from, proposal.clone());
                if self.plays(from, Trick::ClaimPolka) {
                    self.claim_polka(from, to, &proposal);
                }
                message = self.signed(proposal);
            }
            _ => {}
        }
        self.gossip(from, to, message.clone());
        self.overhear(from, &message);
    }

    fn signed(&mut self, proposal: Proposal) -> Message {
        self.checker.note_value(&proposal.value);
        let signature = proposal.sign(&keys::of(keys::id(proposal.proposer)));
        Message::Agree(Packet::Proposal(proposal, signature))
    }

    fn rewrite(&mut self, node: usize, proposal: Proposal) -> Proposal {
        let mut decision = Decision::clone(&proposal.value.decision);
        let Some(last) = self.nodes[node].disk.decisions.applied.clone() else { return proposal };
        let last = &last.decision;
        if self.plays(node, Trick::Stall) {
            decision.checkpoint = last.checkpoint;
        } else if self.plays(node, Trick::Phantom)
            && (last.term.mint != self.key(node) || self.rng.r#gen())
        {
            let signed = keys::checkpoint(self.key(node), last.term.epoch, last.size().0 + 50, 2);
            decision.checkpoint =
                Some(coopmint_protocol::Checkpoint { signer: last.term.mint, ..signed });
        }
        if self.plays(node, Trick::Usurp) && self.is_honest(keys::id(decision.term.mint)) {
            let (mint, deputy) = (self.key(node), self.deputy_of(node));
            let (epoch, run) = (Epoch(last.term.epoch.0 + 1), self.nodes[node].runs);
            let since = self.clock(0);
            decision.term = Term { epoch, mint, deputy, run, opened_by: decision.number, since };
        }
        Proposal { value: decision.into(), ..proposal }
    }

    /// Has each liar that proposes in one of the next rounds offer the same value beforehand.
    fn claim_polka(&mut self, node: usize, to: usize, proposal: &Proposal) {
        let term = self.nodes[node].disk.decisions.newest.as_ref().map(|it| it.decision.term);
        let order = schedule::proposers(self.roster(node), term);
        for round in proposal.round + 1..proposal.round + 3 {
            let proposer = order[round as usize % order.len()].key;
            if !self.is_honest(keys::id(proposer)) {
                let (valid_round, value) = (Some(proposal.round), proposal.value.clone());
                let message = self.signed(Proposal { round, valid_round, value, proposer });
                self.gossip(node, to, message);
            }
        }
    }

    /// Takes note of a message that a liar has sent or been sent.
    pub(crate) fn overhear(&mut self, node: usize, message: &Message) {
        let Message::Agree(packet) = message else { return };
        if self.plays(node, Trick::Replay) {
            self.liars.memory.truncate(MEMORY);
            self.liars.memory.push_front(message.clone());
        }
        let Packet::Proposal(Proposal { round, value, .. }, _) = packet else { return };
        let backs = self.plays(node, Trick::Equivocate) || self.plays(node, Trick::ClaimPolka);
        if backs && self.liars.backed.insert((node, *round, value.id)) {
            let (number, voter) = (value.decision.number, self.key(node));
            for other in 0..self.nodes.len() {
                for precommit in [false, true] {
                    if self.rng.gen_bool(0.7) {
                        self.gossip(
                            node,
                            other,
                            vote(Vote {
                                precommit,
                                number,
                                round: *round,
                                value: Some(value.id),
                                voter,
                            }),
                        );
                    }
                }
            }
        }
    }

    /// Lets the liars begin once they safely can, and has each try something.
    pub(crate) fn plot(&mut self) {
        let is_liar = |key| self.plan.liars.contains(&keys::id(key));
        let honest = || (0..self.plan.nodes).filter(|&node| !self.is_liar(node));
        if !self.liars.have_begun {
            self.liars.have_begun = honest().all(|node| {
                !self.roster(node).is_credible(is_liar)
                    && self.roster(node).is_quorum(|key| !is_liar(key))
            });
            if self.liars.have_begun && self.plan.tricks.contains(&Trick::Hoard) {
                self.fill_complaints();
            }
            for twin in (self.plan.nodes..self.nodes.len())
                .filter(|_| self.liars.have_begun)
                .collect::<Vec<_>>()
            {
                self.nodes[twin].disk = self.nodes[self.nodes[twin].id].disk.clone();
                self.start(twin);
            }
            return;
        }
        if self.rng.gen_bool(0.1) {
            self.take_sides();
        }
        for node in 0..self.nodes.len() {
            if self.is_liar(node) && self.is_up(node) && self.nodes[node].paused_until <= self.time
            {
                self.meddle(node);
                self.feign_service(node);
            }
        }
    }

    /// Puts a whole complaint's worth of what no mint owes a place ahead of the clients' payments.
    fn fill_complaints(&mut self) {
        if let Some(server) = self.plan.server {
            let coins = (1 << 31..).take(MAX_COMPLAINT_PAYMENTS);
            self.schedule(
                self.time + 500_000,
                Event::Submit(server, coins.map(Spend::Free).collect()),
            );
        }
    }

    pub(crate) fn take_sides(&mut self) {
        let before = self.liars.sides.clone();
        for side in &mut self.liars.sides {
            if self.rng.gen_bool(0.5) {
                *side = self.rng.r#gen();
            }
        }
        tell!(self, "the liars take sides: {:?}", self.liars.sides);
        let has_twins = self.nodes.len() > self.plan.nodes;
        let is_moved = |node: usize| has_twins && before[node].0 != self.liars.sides[node].0;
        let moved: Vec<_> = (0..self.plan.nodes).filter(|&node| is_moved(node)).collect();
        for liar in 0..self.nodes.len() {
            if !self.is_liar(liar) || !self.is_up(liar) {
                continue;
            }
            for &node in &moved {
                self.hang_up(liar, node);
                self.hang_up(node, liar);
            }
            for link in self.process(liar).followers.clone() {
                if moved.contains(&self.feeds[link].follower) {
                    self.close_feed(link);
                }
            }
            self.changed(liar);
        }
    }

    fn meddle(&mut self, node: usize) {
        let Some(to) =
            (0..self.nodes.len()).filter(|&it| self.mesh[node][it].is_some()).choose(&mut self.rng)
        else {
            return;
        };
        if self.plays(node, Trick::Replay) {
            let old = self.liars.memory.iter().choose_multiple(&mut self.rng, 3);
            let old: Vec<_> = old.into_iter().cloned().collect();
            old.into_iter().for_each(|message| self.gossip(node, to, message));
        }
        if self.plays(node, Trick::Flood) && self.rng.gen_bool(0.3) {
            self.flood(node, to);
        }
        if self.plays(node, Trick::Repeat) {
            let (number, voter) = (self.nodes[to].disk.decisions.number() + 1, self.key(node));
            for count in 0..FLOOD {
                let value = (count > 0).then_some(Hash([9; 32]));
                self.gossip(
                    node,
                    to,
                    vote(Vote { precommit: true, number, round: 0, value, voter }),
                );
            }
        }
        if self.plays(node, Trick::Clog) && self.is_up(to) && self.rng.gen_bool(0.3) {
            let queued = self.process(to).forwarded.unanswered().flat_map(|it| &it.spends);
            if queued.filter(|&&spend| spend == Spend::Junk).count() < OPEN_SLOTS {
                self.submit(to, vec![Spend::Junk; 4], Sender::Nobody);
            }
        }
        if self.plays(node, Trick::Forge) {
            self.forge(node, to);
        }
        let coin = self.rng.gen_range(1 << 20..1 << 31);
        let fresh = Spend::Coin(coin, 0);
        if self.plays(node, Trick::Complain) && self.rng.gen_bool(0.2) {
            // Each child comes before its parent, so each look finds one more that is valid.
            let children =
                (1..self.rng.gen_range(1..FLOOD)).rev().map(|it| Spend::Child(coin + it));
            let spends = children.chain([Spend::Junk, fresh]);
            self.gossip(node, to, Message::Complaint(spends.map(Spend::encode).collect()));
        }
        if self.plays(node, Trick::Twins) && self.is_minting(node) && self.rng.gen_bool(0.2) {
            self.submit(node, vec![fresh], Sender::Nobody);
        }
        if self.plays(node, Trick::Usurp) && self.is_minting(node) && self.rng.gen_bool(0.1) {
            let accomplice = Some(self.deputy_of(node)).filter(|&it| !self.is_honest(keys::id(it)));
            accomplice.into_iter().for_each(|it| self.give(node, Input::HandOver(Some(it))));
        }
    }

    fn flood(&mut self, node: usize, to: usize) {
        let Some(last) = self.nodes[node].disk.decisions.newest.clone() else { return };
        let us = self.key(node);
        for count in 0..FLOOD {
            let number = last.decision.number + 1 + u64::from(count % 8 == 7);
            let term = Term { run: self.rng.r#gen(), ..last.decision.term };
            let value = Value::from(Decision { number, term, ..last.decision.clone() });
            let (round, precommit) =
                (count % 6 + 1000 * u32::from(count % 5 == 4), self.rng.r#gen());
            let message = match count % 4 {
                0 => vote(Vote {
                    precommit,
                    number,
                    round,
                    value: Some(Hash(self.rng.r#gen())),
                    voter: us,
                }),
                _ => self.signed(Proposal { round, valid_round: None, value, proposer: us }),
            };
            self.gossip(node, to, message);
        }
    }

    /// Certifies a decision as the founders, if that is the liars alone.
    fn forge(&mut self, node: usize, to: usize) {
        let Some(last) = self.nodes[node].disk.decisions.newest.clone() else { return };
        let founders = self.rosters[0].clone();
        if founders.keys().any(|key| self.is_honest(keys::id(key))) {
            return;
        }
        let number = *[1, last.decision.number, last.decision.number + 1, 1_000_000_000]
            .choose(&mut self.rng)
            .expect("some");
        let checkpoint =
            self.nodes[node].disk.ledger.checkpoint_at(self.nodes[node].disk.ledger.size());
        let next_roster = self.rng.gen_bool(0.3).then(|| founders.clone());
        let decision =
            Decision { number, roster: 0, checkpoint, next_roster, ..last.decision.clone() };
        let signed = |(seat, voter)| {
            let cast =
                Vote { precommit: true, number, round: 0, value: Some(decision.id()), voter };
            (seat, cast.sign(&keys::of(keys::id(voter))).0)
        };
        let votes = (0..).zip(founders.keys()).map(signed).collect();
        self.gossip(
            node,
            to,
            Message::Certificates(vec![Certificate { decision, round: 0, votes }]),
        );
    }
}
