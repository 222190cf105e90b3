//! Serving one node that follows this one: the ledger and receipts down, payments up.
//!
//! The ledger is read from the log at the follower's own pace, so a slow one
//! costs a piece of memory and holds nobody up.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use coopmint_engine::{Feed, submission_id};
use coopmint_protocol::frame::Cause;
use coopmint_protocol::{LogIndex, ReceiptRun};
use tokio::sync::{Mutex, Notify, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::peers::Direction;
use super::{Break, Endless, HANDSHAKE_TIME, PULSE_EVERY, Pulses};
use crate::Node;
use crate::activity::{Deed, Stamp};
use crate::door::{self, Refusal, Seat};
use crate::link::{Identity, Link, LinkError, LinkReader, LinkWriter, Message, Peer};
use crate::node::Source;
use crate::pending::{Answers, Pending};
use crate::submissions::Submissions;

const FULL: &str = "the node has as many followers as it takes";
const PIECE_LEN: usize = 256 << 10;
/// This near the end, the log is in memory and may be read without leaving the runtime.
const NEAR_ENTRIES: u64 = 4096;
/// Forwarded batches that are taken but not answered yet.
const MAX_UNANSWERED: usize = 256;

/// A connection to the native listener that has asked for a link.
pub(crate) struct Arrival {
    pub(crate) stream: TcpStream,
    pub(crate) address: SocketAddr,
    pub(crate) seat: Seat,
}

/// A forwarded batch: its record in the activity log, and its answers to come.
type Taken = (LogIndex, Vec<Pending>);

struct Downstream {
    node: Arc<Node>,
    peer: Peer,
    address: SocketAddr,
    lane: usize,
    writer: Mutex<LinkWriter>,
    /// The size of its ledger, as it last said.
    size: AtomicU64,
    introduced: Notify,
    /// Set by rejections: nothing is read before then.
    resume: parking_lot::Mutex<Instant>,
}

/// Serves a link until it ends. Only a super peer's needs none of the `seats`.
pub(super) async fn serve(node: Arc<Node>, us: Identity, arrival: Arrival, seats: Arc<Semaphore>) {
    let Arrival { stream, address, seat: _connection } = arrival;
    let Ok(stream) = tokio::net::TcpStream::from_std(stream) else { return };
    let mut seat = seats.try_acquire_owned().ok();
    if seat.is_none() && !node.ledger.is_backbone() {
        return door::turn_away(&stream, &Refusal::new(Cause::FULL, FULL).goodbye());
    }
    let greet = async {
        let mut link = Link::accept(stream, &us).await?;
        link.reader.receive().await.map(|first| (link, first))
    };
    let (mut link, first) = match timeout(HANDSHAKE_TIME, greet).await {
        Ok(Ok(greeted)) => greeted,
        Ok(Err(error)) => return tracing::debug!("no link with {address}: {error}"),
        Err(_) => return,
    };
    let (key, allowed, backbone) = (link.peer.key, &node.limits.allow_keys, node.backbone.get());
    let refusal = if key == node.key {
        Some("a node cannot follow itself, or another with its key".into())
    } else if node.is_member(key) {
        seat = None;
        None
    } else if seat.is_none() {
        Some(FULL.into())
    } else if !allowed.is_empty() && !allowed.contains(&key) {
        Some("the follower's key is not on the allow-list".into())
    } else {
        backbone.filter(|_| !matches!(first, Message::Call(_))).and_then(|it| it.refusal(key))
    };
    match (refusal, first, backbone) {
        (Some(refusal), ..) => {
            tracing::info!("the link with follower {address} has ended: {refusal}");
            let _a_courtesy =
                timeout(PULSE_EVERY, link.writer.send(&Message::Goodbye(refusal))).await;
        }
        (None, Message::Call(call), Some(backbone)) => {
            backbone.clone().answer(link, address, call).await
        }
        (None, first, _) => lead_on(node, link, address, first).await,
    }
    drop(seat);
}

async fn lead_on(node: Arc<Node>, link: Link, address: SocketAddr, first: Message) {
    let Link { peer, reader, writer } = link;
    let link = Downstream {
        lane: node.next_lane(),
        node,
        peer,
        address,
        writer: Mutex::new(writer),
        size: AtomicU64::new(0),
        introduced: Notify::new(),
        resume: parking_lot::Mutex::new(Instant::now()),
    };
    let Err(cause) = link.run(reader, first).await;
    tracing::info!("the link with follower {address} has ended: {cause}");
    if !matches!(cause, Break::Link(_)) {
        let _a_courtesy =
            timeout(PULSE_EVERY, link.send(&Message::Goodbye(cause.to_string()))).await;
    }
}

impl Downstream {
    async fn run(&self, reader: LinkReader, first: Message) -> Endless {
        let _presence = self.node.peers.enter(self.peer, Direction::Downstream);
        tracing::info!("node {} follows from {}", self.node.name(self.peer.key), self.address);
        let (taken, to_answer) = mpsc::channel(MAX_UNANSWERED);
        let (subscribe, subscribed) = oneshot::channel();
        tokio::select! {
            end = self.listen((reader, first), taken, subscribe) => end,
            end = self.answer(to_answer) => end,
            end = self.feed(subscribed) => end,
            end = self.pulse() => end,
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
        let (mut pulses, mut subscribe) = (Pulses::default(), Some(subscribe));
        loop {
            let mut subscribe_from = |start| {
                let sent = subscribe.take().and_then(|feed| feed.send(start).ok());
                sent.ok_or_else(|| Break::peer("a link subscribes only once"))
            };
            match message {
                Message::Pulse(pulse) => {
                    self.size.store(pulse.ledger.map_or(0, |ledger| ledger.size.0), Relaxed);
                    self.introduced.notify_one();
                    pulses.hear(&self.node, self.peer, &pulse).await?;
                }
                Message::Subscribe(from) => subscribe_from((from, 0))?,
                Message::SubscribeTerms(from, changes) => subscribe_from((from, changes))?,
                Message::Forward { stamp, transactions } => {
                    let room = taken.reserve().await.map_err(|_| LinkError::Closed)?;
                    room.send(self.take(stamp, transactions).await?);
                    let resume = *self.resume.lock();
                    if resume > Instant::now() {
                        sleep_until(resume).await;
                    }
                }
                _ => return Err(Break::peer("a follower sent an upstream's message")),
            }
            let next = timeout(self.node.limits.idle, reader.receive()).await;
            message = next.map_err(|_| Break::peer("the link was idle for too long"))??;
        }
    }

    async fn take(&self, stamp: Box<Stamp>, transactions: Vec<Vec<u8>>) -> Result<Taken, Break> {
        let (node, peer) = (&self.node, self.peer.key);
        if transactions.is_empty() || !transactions.iter().all(|bytes| Submissions::takes(bytes)) {
            return Err(Break::peer("a forwarded batch is empty, or has an oversize payment"));
        }
        let txids: Vec<_> = transactions.iter().map(|bytes| submission_id(bytes)).collect();
        if !stamp.forwards(&txids, [peer, node.key], node.ledger.chain().id()) {
            return Err(Break::peer("a forwarded batch is not the one that its sender logged"));
        }
        let record = node.log(Deed::Received { peer, txids, stamp }).await?;
        let mut pending = Vec::new();
        for batch in Submissions::pack(transactions) {
            pending.push(node.take(self.lane, batch, Source::Follower).await?);
        }
        Ok((record, pending))
    }

    async fn answer(&self, mut taken: mpsc::Receiver<Taken>) -> Endless {
        loop {
            let (record, pending) = taken.recv().await.ok_or(LinkError::Closed)?;
            let (activity, runs) =
                tokio::try_join!(self.node.cover(record), self.receipts(pending))?;
            // A follower that the operator has named speaks for many clients, and meters them itself.
            if self.node.limits.allow_keys.is_empty() && !self.node.is_member(self.peer.key) {
                let rejections = runs.iter().map(crate::node::rejections).sum();
                let now = Instant::now();
                *self.resume.lock() = self.node.throttle.charge(self.address.ip(), rejections, now);
            }
            self.send(&Message::Answer { activity: activity.into(), runs }).await?;
        }
    }

    async fn receipts(&self, pending: Vec<Pending>) -> Result<Vec<ReceiptRun>, Break> {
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
        let mut feed = Feed::new(ledger, from, changes as usize);
        if !ledger.is_backbone() {
            ledger.reach(from).await?;
            self.send(&Message::Feed(feed.opening(ledger)?)).await?;
        }
        loop {
            feed.wait(ledger).await?;
            let is_near = feed.lag(ledger) <= NEAR_ENTRIES;
            let read = move |node: &Node| {
                let mut feed = feed;
                feed.piece(&node.ledger, PIECE_LEN).map(|piece| (feed, piece))
            };
            let piece;
            (feed, piece) =
                if is_near { read(&self.node) } else { self.node.blocking(read).await }?;
            self.send(&Message::Feed(piece)).await?;
        }
    }

    /// The first pulse answers the follower's, so that it can prove the follower's history.
    async fn pulse(&self) -> Endless {
        self.introduced.notified().await;
        loop {
            let theirs = LogIndex(self.size.load(Relaxed));
            self.send(&Message::Pulse(self.node.pulse(Some(theirs))?)).await?;
            tokio::time::sleep(PULSE_EVERY).await;
        }
    }
}
