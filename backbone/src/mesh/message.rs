//! What super peers tell each other, without waiting for an answer.

use coopmint_engine::Evidence;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::wire::hex;
use coopmint_protocol::{Checkpoint, Epoch};
use serde::{Deserialize, Serialize};

use crate::Signed;
use crate::consensus::{Packet, Signature, Vote};

/// One message of the mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Gossip {
    /// Where the sender stands. It is sent a few times a second.
    Standing(Box<Standing>),
    /// A step towards a decision.
    Agree(Packet),
    /// For a peer that is behind: the roster changes that it lacks, then the newest decision.
    Certificates(Vec<Certificate>),
    /// A charge against a mint, which the receiver checks for itself.
    Evidence(Box<Evidence>),
    /// Payments that the mint has not answered the sender for. The receiver forwards them too.
    Plea(Vec<Payment>),
    /// The mint's signed state, for the next host.
    Handover(Signed),
}

/// A transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payment(#[serde(with = "hex")] pub Vec<u8>);

/// Where a super peer stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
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
}

/// What opens a link of the mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// Where the sender stands.
    pub standing: Standing,
    /// The last vote that the sender has seen from the receiver.
    pub your_vote: Option<(Vote, Signature)>,
}
