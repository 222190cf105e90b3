//! Coopmint's types, as the traits of Malachite want them.

use std::fmt;

use coopmint_protocol::{Hash, NodeKey, SigningKey};
use malachite::app::types::core::{
    self as bft, LinearTimeouts, NilOrVal, Round, SignedExtension, VoteType,
};

use super::packet::{Proposal, Signature, Value, Vote};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Context;

/// A decision's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Height(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address(pub(super) NodeKey);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Validator {
    pub(super) address: Address,
    pub(super) stake: u64,
}

/// The roster, in the order in which its members propose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Validators(pub(super) Vec<Validator>);

/// A vote, with the fields that Malachite borrows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cast {
    pub(super) vote: Vote,
    value: NilOrVal<Hash>,
    address: Address,
}

/// A proposal, likewise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) proposal: Proposal,
    address: Address,
}

/// A proposal holds its whole value, so there are never any parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum NoPart {}

impl From<Vote> for Cast {
    fn from(vote: Vote) -> Cast {
        Cast { value: nil_or(vote.value), address: Address(vote.voter), vote }
    }
}

impl From<Proposal> for Offer {
    fn from(proposal: Proposal) -> Offer {
        Offer { address: Address(proposal.proposer), proposal }
    }
}

pub(super) fn nil_or(value: Option<Hash>) -> NilOrVal<Hash> {
    value.map_or(NilOrVal::Nil, NilOrVal::Val)
}

pub(super) fn round_or_nil(round: Option<u32>) -> Round {
    round.map_or(Round::Nil, Round::new)
}

pub(super) fn vote(
    kind: VoteType,
    height: Height,
    round: Round,
    value: NilOrVal<Hash>,
    voter: Address,
) -> Vote {
    let value = if let NilOrVal::Val(id) = value { Some(id) } else { None };
    let (precommit, round) = (kind == VoteType::Precommit, round.as_u32().unwrap_or(0));
    Vote { precommit, number: height.0, round, value, voter: voter.0 }
}

impl bft::Context for Context {
    type Address = Address;
    type Height = Height;
    type ProposalPart = NoPart;
    type Proposal = Offer;
    type Validator = Validator;
    type ValidatorSet = Validators;
    type Timeouts = LinearTimeouts;
    type Value = Value;
    type Vote = Cast;
    type Extension = ();
    type SigningScheme = Context;

    fn select_proposer<'a>(&self, all: &'a Validators, _: Height, round: Round) -> &'a Validator {
        &all.0[round.as_u32().unwrap_or(0) as usize % all.0.len()]
    }

    fn new_proposal(
        &self,
        _: Height,
        round: Round,
        value: Value,
        valid: Round,
        by: Address,
    ) -> Offer {
        let round = round.as_u32().unwrap_or(0);
        Proposal { round, valid_round: valid.as_u32(), value, proposer: by.0 }.into()
    }

    fn new_prevote(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<Hash>,
        by: Address,
    ) -> Cast {
        vote(VoteType::Prevote, height, round, value, by).into()
    }

    fn new_precommit(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<Hash>,
        by: Address,
    ) -> Cast {
        vote(VoteType::Precommit, height, round, value, by).into()
    }
}

impl bft::SigningScheme for Context {
    type DecodingError = String;
    type Signature = Signature;
    type PublicKey = NodeKey;
    type PrivateKey = SigningKey;

    fn decode_signature(bytes: &[u8]) -> Result<Signature, String> {
        bytes.try_into().map(Signature).map_err(|_| "a signature has 64 bytes".into())
    }

    fn encode_signature(signature: &Signature) -> Vec<u8> {
        signature.0.to_vec()
    }

    fn decode_public_key(bytes: &[u8]) -> Result<NodeKey, String> {
        NodeKey::from_bytes(bytes).map_err(|error| error.to_string())
    }

    fn encode_public_key(key: &NodeKey) -> Vec<u8> {
        key.to_bytes().to_vec()
    }
}

impl bft::Height for Height {
    const ZERO: Height = Height(0);
    const INITIAL: Height = Height(1);

    fn increment_by(&self, count: u64) -> Height {
        Height(self.0.saturating_add(count))
    }

    fn decrement_by(&self, count: u64) -> Option<Height> {
        self.0.checked_sub(count).map(Height)
    }

    fn as_u64(&self) -> u64 {
        self.0
    }
}

impl bft::Address for Address {}

impl bft::Value for Value {
    type Id = Hash;

    fn id(&self) -> Hash {
        self.id
    }
}

impl bft::Validator<Context> for Validator {
    fn address(&self) -> &Address {
        &self.address
    }

    fn public_key(&self) -> &NodeKey {
        &self.address.0
    }

    fn voting_power(&self) -> u64 {
        self.stake
    }
}

impl bft::ValidatorSet<Context> for Validators {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn total_voting_power(&self) -> u64 {
        self.0.iter().map(|validator| validator.stake).sum()
    }

    fn get_by_address(&self, address: &Address) -> Option<&Validator> {
        self.0.iter().find(|validator| validator.address == *address)
    }

    fn get_by_index(&self, index: usize) -> Option<&Validator> {
        self.0.get(index)
    }
}

impl bft::Vote<Context> for Cast {
    fn height(&self) -> Height {
        Height(self.vote.number)
    }

    fn round(&self) -> Round {
        Round::new(self.vote.round)
    }

    fn value(&self) -> &NilOrVal<Hash> {
        &self.value
    }

    fn take_value(self) -> NilOrVal<Hash> {
        self.value
    }

    fn vote_type(&self) -> VoteType {
        if self.vote.precommit { VoteType::Precommit } else { VoteType::Prevote }
    }

    fn validator_address(&self) -> &Address {
        &self.address
    }

    fn extension(&self) -> Option<&SignedExtension<Context>> {
        None
    }

    fn take_extension(&mut self) -> Option<SignedExtension<Context>> {
        None
    }

    fn extend(self, _: SignedExtension<Context>) -> Cast {
        self
    }
}

impl bft::Proposal<Context> for Offer {
    fn height(&self) -> Height {
        Height(self.proposal.value.decision.number)
    }

    fn round(&self) -> Round {
        Round::new(self.proposal.round)
    }

    fn value(&self) -> &Value {
        &self.proposal.value
    }

    fn take_value(self) -> Value {
        self.proposal.value
    }

    fn pol_round(&self) -> Round {
        round_or_nil(self.proposal.valid_round)
    }

    fn validator_address(&self) -> &Address {
        &self.address
    }
}

impl bft::ProposalPart<Context> for NoPart {
    fn is_first(&self) -> bool {
        match *self {}
    }

    fn is_last(&self) -> bool {
        match *self {}
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
