//! The first transport: a 24-byte header, then a payload.
//!
//! Each command that is understood has its own limit on length. Any other payload
//! is dropped as it arrives. A length that a peer claims gets a buffer only once
//! its address has room for it, and a count never does. A long list gets none: it
//! is taken a few items at a time.

use std::io;
use std::time::Duration;

use bitcoin::VarInt;
use bitcoin::consensus::{Decodable, deserialize, deserialize_partial, serialize};
use bitcoin::hashes::{Hash, HashEngine, sha256, sha256d};
use bitcoin::p2p::Magic;
use bitcoin::p2p::message::{MAX_INV_SIZE, NetworkMessage, RawNetworkMessage};
use coopmint_engine::Error;
use coopmint_relay::budget::{self, Hold};
use coopmint_relay::meters::Metered;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::net::tcp::OwnedWriteHalf;
use tokio::time::{Instant, timeout, timeout_at};

/// The longest payload that Core sends or takes.
pub(super) const MAX_PAYLOAD_LEN: usize = 4_000_000;

const HEADER_LEN: usize = 24;
const COMMAND_LEN: usize = 12;
const MAX_TRANSACTION_LEN: usize = 400_000;
const MAX_LOCATOR_HASHES: usize = 101;
const READ_LEN: usize = 16 << 10;
/// The most items of a list in one message, so that the queue of requests is bounded in bytes too.
pub(super) const MAX_ITEMS: usize = 128;
const ITEM_LEN: usize = 36;

