//! A link between two nodes, authenticated by their node keys.
//!
//! Each side signs a fresh Diffie-Hellman exchange, and every later frame
//! carries a counter-bound tag under the agreed secret. A link is not encrypted:
//! all that it carries is public.

mod message;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bitcoin::secp256k1::ecdh::SharedSecret;
use bitcoin::secp256k1::{PublicKey, SECP256K1, rand};
use coopmint_protocol::frame::{Frame, PREFIX_LEN, write_frame};
use coopmint_protocol::wire::{Fields, put_blob};
use coopmint_protocol::{ChainId, DecodeError, NodeKey, SigningKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use crate::budget::{self, Connection, Hold};
pub use message::{Heartbeat, Message};

/// The kind of the empty frame that asks a node's native listener for a link.
const JOIN: u8 = 32;
const OFFER: u8 = 33;
const PROOF: u8 = 34;

/// How that frame begins: its version and its kind.
pub(crate) const OPENING: [u8; 2] = [1, JOIN];

pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MAX_HANDSHAKE_LEN: usize = 1 << 10;
const MAX_MESSAGE_LEN: usize = 4 << 20;
/// No forwarded batch is longer, nor any call that opens a link.
const MAX_STRANGERS_LEN: usize = 3 << 19;
const TAG_LEN: usize = 32;

/// Why a link cannot be made, or has ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The connection failed.
    #[error(transparent)]
    Io(io::Error),
    /// The peer closed the connection without a word.
    #[error("it closed the connection")]
    Closed,
    /// The peer closed the connection and said why.
    #[error("it says: {}", .0.escape_debug())]
    Refused(String),
    /// The peer does not speak this protocol.
    #[error("it sent a bad frame: {0}")]
    Protocol(#[from] DecodeError),
    /// The peer is on another chain.
    #[error("wrong chain: it is on {0}")]
    WrongChain(ChainId),
    /// A signature or a tag is wrong.
    #[error("it failed to prove its key")]
    Unauthentic,
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> LinkError {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => LinkError::Closed,
            _ => LinkError::Io(error),
        }
    }
}

/// Who a node is to its peers.
#[derive(Clone)]
pub struct Identity {
    /// Its key.
    pub key: SigningKey,
    /// Its chain.
    pub chain_id: ChainId,
    /// Where it serves its HTTP API.
    pub api: SocketAddr,
}

/// The other end of a link.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// The key that it has proved.
    pub key: NodeKey,
    /// Where it says its HTTP API is, if that can be reached from here.
    pub api: Option<SocketAddr>,
}

/// A link whose handshake is done.
pub struct Link {
    /// The other end.
    pub peer: Peer,
    /// Its messages.
    pub reader: LinkReader,
    /// Ours.
    pub writer: LinkWriter,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Upstream,
    Downstream,
}

impl Side {
    fn domain(self) -> &'static str {
        match self {
            Side::Upstream => "coopmint link upstream",
            Side::Downstream => "coopmint link downstream",
        }
    }
}

impl Link {
    /// Makes a link over a new connection to an upstream's native listener.
    pub async fn join(mut stream: TcpStream, us: &Identity) -> Result<Link, LinkError> {
        stream.write_all(&frame(JOIN, &[])).await?;
        Link::handshake(stream, us, [Side::Downstream, Side::Upstream]).await
    }

    /// Makes a link over a connection whose first frame, still unread, asks for one.
    pub async fn accept(mut stream: TcpStream, us: &Identity) -> Result<Link, LinkError> {
        stream.read_exact(&mut [0; PREFIX_LEN]).await?;
        Link::handshake(stream, us, [Side::Upstream, Side::Downstream]).await
    }

    async fn handshake(
        stream: TcpStream,
        us: &Identity,
        [ours, theirs]: [Side; 2],
    ) -> Result<Link, LinkError> {
        stream.set_nodelay(true)?;
        let address = stream.peer_addr()?;
        let (reader, mut writer) = stream.into_split();
        let mut reader = BufReader::new(reader);

        let (secret, public) = SECP256K1.generate_keypair(&mut rand::thread_rng());
        let mut offer =
            [&us.chain_id.0.0[..], &us.key.public().to_bytes(), &public.serialize()].concat();
        put_blob(&mut offer, us.api.to_string().as_bytes());
        writer.write_all(&frame(OFFER, &offer)).await?;
        let their_offer = handshake_payload(&mut reader, OFFER).await?;
        let (peer, their_public) = read_offer(&their_offer, us.chain_id, address)?;

        let offers =
            if ours == Side::Upstream { [&offer, &their_offer] } else { [&their_offer, &offer] };
        let transcript = offers.map(|offer| *blake3::hash(offer).as_bytes()).concat();
        writer.write_all(&frame(PROOF, &us.key.sign(ours.domain(), &transcript))).await?;
        let proof = Fields(&handshake_payload(&mut reader, PROOF).await?).array()?;
        if !peer.key.has_signed(theirs.domain(), &transcript, &proof) {
            return Err(LinkError::Unauthentic);
        }

        let agreed = [SharedSecret::new(&their_public, &secret).as_ref(), &transcript].concat();
        let tags = |side: Side| Tags { key: blake3::derive_key(side.domain(), &agreed), count: 0 };
        let reader = LinkReader { stream: reader, tags: tags(theirs), hold: None };
        Ok(Link { peer, reader, writer: LinkWriter { stream: writer, tags: tags(ours) } })
    }
}

