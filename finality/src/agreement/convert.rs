//! Between Malachite's types, which name members by place, and the messages, which name keys.

use coopmint_protocol::{Member, NodeKey};
use malachite_core::{Input, ProposedValue};
use malachite_types::{
    NilOrVal, PolkaCertificate, PolkaSignature, Round, RoundCertificate, RoundCertificateType,
    RoundSignature, SignedMessage, SignedVote, Timeout, TimeoutKind, Validity, ValueOrigin,
    VoteType,
};

use super::context::{self, Address, Context, Height};
use crate::message::{Packet, Proposal, Signature, Vote};
use crate::vote_log::{Entry, Step};

const STEPS: [(Step, TimeoutKind); 3] = [
    (Step::Propose, TimeoutKind::Propose),
    (Step::Prevote, TimeoutKind::Prevote),
    (Step::Precommit, TimeoutKind::Precommit),
];

/// The roster, in the order in which its members propose.
pub(super) struct Order(pub(super) Vec<Member>);

pub(super) fn number_of(round: Round) -> u32 {
    round.as_u32().unwrap_or(0)
}

impl Order {
    pub(super) fn proposer(&self, round: u32) -> NodeKey {
        self.0[round as usize % self.0.len()].key
    }

    pub(super) fn address(&self, key: NodeKey) -> Option<Address> {
        self.0.iter().position(|member| member.key == key).map(Address)
    }

    pub(super) fn key(&self, address: Address) -> NodeKey {
        self.0[address.0].key
    }

    pub(super) fn vote(&self, vote: &context::Vote) -> Vote {
        Vote {
            precommit: vote.kind == VoteType::Precommit,
            number: vote.height.0,
            round: number_of(vote.round),
            value: if let NilOrVal::Val(id) = vote.value { Some(id) } else { None },
            voter: self.key(vote.by),
        }
    }

    pub(super) fn votes(
        &self,
        votes: impl Iterator<Item = SignedVote<Context>>,
    ) -> Vec<(Vote, Signature)> {
        votes.map(|vote| (self.vote(&vote), vote.signature)).collect()
    }

    pub(super) fn proposal(&self, proposal: &context::Proposal) -> Proposal {
        Proposal {
            round: number_of(proposal.round),
            valid_round: proposal.valid_round.as_u32(),
            value: proposal.value.clone(),
            proposer: self.key(proposal.by),
        }
    }

    pub(super) fn polka_packet(&self, polka: &PolkaCertificate<Context>) -> Packet {
        Packet::Polka(self.votes(polka.votes(&Context)))
    }

    pub(super) fn round_packet(&self, round: &RoundCertificate<Context>) -> Packet {
        let is_over = round.cert_type == RoundCertificateType::Precommit;
        Packet::Round(is_over, self.votes(round.votes(&Context)))
    }

    /// What the log of votes keeps of `input`.
    pub(super) fn entry(&self, input: Input<Context>) -> Option<Entry> {
        Some(match input {
            Input::Vote(vote) => Entry::Vote(self.vote(&vote), vote.signature),
            Input::Proposal(it) => Entry::Proposal(self.proposal(&it), it.signature),
            Input::PolkaCertificate(polka) => Entry::Polka(self.votes(polka.votes(&Context))),
            Input::ProposedValue(it, _) => {
                let ProposedValue { round, valid_round, value, proposer: by, validity, .. } = it;
                let proposal = self.proposal(&context::Proposal { round, valid_round, value, by });
                Entry::Verdict(proposal, validity.is_valid())
            }
            Input::TimeoutElapsed(Timeout { kind, round }) => {
                Entry::Timeout(STEPS.iter().find(|step| step.1 == kind)?.0, number_of(round))
            }
            _ => return None,
        })
    }

    /// `None` if `entry` names a key that is no member's.
    pub(super) fn input(&self, entry: &Entry) -> Option<Input<Context>> {
        Some(match entry {
            Entry::Vote(vote, signature) => {
                Input::Vote(SignedMessage::new(self.placed_vote(vote)?, *signature))
            }
            Entry::Proposal(proposal, signature) => {
                Input::Proposal(SignedMessage::new(self.placed_proposal(proposal)?, *signature))
            }
            Entry::Verdict(proposal, is_valid) => {
                let context::Proposal { round, valid_round, value, by: proposer } =
                    self.placed_proposal(proposal)?;
                let (height, validity) =
                    (Height(value.decision.number), Validity::from_bool(*is_valid));
                let value = ProposedValue { height, round, valid_round, proposer, value, validity };
                Input::ProposedValue(value, ValueOrigin::Consensus)
            }
            // The certificate's own height, round and value are what its signatures must be for.
            Entry::Polka(votes) => {
                let Vote { number, round, value, .. } = votes.first()?.0;
                let signed = |(vote, signature): &(Vote, _)| {
                    Some(PolkaSignature::new(self.address(vote.voter)?, *signature))
                };
                Input::PolkaCertificate(PolkaCertificate {
                    height: Height(number),
                    round: Round::new(round),
                    value_id: value?,
                    polka_signatures: votes.iter().map(signed).collect::<Option<_>>()?,
                })
            }
            Entry::Timeout(step, round) => {
                let (_, kind) = STEPS.into_iter().find(|each| each.0 == *step)?;
                Input::TimeoutElapsed(Timeout::new(Round::new(*round), kind))
            }
        })
    }

    pub(super) fn round_input(
        &self,
        is_over: bool,
        votes: &[(Vote, Signature)],
    ) -> Option<Input<Context>> {
        let Vote { number, round, .. } = votes.first()?.0;
        let signed = |(vote, signature): &(Vote, _)| {
            let context::Vote { kind, value, by, .. } = self.placed_vote(vote)?;
            Some(RoundSignature::new(kind, value, by, *signature))
        };
        Some(Input::RoundCertificate(RoundCertificate {
            height: Height(number),
            round: Round::new(round),
            cert_type: match is_over {
                true => RoundCertificateType::Precommit,
                false => RoundCertificateType::Skip,
            },
            round_signatures: votes.iter().map(signed).collect::<Option<_>>()?,
        }))
    }

    fn placed_vote(&self, vote: &Vote) -> Option<context::Vote> {
        Some(context::Vote {
            kind: if vote.precommit { VoteType::Precommit } else { VoteType::Prevote },
            height: Height(vote.number),
            round: Round::new(vote.round),
            value: vote.value.map_or(NilOrVal::Nil, NilOrVal::Val),
            by: self.address(vote.voter)?,
        })
    }

    fn placed_proposal(&self, proposal: &Proposal) -> Option<context::Proposal> {
        Some(context::Proposal {
            round: Round::new(proposal.round),
            valid_round: proposal.valid_round.map_or(Round::Nil, Round::new),
            value: proposal.value.clone(),
            by: self.address(proposal.proposer)?,
        })
    }
}