/// Why a connection is over.
#[derive(Debug, thiserror::Error)]
pub(super) enum End {
    #[error("it closed the connection")]
    Closed,
    #[error("it sent nothing or read nothing for too long")]
    Idle,
    #[error("its place or its memory was needed for others")]
    Displaced,
    #[error("it sent {0}")]
    Breach(&'static str),
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Ledger(#[from] Error),
}

pub(super) enum Message {
    /// Left as it came, for the engine to parse.
    Transaction(Vec<u8>),
    Other(NetworkMessage),
}

type Decoder = fn(&[u8]) -> Option<Message>;

/// The longest payload of a command that is understood, and how to read it.
fn grammar(command: &[u8]) -> Option<(usize, Decoder)> {
    use NetworkMessage as M;
    fn read<T: Decodable>(payload: &[u8], wrap: fn(T) -> M) -> Option<Message> {
        deserialize(payload).ok().map(wrap).map(Message::Other)
    }
    let (inventory, locator) = (3 + ITEM_LEN * MAX_INV_SIZE, 5 + 32 * (MAX_LOCATOR_HASHES + 1));
    Some(match command {
        b"tx" => (MAX_TRANSACTION_LEN, |bytes| Some(Message::Transaction(bytes.to_vec()))),
        b"inv" => (inventory, |bytes| read(bytes, M::Inv)),
        b"getdata" => (inventory, |bytes| read(bytes, M::GetData)),
        b"getheaders" => (locator, |bytes| read(bytes, M::GetHeaders)),
        b"getblocks" => (locator, |bytes| read(bytes, M::GetBlocks)),
        b"ping" => (8, |bytes| read(bytes, M::Ping)),
        b"pong" => (8, |bytes| read(bytes, M::Pong)),
        b"feefilter" => (8, |bytes| read(bytes, M::FeeFilter)),
        b"mempool" => (0, |_| Some(Message::Other(M::MemPool))),
        b"sendheaders" => (0, |_| Some(Message::Other(M::SendHeaders))),
        b"wtxidrelay" => (0, |_| Some(Message::Other(M::WtxidRelay))),
        b"verack" => (0, |_| Some(Message::Other(M::Verack))),
        b"version" => (1024, |bytes| {
            // A peer that leaves out the last flag wants transactions (BIP 37).
            let (version, _) = deserialize_partial(&[bytes, &[1]].concat()).ok()?;
            Some(Message::Other(M::Version(version)))
        }),
        _ => return None,
    })
}

/// Cuts a peer's bytes into messages.
pub(super) struct Inbox<R> {
    socket: R,
    magic: Magic,
    bytes: Vec<u8>,
    /// Where the next header is. It is past the end while a payload is being dropped.
    start: usize,
    /// The length of the payload that has begun to arrive.
    awaited_len: usize,
    /// Stands for a long payload and its copy, until the next message is waited for.
    hold: Option<Hold>,
    list: Option<List>,
}

/// What is left of a long `inv` or `getdata`.
struct List {
    items: usize,
    decode: Decoder,
    summary: Summary,
    checksum: [u8; 4],
}

impl List {
    /// The next few items and their length, if `bytes` has them.
    fn next(&mut self, bytes: &[u8]) -> Result<Option<(Message, usize)>, End> {
        let count = self.items.min(MAX_ITEMS);
        let Some(items) = bytes.get(..count * ITEM_LEN) else { return Ok(None) };
        self.summary.add(items);
        self.items -= count;
        if self.items == 0 && self.summary.checksum() != self.checksum {
            return Err(End::Breach("a wrong checksum"));
        }
        let message = (self.decode)(&[&[count as u8], items].concat());
        Ok(Some((message.ok_or(End::Breach("a malformed message"))?, items.len())))
    }
}

impl<R: AsyncRead + Unpin> Inbox<R> {
    pub(super) fn new(socket: R, magic: Magic) -> Inbox<R> {
        Inbox { socket, magic, bytes: Vec::new(), start: 0, awaited_len: 0, hold: None, list: None }
    }

    /// The next message, waiting for it until `deadline`.
    pub(super) async fn receive(&mut self, deadline: Instant) -> Result<Message, End> {
        self.hold = None;
        loop {
            if let Some(message) = self.buffered()? {
                return Ok(message);
            }
            let done = self.start.min(self.bytes.len());
            self.bytes.drain(..done);
            self.start -= done;
            if self.hold.is_none() {
                // Before any wait, since nothing counts the last payload's buffer now.
                self.bytes.shrink_to(self.bytes.len() + READ_LEN);
                self.hold = budget::make_room(2 * self.awaited_len).await;
            }
            budget::pace().await;
            let missing = (HEADER_LEN + self.awaited_len).saturating_sub(self.bytes.len());
            self.bytes.reserve_exact(missing + READ_LEN);
            let read = timeout_at(deadline, self.socket.read_buf(&mut self.bytes)).await;
            match read.map_err(|_| End::Idle)?? {
                0 => return Err(End::Closed),
                len if self.hold.is_some() => budget::received(len),
                _ => {}
            }
        }
    }

    /// The next message, if the whole of it is here already.
    pub(super) fn buffered(&mut self) -> Result<Option<Message>, End> {
        if let Some(list) = &mut self.list {
            let Some((message, len)) = list.next(&self.bytes[self.start..])? else {
                return Ok(None);
            };
            self.start += len;
            self.list.take_if(|list| list.items == 0);
            return Ok(Some(message));
        }
        while let Some((header, rest)) = self.bytes.get(self.start..).and_then(Header::split) {
            if header.magic != self.magic {
                return Err(End::Breach("another network's magic"));
            } else if header.len > MAX_PAYLOAD_LEN {
                return Err(End::Breach("a message that is too long"));
            }
            let Some((max_len, decode)) = grammar(header.command) else {
                self.start += HEADER_LEN + header.len;
                continue;
            };
            if header.len > max_len {
                return Err(End::Breach("a message that is too long for its kind"));
            }
            if matches!(header.command, b"inv" | b"getdata")
                && header.len > 1 + MAX_ITEMS * ITEM_LEN
            {
                let (items, count_len) = (header.len / ITEM_LEN, header.len % ITEM_LEN);
                let Some(count) = rest.get(..count_len) else { break };
                if count != serialize(&VarInt::from(items)) {
                    return Err(End::Breach("a malformed message"));
                }
                let (mut summary, checksum) = (Summary::default(), *header.checksum);
                summary.add(count);
                self.list = Some(List { items, decode, summary, checksum });
                self.start += HEADER_LEN + count_len;
                return self.buffered();
            }
            self.awaited_len = header.len;
            let Some(payload) = rest.get(..header.len) else { break };
            self.awaited_len = 0;
            self.start += HEADER_LEN + header.len;
            if sha256d::Hash::hash(payload)[..4] != *header.checksum {
                return Err(End::Breach("a wrong checksum"));
            }
            return decode(payload).map(Some).ok_or(End::Breach("a malformed message"));
        }
        Ok(None)
    }
}

struct Header<'a> {
    magic: Magic,
    command: &'a [u8],
    len: usize,
    checksum: &'a [u8; 4],
}

impl Header<'_> {
    fn split(bytes: &[u8]) -> Option<(Header<'_>, &[u8])> {
        let (magic, rest) = bytes.split_first_chunk()?;
        let (padded, rest) = rest.split_first_chunk::<COMMAND_LEN>()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let command = padded.split(|&byte| byte == 0).next()?;
        let (magic, len) = (Magic::from_bytes(*magic), u32::from_le_bytes(*len) as usize);
        Some((Header { magic, command, len, checksum }, rest))
    }
}

