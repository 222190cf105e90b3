//! What super peers say to each other, in a form that owes nothing to Malachite's.
//!
//! All of it travels as JSON. A field that a release adds has a default, which says what a node
//! without that field does.

use std::sync::Arc;

use coopmint_protocol::certificate::{Certificate, Decision, PRECOMMIT, ballot};
use coopmint_protocol::wire::{Fields, hex};
use coopmint_protocol::{ChainId, Checkpoint, Epoch, Hash, NodeKey};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::keys::Keys;

const PREVOTE: &str = "coopmint prevote";
const PROPOSAL: &str = "coopmint proposal";

/// One message between super peers.
#[derive(Clone, Debug)]
pub enum Message {
    /// The first of each link.
    Hello(Box<Hello>),
    /// Sent a few times a second.
    Heartbeat(Box<Heartbeat>),
    /// A step towards a decision.
    Agree(Packet),
    /// For a peer that is behind: the roster changes that it lacks, then the newest decision.
    Certificates(Vec<Certificate>),
    /// Payments that the mint ignores or refuses. The receiver forwards those that are valid.
    Complaint(Vec<Payment>),
}

/// A transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payment(#[serde(with = "hex")] pub Vec<u8>);

/// What a super peer says of itself. It may steer whom a node asks, and never what it believes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    /// Names this run of its process.
    pub run: u64,
    /// The number of the newest decision that it knows of.
    pub decided: u64,
    /// The roster changes that it knows of.
    pub changes: u32,
    /// The end of its ledger, final or not.
    pub held: Option<Checkpoint>,
    /// The last epoch that it has stopped minting in.
    pub resigned: Option<Epoch>,
    /// It votes on no decision up to this number, since it may have done so and forgotten.
    pub abstains_to: u64,
    /// The nodes that follow it.
    pub followers: u32,
    /// It has no link of its own to the mint.
    #[serde(default)]
    pub is_cut_off: bool,
    /// The mint, if it has a grievance against that.
    #[serde(default)]
    pub objects_to: Option<NodeKey>,
    /// It was started from a copy of its folder, which had got to this decision.
    #[serde(default)]
    pub copied_at: Option<u64>,
}

impl Heartbeat {
    /// The size of its ledger.
    pub fn size(&self) -> u64 {
        self.held.map_or(0, |held| held.size.0)
    }
}

/// What opens a link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// Where the sender stands.
    #[serde(rename = "standing")]
    pub heartbeat: Heartbeat,
    /// The last vote that the sender has seen from the receiver.
    pub your_vote: Option<(Vote, Signature)>,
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

    /// How many signatures it has.
    pub fn signatures(&self) -> usize {
        match self {
            Packet::Vote(..) | Packet::Proposal(..) => 1,
            Packet::Polka(votes) | Packet::Round(_, votes) => votes.len(),
        }
    }
}

/// A BIP 340 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "hex")] pub [u8; 64]);

/// A super peer's vote, in the first step of a round or the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl Vote {
    /// One voter's votes come in this order.
    pub fn position(&self) -> (u64, u32, bool) {
        (self.number, self.round, self.precommit)
    }
}

/// A proposer's offer for one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The round.
    pub round: u32,
    /// An earlier round in which, it says, a quorum prevoted for the same value.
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

    /// Who must have signed it. `None` if no signature can count.
    fn signer(&self) -> Option<NodeKey>;

    /// Signs it.
    fn sign(&self, keys: &Keys) -> Signature {
        let (domain, message) = self.message(keys.chain);
        Signature((keys.sign)(domain, &message))
    }

    /// Whether the key that it names has signed it.
    fn is_signed(&self, keys: &Keys, signature: &Signature) -> bool {
        let (domain, message) = self.message(keys.chain);
        self.signer().is_some_and(|key| (keys.verify)(key, domain, &message, &signature.0))
    }
}

impl Signable for Vote {
    fn message(&self, chain: ChainId) -> (&'static str, Vec<u8>) {
        let domain = if self.precommit { PRECOMMIT } else { PREVOTE };
        (domain, ballot(chain, self.number, self.round, self.value))
    }

    /// A vote for nothing signs the zero hash, so a vote for that hash is somebody's rewriting.
    fn signer(&self) -> Option<NodeKey> {
        (self.value != Some(Hash::default())).then_some(self.voter)
    }
}

impl Signable for Proposal {
    fn message(&self, chain: ChainId) -> (&'static str, Vec<u8>) {
        let mut bytes = ballot(chain, self.value.decision.number, self.round, Some(self.value.id));
        bytes.extend(self.valid_round.map_or(-1, i64::from).to_le_bytes());
        (PROPOSAL, bytes)
    }

    fn signer(&self) -> Option<NodeKey> {
        Some(self.proposer)
    }
}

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
