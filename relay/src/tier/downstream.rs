//! Serving one node that follows this one: the ledger and receipts down, payments up.
//!
//! The ledger is read from the log at the follower's own pace, so a slow one
//! costs a piece of memory and holds nobody up.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use coopmint_engine::{Feed, submission_id};
use coopmint_protocol::{LogIndex, NodeKey, ReceiptRun};
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::timeout;

use super::failure::{Endless, LinkFailure};
use super::heartbeats::{HEARTBEAT_EVERY, Heartbeats};
use super::peers::Direction;
use crate::activity::{Action, Stamp};
use crate::admission::Sender;
use crate::budget::{self, Connection, SMALL_LEN};
use crate::link::{
    HANDSHAKE_TIME, Identity, Link, LinkError, LinkReader, LinkWriter, Message, Peer,
};
use crate::listener::{self, ConnectionPermit, LinkArrival, RESERVED_SLOTS};
use crate::pending::{Answers, Pending};
use crate::slots::{Slot, Slots, WhenFull};
use crate::submissions::{Source, Submissions};
use crate::{FollowerRefusal, Limits, Node};

const PIECE_LEN: usize = 256 << 10;
/// This near the end, the log is in memory and may be read without leaving the runtime.
const NEAR_ENTRIES: u64 = 4096;
/// Forwarded batches that are taken but not answered yet.
const MAX_UNANSWERED: usize = 256;

/// A forwarded batch: its record in the activity log, and its answers to come.
type Taken = (LogIndex, Vec<Pending>);

struct Downstream {
    node: Arc<Node>,
    peer: Peer,
    address: SocketAddr,
    connection: Arc<Connection>,
    writer: Mutex<LinkWriter>,
    /// The size of its ledger, as it last said.
    size: AtomicU64,
    introduced: Notify,
}

/// Why a link gets no slot. The peer is told.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("a node cannot follow itself, or another with its key")]
    OwnKey,
    #[error("the follower's key is not on the allow-list")]
    NotAllowed,
    #[error("{}", .0.message)]
    Listener(listener::Refusal),
    #[error(transparent)]
    Backbone(#[from] FollowerRefusal),
    #[error("the node has as many followers as it takes")]
    Full,
}

/// The slots that links take, once their keys are proved.
pub(super) struct LinkSlots {
    followers: Slots<IpAddr>,
    reserved: Slots<NodeKey>,
}

impl LinkSlots {
    pub(super) fn new(limits: &Limits) -> LinkSlots {
        let reserved = Slots::new(RESERVED_SLOTS, WhenFull::DropOldest);
        LinkSlots { followers: Slots::new(limits.links, WhenFull::EvenOut), reserved }
    }

    /// Moves a known node's link to a reserved slot, and gives a follower a slot as such.
    fn assign(
        &self,
        node: &Node,
        (key, address): (NodeKey, SocketAddr),
        (permit, first): (&mut ConnectionPermit, &Message),
    ) -> Result<Option<Slot>, Refusal> {
        let Limits { allow_keys, known_followers, .. } = &node.limits;
        if key == node.key {
            return Err(Refusal::OwnKey);
        }
        if is_known(node, key) {
            permit.slot = self.reserved.take(key).expect("the oldest makes way");
        } else if !allow_keys.is_empty() {
            return Err(Refusal::NotAllowed);
        } else if permit.is_spare {
            return Err(Refusal::Listener(permit.refusal()));
        }
        if node.is_member(key)
            || known_followers.contains(&key)
            || matches!(first, Message::Call(_))
        {
            return Ok(None);
        }
        node.backbone.get().and_then(|backbone| backbone.refusal(key)).map_or(Ok(()), Err)?;
        self.followers.take(budget::holder(address.ip())).map(Some).ok_or(Refusal::Full)
    }
}

/// Whether `key` is a super peer's, or one that the operator has named.
fn is_known(node: &Node, key: NodeKey) -> bool {
    let Limits { allow_keys, known_followers, .. } = &node.limits;
    node.is_member(key) || allow_keys.contains(&key) || known_followers.contains(&key)
}

