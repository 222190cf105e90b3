//! Serving one node that follows this one: the ledger and receipts down, payments up.
//!
//! The ledger is read from the log at the follower's own pace, so a slow one
//! costs a piece of memory and holds nobody up.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use coopmint_engine::submission_id;
use coopmint_protocol::frame::Cause;
use coopmint_protocol::{LogIndex, ReceiptRun};
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::peers::Direction;
use super::{Break, Endless, HANDSHAKE_TIME, PULSE_EVERY, Pulses};
use crate::Node;
use crate::activity::{Deed, Stamp};
use crate::door::{self, Refusal, Seat};
use crate::link::{Identity, Link, LinkError, LinkReader, LinkWriter, Message, Peer};
use crate::node::{Pending, Source};
use crate::submissions::Submissions;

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

/// Serves a link until it ends. Without a `seat` among the links, it is turned away.
pub(super) async fn serve(node: Arc<Node>, us: Identity, arrival: Arrival, seat: Option<Seat>) {
    let Arrival { stream, address, seat: _connection } = arrival;
    let Ok(stream) = tokio::net::TcpStream::from_std(stream) else { return };
    if seat.is_none() {
        let full = Refusal::new(Cause::FULL, "the node has as many followers as it takes");
        return door::turn_away(&stream, &full.goodbye());
    }
    let Link { peer, reader, writer } =
        match timeout(HANDSHAKE_TIME, Link::accept(stream, &us)).await {
            Ok(Ok(link)) => link,
            Ok(Err(error)) => return tracing::debug!("no link with {address}: {error}"),
            Err(_) => return,
        };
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
    let Err(cause) = link.run(reader).await;
    tracing::info!("the link with follower {address} has ended: {cause}");
    if !matches!(cause, Break::Link(_)) {
        let _a_courtesy =
            timeout(PULSE_EVERY, link.send(&Message::Goodbye(cause.to_string()))).await;
    }
}

impl Downstream {
    async fn run(&self, reader: LinkReader) -> Endless {
        let allowed = &self.node.limits.allow_keys;
        if !allowed.is_empty() && !allowed.contains(&self.peer.key) {
            return Err(Break::peer("the follower's key is not on the allow-list"));
        }
        if self.peer.key == self.node.key {
            return Err(Break::peer("a node cannot follow itself, or another with its key"));
        }
        let _presence = self.node.peers.enter(self.peer, Direction::Downstream);
        tracing::info!("node {} follows from {}", self.node.name(self.peer.key), self.address);
        let (taken, to_answer) = mpsc::channel(MAX_UNANSWERED);
        let (subscribe, subscribed) = oneshot::channel();
        tokio::select! {
            end = self.listen(reader, taken, subscribe) => end,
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
        mut reader: LinkReader,
        taken: mpsc::Sender<Taken>,
        subscribe: oneshot::Sender<LogIndex>,
    ) -> Endless {
        let (mut pulses, mut subscribe) = (Pulses::default(), Some(subscribe));
        loop {
            let message = timeout(self.node.limits.idle, reader.receive()).await;
            match message.map_err(|_| Break::peer("the link was idle for too long"))?? {
                Message::Pulse(pulse) => {
                    self.size.store(pulse.ledger.map_or(0, |ledger| ledger.size.0), Relaxed);
                    self.introduced.notify_one();
                    pulses.hear(&self.node, self.peer, &pulse).await?;
                }
                Message::Subscribe(from) => {
                    let sent = subscribe.take().and_then(|feed| feed.send(from).ok());
                    sent.ok_or_else(|| Break::peer("a link subscribes only once"))?;
                }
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
            if self.node.limits.allow_keys.is_empty() {
                let rejections = runs.iter().map(crate::node::rejections).sum();
                let now = Instant::now();
                *self.resume.lock() = self.node.throttle.charge(self.address.ip(), rejections, now);
            }
            self.send(&Message::Answer { activity: activity.into(), runs }).await?;
        }
    }

    async fn receipts(&self, pending: Vec<Pending>) -> Result<Vec<ReceiptRun>, Break> {
        let mut answers = Vec::new();
        for pending in pending {
            answers.extend(self.node.settle(pending).await?);
        }
        Ok(self.node.receipts(&answers).collect::<Result<_, _>>()?)
    }

    async fn feed(&self, subscribed: oneshot::Receiver<LogIndex>) -> Endless {
        let mut next = subscribed.await.map_err(|_| LinkError::Closed)?;
        let (ledger, mut opening) = (&self.node.ledger, Vec::new());
        ledger.reach(next).await?;
        ledger.feed_checkpoint(next, &mut opening)?;
        self.send(&Message::Feed(opening)).await?;
        loop {
            ledger.reach(next.next()).await?;
            let read = move |node: &Node| {
                let mut piece = Vec::new();
                node.ledger.feed(next, PIECE_LEN, &mut piece).map(|next| (next, piece))
            };
            let is_near = ledger.size().0 - next.0 <= NEAR_ENTRIES;
            let (end, piece) =
                if is_near { read(&self.node) } else { self.node.blocking(read).await }?;
            self.send(&Message::Feed(piece)).await?;
            next = end;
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