fn read_offer(
    offer: &[u8],
    chain: ChainId,
    from: SocketAddr,
) -> Result<(Peer, PublicKey), LinkError> {
    let mut offer = Fields(offer);
    let their_chain = ChainId(offer.hash()?);
    if their_chain != chain {
        return Err(LinkError::WrongChain(their_chain));
    }
    let key = offer.key()?;
    let public = PublicKey::from_slice(offer.bytes(33)?).map_err(|_| LinkError::Unauthentic)?;
    let api = str::from_utf8(offer.blob()?).ok().and_then(|api| api.parse::<SocketAddr>().ok());
    // Only the port is taken on its word, so that a peer cannot point others at a third host.
    let api = api.filter(|api| !api.ip().is_loopback() || from.ip().is_loopback());
    Ok((Peer { key, api: api.map(|api| SocketAddr::new(from.ip(), api.port())) }, public))
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_frame(&mut bytes, |out| {
        out.extend_from_slice(payload);
        kind
    });
    bytes
}

/// One whole frame. Memory follows the bytes that arrive, not the length claimed. On a link that
/// the peer has made, a long one waits for room, and is counted with the copies that are made of it.
async fn read_frame(
    stream: &mut BufReader<OwnedReadHalf>,
    limit: usize,
) -> Result<(Vec<u8>, Option<Hold>), LinkError> {
    let mut bytes = vec![0; PREFIX_LEN];
    stream.read_exact(&mut bytes).await?;
    let len = Frame::measure(&bytes, limit)?.ok_or(DecodeError::Truncated)?;
    let hold = budget::make_room(2 * len).await;
    bytes.reserve_exact(if hold.is_some() { len } else { len.min(64 << 10) });
    let mut rest = stream.take((len - PREFIX_LEN) as u64);
    while bytes.len() < len {
        match rest.read_buf(&mut bytes).await? {
            0 => return Err(LinkError::Closed),
            read if hold.is_some() => budget::received(read),
            _ => {}
        }
    }
    Ok((bytes, hold))
}

async fn handshake_payload(
    stream: &mut BufReader<OwnedReadHalf>,
    kind: u8,
) -> Result<Vec<u8>, LinkError> {
    let (bytes, _) = read_frame(stream, MAX_HANDSHAKE_LEN).await?;
    match Frame::decode(&bytes)? {
        Frame::Unknown(found) if found == kind => Ok(bytes[PREFIX_LEN..].to_vec()),
        Frame::Goodbye { message, .. } => Err(LinkError::Refused(message.into())),
        _ => Err(DecodeError::Invalid("handshake").into()),
    }
}

/// Tags one direction's frames, each with its number, so that none can be forged or replayed.
struct Tags {
    key: [u8; 32],
    count: u64,
}

impl Tags {
    fn next(&mut self, kind: u8, payload: &[u8]) -> blake3::Hash {
        self.count += 1;
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        hasher.update(payload).update(&[kind]).update(&self.count.to_le_bytes()).finalize()
    }
}

/// The receiving half of a [`Link`].
pub struct LinkReader {
    stream: BufReader<OwnedReadHalf>,
    tags: Tags,
    /// Stands for the last message, until the next is asked for.
    hold: Option<Hold>,
}

impl LinkReader {
    /// The next message. Kinds that a later release added are skipped.
    pub async fn receive(&mut self) -> Result<Message, LinkError> {
        loop {
            self.hold = None;
            budget::pace().await;
            let is_stranger = Connection::current().is_some_and(|it| !it.account.is_known());
            let limit = if is_stranger { MAX_STRANGERS_LEN } else { MAX_MESSAGE_LEN };
            let bytes;
            (bytes, self.hold) = read_frame(&mut self.stream, limit).await?;
            let tagged = bytes[PREFIX_LEN..].split_last_chunk::<TAG_LEN>();
            let (kind, (payload, tag)) = (bytes[1], tagged.ok_or(DecodeError::Truncated)?);
            if self.tags.next(kind, payload) != *tag {
                return Err(LinkError::Unauthentic);
            }
            message::purpose(kind).received(bytes.len());
            match Message::decode(kind, payload)? {
                Some(Message::Goodbye(words)) => return Err(LinkError::Refused(words)),
                Some(message) => return Ok(message),
                None => {}
            }
        }
    }
}

/// The sending half of a [`Link`].
pub struct LinkWriter {
    stream: OwnedWriteHalf,
    tags: Tags,
}

impl LinkWriter {
    /// Sends a message. If this is dropped before it ends, the link is of no more use.
    pub async fn send(&mut self, message: &Message) -> Result<(), LinkError> {
        let mut bytes = Vec::new();
        write_frame(&mut bytes, |out| {
            let kind = message.encode(out);
            let tag = self.tags.next(kind, &out[PREFIX_LEN..]);
            out.extend(tag.as_bytes());
            kind
        });
        message::purpose(bytes[1]).sent(bytes.len());
        let _hold = budget::hold(2 * bytes.len());
        Ok(self.stream.write_all(&bytes).await?)
    }
}
