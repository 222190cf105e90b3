//! One connection: the handshake, then reading and writing side by side.
//!
//! Messages take effect in the order sent: a request is answered only once the
//! transactions sent before it have their verdicts, so a `ping` confirms them.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::secp256k1::rand;
use coopmint_engine::{Error, Ledger};
use coopmint_relay::budget::CountGuard;
use coopmint_relay::meters::{Metered, Purpose};
use coopmint_relay::{Node, budget, clock};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::sync::mpsc::{self, Sender};
use tokio::time::Instant;

use super::intake::Intake;
use super::news::News;
use super::version::{PROTOCOL_VERSION, USER_AGENT, services};
use super::wire::{self, End, MAX_ITEMS, Message, Outbox};
use super::writer::Writer;

/// The peers that have shaken hands.
pub(crate) static PEERS: AtomicUsize = AtomicUsize::new(0);

const HANDSHAKE_TIME: Duration = Duration::from_secs(20);
/// The first version in which a peer says whether it wants transactions.
const MIN_VERSION: u32 = 70_001;
/// A peer with this many requests unanswered is not read from.
const MAX_REQUESTS: usize = 16;

type Inbox = wire::Inbox<Metered<OwnedReadHalf>>;

/// Serves a peer for as long as the connection lasts.
pub(super) async fn serve(
    node: &Arc<Node>,
    stream: TcpStream,
    address: SocketAddr,
) -> Result<Infallible, End> {
    let (magic, (read, write)) =
        (Magic::from_bytes(node.ledger().chain().rules().magic), stream.into_split());
    let (read, write) = (Metered(read, Purpose::P2p), Metered(write, Purpose::P2p));
    let (mut inbox, mut outbox) =
        (Inbox::new(read, magic), Outbox::new(write, magic, node.limits().idle));
    let news = shake_hands(node, address, &mut inbox, &mut outbox).await?;
    let _counted = CountGuard::among(&PEERS);
    let (requests, queue) = mpsc::channel(MAX_REQUESTS);
    let reader = Reader { node, inbox, intake: Intake::new(node), requests };
    tokio::select! {
        end = reader.run() => end,
        end = Writer::new(node, outbox, news).run(queue) => end,
    }
}

/// Nothing is sent first, so a peer that tries the second transport falls back to this one.
async fn shake_hands(
    node: &Arc<Node>,
    address: SocketAddr,
    inbox: &mut Inbox,
    outbox: &mut Outbox,
) -> Result<News, End> {
    let deadline = Instant::now() + HANDSHAKE_TIME.min(node.limits().idle);
    let theirs = match inbox.receive(deadline).await? {
        Message::Other(NetworkMessage::Version(theirs)) if theirs.version >= MIN_VERSION => theirs,
        _ => return Err(End::Breach("no version that this node speaks")),
    };
    let mut news = News::from_now(node.ledger(), theirs.relay);
    let ours = node.blocking(move |node| version(node.ledger(), address)).await?;
    outbox.send(NetworkMessage::Version(ours)).await?;
    let knows_wtxids = theirs.version >= PROTOCOL_VERSION;
    if knows_wtxids {
        outbox.send(NetworkMessage::WtxidRelay).await?;
    }
    outbox.send(NetworkMessage::Verack).await?;
    outbox.flush().await?;
    while Instant::now() < deadline {
        match inbox.receive(deadline).await? {
            Message::Other(NetworkMessage::Verack) => return Ok(news),
            Message::Other(NetworkMessage::WtxidRelay) => news.by_wtxid = knows_wtxids,
            Message::Other(NetworkMessage::SendHeaders) => news.by_headers = true,
            _ => {}
        }
    }
    Err(End::Idle)
}

fn version(ledger: &Ledger, peer: SocketAddr) -> Result<VersionMessage, Error> {
    let services = services(ledger)?;
    Ok(VersionMessage {
        version: PROTOCOL_VERSION,
        services,
        timestamp: clock::now().seconds().into(),
        receiver: Address::new(&peer, ServiceFlags::NONE),
        sender: Address { services, address: [0; 8], port: 0 },
        nonce: rand::random(),
        user_agent: USER_AGENT.into(),
        start_height: ledger.tip().height.0.cast_signed(),
        relay: true,
    })
}

/// Reads a peer's messages, submits its transactions, and passes the rest to the writer.
struct Reader<'a> {
    node: &'a Arc<Node>,
    inbox: Inbox,
    intake: Intake<'a>,
    requests: Sender<NetworkMessage>,
}

impl Reader<'_> {
    async fn run(mut self) -> Result<Infallible, End> {
        loop {
            let message = self.inbox.receive(Instant::now() + self.node.limits().idle).await?;
            self.take(message).await?;
            // Transactions that arrived together are submitted together.
            while let Some(message) = self.inbox.buffered()? {
                self.take(message).await?;
            }
            self.submit().await?;
        }
    }

    async fn take(&mut self, message: Message) -> Result<(), End> {
        if !matches!(message, Message::Transaction(_)) {
            budget::pace().await;
        }
        match message {
            Message::Transaction(bytes) => {
                self.intake.push(&bytes);
                if self.intake.is_full() { self.submit().await } else { Ok(()) }
            }
            Message::Other(offer @ NetworkMessage::Inv(_)) => self.pass_on(offer).await,
            Message::Other(request) => {
                self.submit().await?;
                self.pass_on(request).await
            }
        }
    }

    /// A parent that turns out to be missing is fetched as if the peer had offered it.
    async fn submit(&mut self) -> Result<(), End> {
        let parents = self.intake.submit().await?;
        let offered: Vec<_> = parents.into_iter().map(Inventory::Transaction).collect();
        for some in offered.chunks(MAX_ITEMS) {
            self.pass_on(NetworkMessage::Inv(some.to_vec())).await?;
        }
        Ok(())
    }

    async fn pass_on(&self, request: NetworkMessage) -> Result<(), End> {
        self.requests.send(request).await.map_err(|_| End::Closed)
    }
}
