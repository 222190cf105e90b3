//! What a liar knows, and what it does unasked.

use std::collections::BTreeMap;
use std::sync::Mutex;

use coopmint_backbone::mesh::Gossip;
use coopmint_finality::Keys;
use coopmint_finality::message::{Packet, Payment, Proposal, Signable, Signature, Vote};
use coopmint_protocol::certificate::{Decision, Term};
use coopmint_protocol::{Checkpoint, Hash, NodeKey, Reason, Timestamp};
use coopmint_relay::link::Identity;

use super::history::History;

/// What a liar does unasked.
#[derive(Clone, Copy)]
pub(crate) struct Conduct {
    pub(crate) proposes: Proposes,
    pub(crate) claims: Claims,
    /// Its answer to every payment that is forwarded to it. With none, it passes them over.
    pub(crate) rejects: Option<Reason>,
}

impl Conduct {
    /// The others have no cause to replace it but what it writes, and that it answers no payment.
    pub(crate) const MINT: Conduct =
        Conduct { proposes: Proposes::WhatItShows, claims: Claims::WhatItShows, rejects: None };
    /// It is there, and no more.
    pub(crate) const IDLE: Conduct =
        Conduct { proposes: Proposes::Nothing, claims: Claims::Nothing, rejects: None };
}

/// What it proposes and votes for, while it is the mint.
#[derive(Clone, Copy)]
pub(crate) enum Proposes {
    WhatItShows,
    Nothing,
    NoEntries,
    /// One term of its own after another.
    NewEpochs,
}

/// What its heartbeats say that it holds.
#[derive(Clone, Copy)]
pub(crate) enum Claims {
    WhatItShows,
    Nothing,
    LongTail,
}

/// The two votes of a round.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Prevote,
    Precommit,
}

/// What the test and the links share.
pub(super) struct State {
    pub(super) us: Identity,
    pub(super) keys: Keys,
    pub(super) term: Term,
    pub(super) conduct: Mutex<Conduct>,
    /// The newest decision that it has heard of, and when it did.
    pub(super) decided: Mutex<(Decision, Timestamp)>,
    /// What each super peer is shown.
    pub(super) histories: Mutex<BTreeMap<NodeKey, History>>,
    pub(super) peers: Mutex<BTreeMap<NodeKey, Peer>>,
}

/// What goes between it and one super peer.
#[derive(Default)]
pub(super) struct Peer {
    pub(super) unsent: Vec<Gossip>,
    pub(super) votes: Vec<(Vote, Signature)>,
    pub(super) heartbeats: usize,
    pub(super) complaints: Vec<Payment>,
    pub(super) has_subscribed: bool,
}

impl State {
    pub(super) fn conduct(&self) -> Conduct {
        *self.conduct.lock().unwrap()
    }

    pub(super) fn with_peer<T>(&self, peer: NodeKey, work: impl FnOnce(&mut Peer) -> T) -> T {
        work(self.peers.lock().unwrap().entry(peer).or_default())
    }

    pub(super) fn held(&self, peer: NodeKey) -> Option<Checkpoint> {
        Some(self.histories.lock().unwrap().get(&peer)?.checkpoint())
    }

    /// The decision after `last` that makes final all that `peer` is shown.
    pub(super) fn all_shown(&self, peer: NodeKey, last: Decision) -> Decision {
        let checkpoint = self.held(peer).filter(|held| held.size > last.size()).or(last.checkpoint);
        Decision { number: last.number + 1, checkpoint, ..last }
    }

    pub(super) fn proposal(
        &self,
        (round, valid_round): (u32, Option<u32>),
        decision: &Decision,
    ) -> Gossip {
        let (value, proposer) = (decision.clone().into(), self.keys.public);
        let proposal = Proposal { round, valid_round, value, proposer };
        let signature = proposal.sign(&self.keys);
        Gossip::Agree(Packet::Proposal(proposal, signature))
    }

    pub(super) fn vote(
        &self,
        step: Step,
        (number, round): (u64, u32),
        value: Option<Hash>,
    ) -> Gossip {
        let precommit = step == Step::Precommit;
        let vote = Vote { precommit, number, round, value, voter: self.keys.public };
        Gossip::Agree(Packet::Vote(vote, vote.sign(&self.keys)))
    }

    pub(super) fn votes(&self, place: (u64, u32), value: Option<Hash>) -> [Gossip; 2] {
        [Step::Prevote, Step::Precommit].map(|step| self.vote(step, place, value))
    }
}
