//! What Malachite's core leaves to its caller: signing, checking, timers and the log of votes.

use std::time::{Duration, Instant};

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Hash, NodeKey, Roster};
use malachite_core::{ConsensusMsg, Effect, LivenessMsg, Resume, SignedConsensusMsg};
use malachite_types::{
    CertificateError, CommitCertificate, LinearTimeouts, RoundCertificateType, SignedMessage,
    Timeout, TimeoutKind,
};

use super::context::Context;
use super::convert::{Order, number_of};
use crate::decisions::Provenance;
use crate::interface::Action;
use crate::keys::Keys;
use crate::message::{Message, Packet, Signable, Signature, Value, Vote};
use crate::vote_log::{Entry, VoteLog};

/// A proposer that is there and says nothing costs the first and the third of these.
const TIMEOUTS: LinearTimeouts = LinearTimeouts {
    propose: Duration::from_millis(1500),
    prevote: Duration::from_millis(500),
    precommit: Duration::from_millis(300),
    propose_delta: Duration::from_millis(250),
    prevote_delta: Duration::from_millis(250),
    precommit_delta: Duration::from_millis(100),
    rebroadcast: Duration::from_secs(1),
    max_timeout: Duration::from_secs(10),
};

pub(super) struct Effects {
    pub(super) keys: Keys,
    pub(super) roster: Roster,
    pub(super) order: Order,
    pub(super) log: VoteLog,
    /// How many of its entries are on disk. `None` while the file is an earlier decision's.
    written: Option<usize>,
    pub(super) is_replaying: bool,
    pub(super) timers: Vec<(Timeout, Instant)>,
    /// All that this node has said in the present round, for peers that have missed it.
    pub(super) said: Vec<Packet>,
    unsent: Vec<Packet>,
    /// A quorum has precommitted and nothing is decided, or a round has begun.
    pub(super) is_round_failing: bool,
    /// The last vote that was signed here, which Malachite asks to have checked.
    signed: Option<(Vote, Signature)>,
    decided: Option<Certificate>,
}

impl Effects {
    pub(super) fn new(keys: Keys, roster: Roster, order: Order, log: VoteLog) -> Effects {
        let written = Some(log.entries.len()).filter(|&len| len > 0);
        Effects {
            keys,
            roster,
            order,
            log,
            written,
            is_replaying: false,
            timers: Vec::new(),
            said: Vec::new(),
            unsent: Vec::new(),
            is_round_failing: false,
            signed: None,
            decided: None,
        }
    }

