//! Coopmint's types, as the traits of Malachite want them.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use coopmint_protocol::Hash;
use malachite_types::{self as bft, LinearTimeouts, NilOrVal, Round, SignedExtension, VoteType};

use crate::message::{Signature, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Context;

/// A decision's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Height(pub(super) u64);

/// A member's place in the order of proposers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address(pub(super) usize);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Validator {
    address: Address,
    stake: u64,
}

/// The roster, in the order in which its members propose, and its whole stake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Validators(Arc<[Validator]>, u64);

impl Validators {
    pub(super) fn new(stakes: impl Iterator<Item = u64> + Clone) -> Validators {
        let validator = |(place, stake)| Validator { address: Address(place), stake };
        Validators(stakes.clone().enumerate().map(validator).collect(), stakes.sum())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Vote {
    pub(super) kind: VoteType,
    pub(super) height: Height,
    pub(super) round: Round,
    pub(super) value: NilOrVal<Hash>,
    pub(super) by: Address,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Proposal {
    pub(super) round: Round,
    pub(super) valid_round: Round,
    pub(super) value: Value,
    pub(super) by: Address,
}

/// A proposal holds its whole value, so there are never any parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum NoPart {}

impl bft::Context for Context {
    type Address = Address;
    type Height = Height;
    type ProposalPart = NoPart;
    type Proposal = Proposal;
    type Validator = Validator;
    type ValidatorSet = Validators;
    type Timeouts = LinearTimeouts;
    type Value = Value;
    type Vote = Vote;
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
    ) -> Proposal {
        Proposal { round, valid_round: valid, value, by }
    }

    fn new_prevote(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<Hash>,
        by: Address,
    ) -> Vote {
        Vote { kind: VoteType::Prevote, height, round, value, by }
    }

    fn new_precommit(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<Hash>,
        by: Address,
    ) -> Vote {
        Vote { kind: VoteType::Precommit, height, round, value, by }
    }
}

/// Malachite's core asks its caller to sign and to check, so it needs no keys and no encodings.
impl bft::SigningScheme for Context {
    type DecodingError = Infallible;
    type Signature = Signature;
    type PublicKey = ();
    type PrivateKey = ();

    fn decode_signature(_: &[u8]) -> Result<Signature, Infallible> {
        unreachable!("only Malachite's own network decodes signatures")
    }

    fn encode_signature(signature: &Signature) -> Vec<u8> {
        signature.0.to_vec()
    }

    fn decode_public_key(_: &[u8]) -> Result<(), Infallible> {
        Ok(())
    }

    fn encode_public_key((): &()) -> Vec<u8> {
        Vec::new()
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

    fn public_key(&self) -> &() {
        &()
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
        self.1
    }

    fn get_by_address(&self, address: &Address) -> Option<&Validator> {
        self.0.get(address.0)
    }

    fn get_by_index(&self, index: usize) -> Option<&Validator> {
        self.0.get(index)
    }
}

impl bft::Vote<Context> for Vote {
    fn height(&self) -> Height {
        self.height
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &NilOrVal<Hash> {
        &self.value
    }

    fn take_value(self) -> NilOrVal<Hash> {
        self.value
    }

    fn vote_type(&self) -> VoteType {
        self.kind
    }

    fn validator_address(&self) -> &Address {
        &self.by
    }

    fn extension(&self) -> Option<&SignedExtension<Context>> {
        None
    }

    fn take_extension(&mut self) -> Option<SignedExtension<Context>> {
        None
    }

    fn extend(self, _: SignedExtension<Context>) -> Vote {
        self
    }
}

impl bft::Proposal<Context> for Proposal {
    fn height(&self) -> Height {
        Height(self.value.decision.number)
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn take_value(self) -> Value {
        self.value
    }

    fn pol_round(&self) -> Round {
        self.valid_round
    }

    fn validator_address(&self) -> &Address {
        &self.by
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
