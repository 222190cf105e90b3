//! One question and its answer, over a link that is made for it. Any node may ask any other.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use coopmint_engine::agents::SignedError;
use coopmint_finality::message::Hello;
use coopmint_protocol::{ChainId, Hash, LogIndex, NodeKey, SigningKey};
use coopmint_relay::link::{Identity, Link, LinkError, Message};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::Signed;

const CONNECT_TIME: Duration = Duration::from_millis(1500);
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(3);

/// What a link is opened for.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Call {
    /// To join the mesh.
    Mesh(Box<Hello>),
    /// For the roster and where its members are. The caller leaves its own card.
    Directory {
        /// Its card, if others can reach it.
        card: Option<Signed>,
        /// The roster changes that it knows of.
        changes: u32,
    },
    /// For the digest of the snapshot at this size.
    Digest(LogIndex),
    /// For the log up to this size, and then the snapshot there.
    Seed(LogIndex),
    /// To report to the network operations agent.
    Operations(Box<OperationsRequest>),
    /// From a super peer, to audit or to score this node.
    Poll(Poll),
    /// For why this record would be refused, as the final state stands.
    Rehearse(Signed),
}

/// What a super peer asks a node.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Poll {
    /// For its final checkpoint.
    Tip,
    /// For the hash, under a fresh key, of the entries from each of these on.
    Bytes(Hash, Vec<LogIndex>),
    /// For many bytes.
    Bulk,
    /// For the end of a chain of hashes that starts here.
    Work(Hash),
    /// For the last records of its activity log, with their proofs.
    Activity,
}

/// A call to the operations agent's host.
#[derive(Serialize, Deserialize)]
pub struct OperationsRequest {
    pub(crate) report: Signed,
    /// That of the caller's copy.
    pub(crate) revision: u64,
    pub(crate) wants_state: bool,
    /// The caller's copy, if the host has asked for it.
    pub(crate) handed: Option<Signed>,
}

/// Why a call has no answer, or its link has ended.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// There is nowhere to dial.
    #[error("its address is not known")]
    NoAddress,
    /// The node at this address is not the one that was wanted.
    #[error("{0} has another key")]
    OtherKey(SocketAddr),
    /// The handshake or the answer is late.
    #[error("it does not answer")]
    NoAnswer,
    /// Its next message is late.
    #[error("it has fallen silent")]
    Silent,
    /// The message is of the kind that feeds and forwarding use.
    #[error("it sent a follower's message")]
    NotACall,
    /// The message is not what was expected.
    #[error("its message is malformed: {0}")]
    Malformed(serde_json::Error),
    /// The caller wants to join the mesh, and is not in the roster.
    #[error("one of the two is no super peer")]
    NoSuperPeer,
    /// The record to ask about cannot be read.
    #[error(transparent)]
    Record(#[from] SignedError),
    /// The link has failed, or the other end has refused.
    #[error(transparent)]
    Link(#[from] LinkError),
}

/// `value`, as a link carries it.
pub fn message(value: &impl Serialize) -> Message {
    Message::Call(serde_json::to_vec(value).expect("messages have only string keys"))
}

/// The value in a link's message.
pub fn read<T: DeserializeOwned>(message: Message) -> Result<T, CallError> {
    let Message::Call(bytes) = message else { return Err(CallError::NotACall) };
    serde_json::from_slice(&bytes).map_err(CallError::Malformed)
}

/// A new link to `address`, which must prove `key` if one is given.
pub(crate) async fn dial(
    us: &Identity,
    address: SocketAddr,
    key: Option<NodeKey>,
) -> Result<Link, CallError> {
    let join = async { Link::join(TcpStream::connect(address).await?, us).await };
    let link = timeout(CONNECT_TIME, join).await.map_err(|_| CallError::NoAnswer)??;
    match key {
        Some(key) if key != link.peer.key => Err(CallError::OtherKey(address)),
        _ => Ok(link),
    }
}

/// Asks, and waits no longer than `patience` for the answer.
pub(crate) async fn ask<T: DeserializeOwned>(
    link: &mut Link,
    call: &Call,
    patience: Duration,
) -> Result<T, CallError> {
    let exchange = async {
        link.writer.send(&message(call)).await?;
        link.reader.receive().await
    };
    let answer = timeout(patience, exchange).await.map_err(|_| CallError::NoAnswer)?;
    read(answer?)
}

/// Asks the node at `address` why it would refuse `record`. `None` means that it would not.
pub async fn rehearse(
    address: SocketAddr,
    chain_id: ChainId,
    record: &[u8],
) -> Result<Option<String>, CallError> {
    let stranger =
        Identity { key: SigningKey::generate(), chain_id, api: (Ipv4Addr::LOCALHOST, 0).into() };
    let call = Call::Rehearse(Signed::decode(record)?);
    ask(&mut dial(&stranger, address, None).await?, &call, ANSWER_TIME).await
}