    pub(super) fn perform(&mut self, now: Instant, effect: Effect<Context>) -> Resume<Context> {
        match effect {
            Effect::CancelAllTimeouts(_) => self.timers.clear(),
            Effect::CancelTimeout(timeout, _) => self.timers.retain(|timer| timer.0 != timeout),
            Effect::ScheduleTimeout(timeout, _) => {
                self.is_round_failing |= timeout.kind == TimeoutKind::Precommit;
                self.schedule(now, timeout);
            }
            Effect::StartRound(_, round, ..) => {
                self.said.clear();
                self.is_round_failing = true;
                // A proposer that offers an earlier round's value is given none, and might fail to.
                self.schedule(now, Timeout::propose(round));
            }
            Effect::SignVote(vote, _) => {
                let plain = self.order.vote(&vote);
                let (_, signature) = *self.signed.insert((plain, plain.sign(&self.keys)));
                return Resume::SignedVote(SignedMessage::new(vote, signature));
            }
            Effect::SignProposal(proposal, _) => {
                let signature = self.order.proposal(&proposal).sign(&self.keys);
                return Resume::SignedProposal(SignedMessage::new(proposal, signature));
            }
            Effect::VerifySignature(SignedMessage { message, signature }, ..) => {
                return Resume::SignatureValidity(match message {
                    ConsensusMsg::Vote(vote) => {
                        self.is_signed(&(self.order.vote(&vote), signature))
                    }
                    // It was checked before it was kept.
                    ConsensusMsg::Proposal(_) => true,
                });
            }
            // It is made of votes that were checked one by one.
            Effect::VerifyCommitCertificate(..) => return Resume::CertificateValidity(Ok(())),
            Effect::VerifyPolkaCertificate(polka, ..) => {
                return self.check(&self.order.votes(polka.votes(&Context)), true);
            }
            Effect::VerifyRoundCertificate(round, ..) => {
                let votes = self.order.votes(round.votes(&Context));
                let is_over = round.cert_type == RoundCertificateType::Precommit;
                let has_prevotes = votes.iter().any(|(vote, _)| !vote.precommit);
                return self.check(if is_over && has_prevotes { &[] } else { &votes }, is_over);
            }
            Effect::WalAppend(_, input, _) => {
                let is_new = |entry: &Entry| {
                    let is_votes = matches!(entry, Entry::Vote(..) | Entry::Polka(_));
                    !((is_votes || self.is_replaying) && self.log.entries.contains(entry))
                };
                let entry = self.order.entry(input).filter(is_new);
                self.log.entries.extend(entry);
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Vote(vote), _)
            | Effect::PublishLivenessMsg(LivenessMsg::Vote(vote), _) => {
                self.say(Packet::Vote(self.order.vote(&vote), vote.signature));
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Proposal(proposal), _) => {
                self.say(Packet::Proposal(self.order.proposal(&proposal), proposal.signature));
            }
            Effect::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                self.say(self.order.polka_packet(&polka));
            }
            Effect::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(round), _) => {
                self.unsent.push(self.order.round_packet(&round));
            }
            Effect::Decide(commit, ..) => self.decided = self.certificate(&commit),
            // Repeats are made from `said`, and the turn to propose is read from the state. The
            // rest are about parts, extensions and Malachite's own catching up.
            _ => {}
        }
        Resume::Continue
    }

    pub(super) fn schedule(&mut self, now: Instant, timeout: Timeout) {
        self.timers.retain(|timer| timer.0 != timeout);
        self.timers.push((timeout, now + TIMEOUTS.duration_for(timeout)));
    }

    fn say(&mut self, packet: Packet) {
        self.said.push(packet.clone());
        self.unsent.push(packet);
    }

    fn is_signed(&self, signed: &(Vote, Signature)) -> bool {
        self.is_replaying
            || self.signed == Some(*signed)
            || signed.0.is_signed(&self.keys, &signed.1)
    }

    /// Checks that `votes` are of distinct members with over a third of the stake, or two thirds.
    fn check(&self, votes: &[(Vote, Signature)], needs_quorum: bool) -> Resume<Context> {
        let mut voters: Vec<_> = votes.iter().map(|(vote, _)| vote.voter).collect();
        voters.sort_unstable();
        voters.dedup();
        let counts = |key: NodeKey| voters.binary_search(&key).is_ok();
        let is_enough = match needs_quorum {
            true => self.roster.is_quorum(counts),
            false => self.roster.is_credible(counts),
        };
        let holds =
            is_enough && voters.len() == votes.len() && votes.iter().all(|it| self.is_signed(it));
        Resume::CertificateValidity(
            holds.then_some(()).ok_or(CertificateError::VerificationError(None)),
        )
    }

    /// The value that has been judged under `id`.
    pub(super) fn value(&self, id: Hash) -> Option<&Value> {
        self.log.entries.iter().find_map(|entry| match entry {
            Entry::Verdict(proposal, _) if proposal.value.id == id => Some(&proposal.value),
            _ => None,
        })
    }

    fn certificate(&self, commit: &CommitCertificate<Context>) -> Option<Certificate> {
        let seated = commit.commit_signatures.iter().map(|each| {
            Some((self.roster.seat(self.order.key(each.address))? as u16, each.signature.0))
        });
        let mut votes: Vec<_> = seated.collect::<Option<_>>()?;
        votes.sort_unstable();
        let decision = (*self.value(commit.value_id)?.decision).clone();
        Some(Certificate { decision, round: number_of(commit.round), votes })
    }

    /// Has the log written, if anything is about to leave, and then has that sent.
    pub(super) fn flush(&mut self, actions: &mut Vec<Action>) {
        let VoteLog { number, ref entries } = self.log;
        if !self.unsent.is_empty() && self.written != Some(entries.len()) {
            let entries = entries[self.written.unwrap_or(0)..].to_vec();
            actions.push(match self.written.replace(self.log.entries.len()) {
                Some(_) => Action::AppendVotes(VoteLog { number, entries }),
                None => Action::StartVotes(VoteLog { number, entries }),
            });
        }
        actions.extend(self.unsent.drain(..).map(|it| Action::Broadcast(Message::Agree(it))));
        actions
            .extend(self.decided.take().map(|it| Action::Certify(vec![it], Provenance::Checked)));
    }
}
