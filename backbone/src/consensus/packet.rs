//! What super peers say to each other to agree, in a form that owes nothing to Malachite's.

use std::sync::Arc;

use coopmint_protocol::certificate::{Decision, PRECOMMIT, ballot};
use coopmint_protocol::wire::{Fields, hex};
use coopmint_protocol::{ChainId, Hash, NodeKey, SigningKey};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const PREVOTE: &str = "coopmint prevote";
const PROPOSAL: &str = "coopmint proposal";

/// A BIP 340 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "hex")] pub [u8; 64]);

/// A decision that is proposed. Cheap to clone and to compare.
#[derive(Clone, Debug)]
pub struct Value {
    /// What votes name it by.
    pub id: Hash,
    /// The decision.
    pub decision: Arc<Decision>,
}

impl From<Decision> for Value {
    fn from(decision: Decision) -> Value {
        Value { id: decision.id(), decision: decision.into() }
    }
}

/// A super peer's vote, in the first step of a round or the second.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// Whether it is of the second step.
    pub precommit: bool,
    /// The decision's number.
    pub number: u64,
    /// The round.
    pub round: u32,
    /// `None` is a vote for nothing.
    pub value: Option<Hash>,
    /// Who votes.
    pub voter: NodeKey,
}

/// A proposer's offer for one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The round.
    pub round: u32,
    /// An earlier round in which a quorum prevoted for the same value.
    pub valid_round: Option<u32>,
    /// What is offered.
    pub value: Value,
    /// Who offers it.
    pub proposer: NodeKey,
}

/// What a super peer signs in order to agree.
pub trait Signable {
    /// The domain and the bytes.
    fn message(&self, chain: ChainId) -> (&'static str, Vec<u8>);

    /// Signs it.
    fn sign(&self, key: &SigningKey, chain: ChainId) -> Signature {
        let (domain, message) = self.message(chain);
        Signature(key.sign(domain, &message))
    }

    /// Whether `key` has signed it.
    fn is_signed(&self, key: NodeKey, chain: ChainId, signature: &Signature) -> bool {
        let (domain, message) = self.message(chain);
        key.has_signed(domain, &message, &signature.0)
    }
}

impl Signable for Vote {
    fn message(&self, chain: ChainId) -> (&'static str, Vec<u8>) {
        let domain = if self.precommit { PRECOMMIT } else { PREVOTE };
        (domain, ballot(chain, self.number, self.round, self.value))
    }
}

impl Signable for Proposal {
    fn message(&self, chain: ChainId) -> (&'static str, Vec<u8>) {
        let mut bytes = ballot(chain, self.value.decision.number, self.round, Some(self.value.id));
        bytes.extend(self.valid_round.map_or(-1, i64::from).to_le_bytes());
        (PROPOSAL, bytes)
    }
}

/// One message of the agreement.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Packet {
    /// A vote.
    Vote(Vote, Signature),
    /// A proposal.
    Proposal(Proposal, Signature),
    /// A quorum's prevotes for one value, for those who missed some.
    Polka(Vec<(Vote, Signature)>),
    /// Votes of one round that show it to be under way, or over if the flag is set.
    Round(bool, Vec<(Vote, Signature)>),
}

impl Packet {
    /// The number of the decision that it is about.
    pub fn number(&self) -> u64 {
        match self {
            Packet::Vote(vote, _) => vote.number,
            Packet::Proposal(proposal, _) => proposal.value.decision.number,
            Packet::Polka(votes) | Packet::Round(_, votes) => {
                votes.first().map_or(0, |vote| vote.0.number)
            }
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Value) -> bool {
        self.id == other.id
    }
}

impl Eq for Value {}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Value) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Value) -> std::cmp::Ordering {
        self.id.cmp(&other.id)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        hex::serialize(self.decision.encode(), serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        let bytes: Vec<u8> = hex::deserialize(deserializer)?;
        Decision::read(&mut Fields(&bytes)).map(Value::from).map_err(D::Error::custom)
    }
}
