//! One question and its answer, over a link that is made for it. Any node may ask any other.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::{Error, Feed};
use coopmint_finality::message::Hello;
use coopmint_protocol::{ChainId, LogIndex, NodeKey, SigningKey};
use coopmint_relay::holder;
use coopmint_relay::link::{Identity, Link, Message};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::agents::duties::polls::{self, Poll};
use crate::agents::operations;
use crate::{Signed, Station, mesh};

const CONNECT_TIME: Duration = Duration::from_millis(1500);
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(3);
const PIECE_LEN: usize = 256 << 10;
const PIECE_TIME: Duration = Duration::from_secs(30);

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
    Operations(Box<operations::Request>),
    /// From a super peer, to audit or to score this node.
    Poll(Poll),
    /// For why this record would be refused, as the final state stands.
    Rehearse(Signed),
}

/// `value`, as a link carries it.
pub fn message(value: &impl Serialize) -> Message {
    Message::Call(serde_json::to_vec(value).expect("messages have only string keys"))
}

/// The value in a link's message.
pub fn read<T: DeserializeOwned>(message: Message) -> Result<T, String> {
    let Message::Call(bytes) = message else { return Err("it sent a follower's message".into()) };
    serde_json::from_slice(&bytes).map_err(|error| format!("its message is malformed: {error}"))
}

/// A new link to `address`, which must prove `key` if one is given.
pub(crate) async fn dial(
    us: &Identity,
    address: SocketAddr,
    key: Option<NodeKey>,
) -> Result<Link, String> {
    let join = async { Link::join(TcpStream::connect(address).await?, us).await };
    let joined = timeout(CONNECT_TIME, join).await.map_err(|_| "it does not answer")?;
    let link = joined.map_err(|error| error.to_string())?;
    match key {
        Some(key) if key != link.peer.key => Err(format!("{address} has another key")),
        _ => Ok(link),
    }
}

/// Asks, and waits no longer than `patience` for the answer.
pub(crate) async fn ask<T: DeserializeOwned>(
    link: &mut Link,
    call: &Call,
    patience: Duration,
) -> Result<T, String> {
    let exchange = async {
        link.writer.send(&message(call)).await?;
        link.reader.receive().await
    };
    let answer = timeout(patience, exchange).await.map_err(|_| "it does not answer")?;
    read(answer.map_err(|error| error.to_string())?)
}

/// Asks the node at `address` why it would refuse `record`. `None` means that it would not.
pub async fn rehearse(
    address: SocketAddr,
    chain_id: ChainId,
    record: &[u8],
) -> Result<Option<String>, String> {
    let stranger =
        Identity { key: SigningKey::generate(), chain_id, api: (Ipv4Addr::LOCALHOST, 0).into() };
    let call = Call::Rehearse(Signed::decode(record).map_err(|error| error.to_string())?);
    ask(&mut dial(&stranger, address, None).await?, &call, ANSWER_TIME).await
}

/// Answers the call that has opened `link`, and any that follow it.
pub(crate) async fn answer(
    station: Arc<Station>,
    (mut link, from): (Link, SocketAddr),
    mut call: Message,
) -> Result<(), String> {
    loop {
        let answer = match read(call) {
            Ok(Call::Mesh(hello)) => return mesh::listen(&station, link, hello).await,
            Ok(Call::Seed(size)) => {
                let seat = station.seats_for_seeds.take(holder(from.ip()));
                let seat = seat.ok_or("too many are being seeded")?;
                return tokio::select! {
                    sent = send_seed(&station, link, size) => sent,
                    () = seat.lost() => Err("its seat has gone to another address".into()),
                };
            }
            Ok(Call::Directory { card, changes }) => Ok(message(&station.listing(card, changes))),
            Ok(Call::Digest(size)) => {
                station.clone().digest(size).await.map(|digest| message(&digest))
            }
            Ok(Call::Poll(poll)) => polls::answer(&station, link.peer.key, poll)
                .await
                .map_err(|error| error.to_string()),
            Ok(Call::Rehearse(record)) => Ok(message(&station.rehearse(record).await)),
            Ok(Call::Operations(request)) => {
                operations::answer(&station, (link.peer.key, from.ip()), &request)
                    .map(|it| message(&it))
                    .map_err(|error| error.to_string())
            }
            Err(cause) => Err(cause),
        };
        let exchange = async {
            link.writer.send(&answer.unwrap_or_else(Message::Goodbye)).await?;
            link.reader.receive().await
        };
        let next = timeout(ANSWER_TIME, exchange).await.map_err(|_| "it has fallen silent")?;
        call = next.map_err(|error| error.to_string())?;
    }
}

/// Sends pieces of the log, then pieces of the snapshot, then an empty one.
async fn send_seed(station: &Station, mut link: Link, size: LogIndex) -> Result<(), String> {
    let (node, ledger) = (&station.node, station.node.ledger());
    let file = ledger.open_snapshot(size).map_err(|error| error.to_string())?;
    let mut source = (Feed::seed(ledger, size), file);
    loop {
        let reading = node.bulky(move |node| {
            let ((feed, file), mut piece) = (&mut source, Vec::new());
            if feed.lag(node.ledger()) > 0 {
                piece = feed.piece(node.ledger(), PIECE_LEN)?;
            } else {
                let read = file.take(PIECE_LEN as u64).read_to_end(&mut piece);
                read.map_err(|cause| Error::Io { path: "the snapshot".into(), cause })?;
            }
            Ok::<_, Error>((source, piece))
        });
        let piece;
        (source, piece) = reading.await.map_err(|error| error.to_string())?;
        let is_last = piece.is_empty();
        let sent = timeout(PIECE_TIME, link.writer.send(&Message::Feed(piece))).await;
        sent.map_err(|_| "it has stopped reading")?.map_err(|error| error.to_string())?;
        if is_last {
            return Ok(());
        }
    }
}