/// Serves a link until it ends.
pub(super) async fn serve(
    node: Arc<Node>,
    us: Identity,
    arrival: LinkArrival,
    slots: Arc<LinkSlots>,
) {
    let LinkArrival { stream, address, mut permit } = arrival;
    let Ok(stream) = tokio::net::TcpStream::from_std(stream) else { return };
    let mut connection = Connection::new(node.budgets.of(address.ip()));
    let greet = async {
        budget::pace().await;
        let mut link = Link::accept(stream, &us).await?;
        link.reader.receive().await.map(|first| (link, first))
    };
    let greeting = timeout(HANDSHAKE_TIME, connection.timed(greet));
    let (mut link, first) = match permit.keep(connection.scope(greeting)).await {
        Some(Ok(Ok(greeted))) => greeted,
        Some(Ok(Err(error))) => return tracing::debug!("no link with {address}: {error}"),
        _ => return,
    };
    let slot = match slots.assign(&node, (link.peer.key, address), (&mut permit, &first)) {
        Ok(slot) => slot,
        Err(refusal) => {
            tracing::debug!("no link with {address}: {refusal}");
            let goodbye = Message::Goodbye(refusal.to_string());
            let _a_courtesy = timeout(HEARTBEAT_EVERY, link.writer.send(&goodbye)).await;
            return;
        }
    };
    if is_known(&node, link.peer.key) {
        connection = Connection::new(node.budgets.of_known_node());
    }
    let serving = async {
        match (first, node.backbone.get().cloned()) {
            (Message::Call(call), Some(backbone)) => {
                connection.timed(backbone.answer(link, address, call)).await;
            }
            (first, _) => {
                serve_follower(node.clone(), (link, connection.clone()), address, first).await
            }
        }
    };
    let lost = async {
        slot.as_ref()?.lost().await;
        Some(())
    };
    tokio::select! { _ = permit.keep(connection.scope(serving)) => {}, Some(()) = lost => {} }
}

async fn serve_follower(
    node: Arc<Node>,
    (link, connection): (Link, Arc<Connection>),
    address: SocketAddr,
    first: Message,
) {
    let Link { peer, reader, writer } = link;
    let link = Downstream {
        connection,
        node,
        peer,
        address,
        writer: Mutex::new(writer),
        size: AtomicU64::new(0),
        introduced: Notify::new(),
    };
    let Err(cause) = link.run(reader, first).await;
    tracing::info!("the link with follower {address} has ended: {cause}");
    if !matches!(cause, LinkFailure::Link(_)) {
        let _a_courtesy =
            timeout(HEARTBEAT_EVERY, link.send(&Message::Goodbye(cause.to_string()))).await;
    }
}

impl Downstream {
    async fn run(&self, reader: LinkReader, first: Message) -> Endless {
        let _presence = self.node.peers.enter(self.peer, Direction::Downstream);
        tracing::info!("node {} follows from {}", self.node.name(self.peer.key), self.address);
        let (taken, to_answer) = mpsc::channel(MAX_UNANSWERED);
        let (subscribe, subscribed) = oneshot::channel();
        tokio::select! {
            end = self.connection.timed(self.listen((reader, first), taken, subscribe)) => end,
            end = self.answer(to_answer) => end,
            end = self.feed(subscribed) => end,
            end = self.heartbeat() => end,
        }
    }

    async fn send(&self, message: &Message) -> Result<(), LinkError> {
        self.writer.lock().await.send(message).await
    }

    async fn listen(
        &self,
        (mut reader, mut message): (LinkReader, Message),
        taken: mpsc::Sender<Taken>,
        subscribe: oneshot::Sender<(LogIndex, u32)>,
    ) -> Endless {
        let (mut heartbeats, mut subscribe) = (Heartbeats::default(), Some(subscribe));
        let mut sender = self.node.sender(Source::Follower);
        if self.node.is_member(self.peer.key) {
            sender = sender.of_super_peer(Connection::new(self.node.budgets.of(self.address.ip())));
        }
        loop {
            let mut subscribe_from = |start| {
                let sent = subscribe.take().and_then(|feed| feed.send(start).ok());
                sent.ok_or_else(|| LinkFailure::peer("a link subscribes only once"))
            };
            match message {
                Message::Heartbeat(heartbeat) => {
                    self.size.store(heartbeat.ledger.map_or(0, |ledger| ledger.size.0), Relaxed);
                    self.introduced.notify_one();
                    heartbeats.hear(&self.node, self.peer, &heartbeat).await?;
                }
                Message::Subscribe(from) => subscribe_from((from, 0))?,
                Message::SubscribeTerms(from, changes) => subscribe_from((from, changes))?,
                Message::Forward { stamp, transactions } => {
                    let room = taken.reserve().await.map_err(|_| LinkError::Closed)?;
                    room.send(self.take(&mut sender, stamp, transactions).await?);
                    sender.end_batch().await;
                }
                _ => return Err(LinkFailure::peer("a follower sent an upstream's message")),
            }
            let next = timeout(self.node.limits.idle, reader.receive()).await;
            message = next.map_err(|_| LinkFailure::peer("the link was idle for too long"))??;
        }
    }