/// What a header says of a payload, gathered a piece at a time.
#[derive(Default)]
pub(super) struct Summary(sha256::HashEngine);

impl Summary {
    pub(super) fn add(&mut self, piece: &[u8]) {
        self.0.input(piece);
    }

    fn checksum(&self) -> [u8; 4] {
        let [a, b, c, d, ..] = sha256d::Hash::from_engine(self.0.clone()).to_byte_array();
        [a, b, c, d]
    }
}

/// Writes messages, and gives up on a peer that does not read them.
pub(super) struct Outbox<W = Metered<OwnedWriteHalf>> {
    socket: BufWriter<W>,
    magic: Magic,
    patience: Duration,
}

impl<W: AsyncWrite + Unpin> Outbox<W> {
    pub(super) fn new(socket: W, magic: Magic, patience: Duration) -> Outbox<W> {
        Outbox { socket: BufWriter::new(socket), magic, patience }
    }

    pub(super) async fn send(&mut self, message: NetworkMessage) -> Result<(), End> {
        self.write(&serialize(&RawNetworkMessage::new(self.magic, message))).await
    }

    /// Sends a message whose payload is serialised already.
    pub(super) async fn send_raw(&mut self, command: &str, payload: &[u8]) -> Result<(), End> {
        let mut summary = Summary::default();
        summary.add(payload);
        self.begin(command, summary).await?;
        self.write(payload).await
    }

    /// Sends a header. The caller then writes the payload that it has summed up.
    pub(super) async fn begin(&mut self, command: &str, payload: Summary) -> Result<(), End> {
        let len = payload.0.n_bytes_hashed() as u32;
        let mut header = [&self.magic.to_bytes()[..], command.as_bytes()].concat();
        header.resize(4 + COMMAND_LEN, 0);
        header.extend(len.to_le_bytes());
        header.extend(payload.checksum());
        self.write(&header).await
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> Result<(), End> {
        let _hold = budget::hold(bytes.len());
        Ok(timeout(self.patience, self.socket.write_all(bytes)).await.map_err(|_| End::Idle)??)
    }

    pub(super) async fn flush(&mut self) -> Result<(), End> {
        Ok(timeout(self.patience, self.socket.flush()).await.map_err(|_| End::Idle)??)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Txid;
    use bitcoin::p2p::message_blockdata::Inventory;

    use super::*;

    #[tokio::test]
    async fn an_unknown_payload_is_dropped_without_being_held() {
        let (mut bytes, patience) = (Vec::new(), Duration::from_secs(600));
        let mut outbox = Outbox::new(&mut bytes, Magic::REGTEST, patience);
        outbox.send_raw("block", &vec![7; MAX_PAYLOAD_LEN]).await.unwrap();
        outbox.send(NetworkMessage::Ping(5)).await.unwrap();
        outbox.flush().await.unwrap();

        let mut inbox = Inbox::new(&bytes[..], Magic::REGTEST);
        let message = inbox.receive(Instant::now() + patience).await.unwrap();
        assert!(matches!(message, Message::Other(NetworkMessage::Ping(5))));
        assert!(inbox.bytes.capacity() <= 4 * READ_LEN);
    }

    #[tokio::test]
    async fn a_long_list_comes_a_few_items_at_a_time_and_is_never_held() {
        for (len, is_spoiled) in [(128, false), (129, false), (253, true), (MAX_INV_SIZE, false)] {
            let item = |at: usize| Inventory::Transaction(Txid::hash(&at.to_le_bytes()));
            let (sent, mut taken): (Vec<_>, _) = ((0..len).map(item).collect(), Vec::new());
            let encode = |message| serialize(&RawNetworkMessage::new(Magic::REGTEST, message));
            let mut bytes = encode(NetworkMessage::Inv(sent.clone()));
            *bytes.last_mut().unwrap() ^= u8::from(is_spoiled);
            bytes.extend(encode(NetworkMessage::Verack));

            let mut inbox = Inbox::new(&bytes[..], Magic::REGTEST);
            let end = loop {
                match inbox.receive(Instant::now() + Duration::from_secs(600)).await {
                    Ok(Message::Other(NetworkMessage::Inv(items))) => taken.extend(items),
                    end => break end,
                }
                assert!(inbox.bytes.capacity() <= 4 * READ_LEN);
            };
            match is_spoiled {
                true => assert!(matches!(end, Err(End::Breach("a wrong checksum")))),
                false => assert!(matches!(end, Ok(Message::Other(_))) && taken == sent),
            }
        }
    }
}