    async fn take(
        &self,
        sender: &mut Sender,
        stamp: Box<Stamp>,
        transactions: Vec<Vec<u8>>,
    ) -> Result<Taken, LinkFailure> {
        let (node, peer) = (&self.node, self.peer.key);
        if transactions.is_empty() || !transactions.iter().all(|bytes| Submissions::takes(bytes)) {
            return Err(LinkFailure::peer(
                "a forwarded batch is empty, or has an oversize payment",
            ));
        }
        if node.relay().is_some_and(|it| it.is_on_detour.load(SeqCst)) && node.is_member(peer) {
            return Err(LinkFailure::peer("this super peer has no link of its own to the mint"));
        }
        let txids: Vec<_> = transactions.iter().map(|bytes| submission_id(bytes)).collect();
        if !stamp.forwards(&txids, [peer, node.key], node.ledger.chain().id()) {
            return Err(LinkFailure::peer(
                "a forwarded batch is not the one that its sender logged",
            ));
        }
        let record = node.log(Action::Received { peer, txids, stamp }).await?;
        let mut pending = Vec::new();
        for batch in Submissions::pack(transactions) {
            node.take_all(sender, batch, &mut pending).await?;
        }
        Ok((record, pending))
    }

    async fn answer(&self, mut taken: mpsc::Receiver<Taken>) -> Endless {
        loop {
            let (record, pending) = taken.recv().await.ok_or(LinkError::Closed)?;
            let (activity, runs) =
                tokio::try_join!(self.node.cover(record), self.receipts(pending))?;
            self.send(&Message::Answer { activity: activity.into(), runs }).await?;
        }
    }

    async fn receipts(&self, pending: Vec<Pending>) -> Result<Vec<ReceiptRun>, LinkFailure> {
        let (ledger, mut answers) = (&self.node.ledger, None::<Answers>);
        for pending in pending {
            let more = pending.accepted(ledger).await?.0;
            match &mut answers {
                Some(answers) => answers.indexes.extend(more.indexes),
                None => answers = Some(more),
            }
        }
        Ok(answers.map_or(Ok(Vec::new()), |answers| answers.receipts(ledger))?)
    }

    async fn feed(&self, subscribed: oneshot::Receiver<(LogIndex, u32)>) -> Endless {
        let (from, changes) = subscribed.await.map_err(|_| LinkError::Closed)?;
        let ledger = &self.node.ledger;
        let (mut feed, history) = (Feed::new(ledger, from, changes as usize), ledger.marks().held);
        if !ledger.is_backbone() {
            ledger.reach(from).await?;
            self.send(&Message::Feed(feed.opening(ledger)?)).await?;
        }
        loop {
            feed.wait(ledger).await?;
            // News is bounded by the followers' slots, and never waits. History is charged for, as any read is.
            let lag = feed.lag(ledger);
            let is_news = lag <= NEAR_ENTRIES.min(ledger.marks().held.0.saturating_sub(history.0));
            let len =
                if is_news && !self.connection.has_room() { SMALL_LEN / 4 } else { PIECE_LEN };
            let read = move |node: &Node| {
                let mut feed = feed;
                feed.piece(&node.ledger, len).map(|piece| (feed, piece))
            };
            let piece;
            (feed, piece) = if is_news { read(&self.node) } else { self.node.bulky(read).await }?;
            self.send(&Message::Feed(piece)).await?;
        }
    }

    /// The first heartbeat answers the follower's, so that it can prove the follower's history.
    async fn heartbeat(&self) -> Endless {
        self.introduced.notified().await;
        loop {
            let theirs = LogIndex(self.size.load(Relaxed));
            self.send(&Message::Heartbeat(self.node.heartbeat(Some(theirs))?)).await?;
            tokio::time::sleep(HEARTBEAT_EVERY).await;
        }
    }
}
