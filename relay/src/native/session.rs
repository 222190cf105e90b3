//! One client's connection: payments in, receipts out, in the same order.
//!
//! Reading and writing run side by side with a bounded queue between them, so
//! a client that stops reading is soon no longer read from. However a connection
//! ends, every payment taken before that point is answered first.

use std::net::{Shutdown, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use coopmint_protocol::frame::{Cause, Frame, Welcome};
use coopmint_protocol::{DecodeError, Level, LogIndex};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::inbox::Inbox;
use super::outbox::{Outbox, Outgoing};
use super::transport::Socket;
use crate::Node;
use crate::admission::Sender;
use crate::budget::Connection;
use crate::listener::Refusal;
use crate::submissions::{Source, Submissions};

/// Batches that are ordered but whose receipts are not written yet.
const MAX_UNANSWERED: usize = 128;
/// A backbone takes longer to answer, so more must be under way for the same rate.
const MAX_UNANSWERED_ON_BACKBONE: usize = 2048;
/// What one of them takes in memory, besides its answers.
const PENDING_LEN: usize = 256;
/// Closing on unread bytes would reset the connection, and could cost the client its receipts.
const LINGER: Duration = Duration::from_secs(1);

/// Why reading ends.
enum End {
    Closed,
    Refused(Refusal),
}

impl End {
    fn refused(cause: Cause, message: impl ToString) -> End {
        End::Refused(Refusal::new(cause, message))
    }

    fn stopping() -> End {
        End::refused(Cause::STOPPING, "the node is stopping")
    }
}

impl From<DecodeError> for End {
    fn from(error: DecodeError) -> End {
        End::refused(Cause::BAD_FRAME, error)
    }
}

struct Session<'a> {
    node: &'a Node,
    core: usize,
    socket: Socket,
    connection: &'a Arc<Connection>,
    hello_deadline: Instant,
}

pub(super) async fn run(
    node: &Node,
    (connection, core): (&Arc<Connection>, usize),
    (socket, peer): (Socket, SocketAddr),
    hello_deadline: Instant,
) {
    let session = Session { node, core, socket, connection, hello_deadline };
    let room = if node.ledger.is_backbone() { MAX_UNANSWERED_ON_BACKBONE } else { MAX_UNANSWERED };
    let (outgoing, to_write) = mpsc::channel(room);
    let outbox = Outbox::new(node, &session.socket, connection);
    let reading = async {
        let Err(end) = session.read(&outgoing).await;
        if let End::Refused(refusal) = end {
            tracing::debug!("closing the connection of {peer}: {}", refusal.message);
            let _writing_has_failed = outgoing.send(Outgoing::Goodbye(refusal.into())).await;
        }
        drop(outgoing);
        while session.socket.read(Vec::with_capacity(4096)).await.is_ok() {}
    };
    let (mut reading, mut writing) = (pin!(reading), pin!(outbox.run(to_write)));
    tokio::select! {
        () = &mut reading => drop(writing.await),
        written = &mut writing => if written.is_ok() {
            session.socket.shutdown(Shutdown::Write);
            tokio::select! { () = reading => {}, () = sleep(LINGER) => {} }
        },
    }
}

impl Session<'_> {
    async fn read(
        &self,
        outgoing: &mpsc::Sender<Outgoing>,
    ) -> Result<std::convert::Infallible, End> {
        let mut inbox = Inbox::new(self.connection.clone());
        let mut stopping = pin!(self.node.stopping());
        let level = self.greet(&mut inbox, &mut stopping).await?;
        let welcome = Outgoing::Welcome(self.welcome().await?.into(), level);
        outgoing.send(welcome).await.map_err(|_| End::Closed)?;
        let mut sender = Sender::new(self.connection.clone(), self.core, Source::Client);
        let mut deadline = Instant::now() + self.node.limits.idle;
        loop {
            let mut batch = Submissions::default();
            let gathered = gather(&mut inbox, &mut batch);
            if batch.is_empty() {
                gathered?;
                self.fill(&mut inbox, deadline, &mut stopping).await?;
                continue;
            }
            while !batch.is_empty() {
                let room = outgoing.reserve().await.map_err(|_| End::Closed)?;
                let len = batch.len();
                // Boxed, so that a connection which waits for bytes does not carry it.
                let pending = Box::pin(self.node.take(&mut sender, &mut batch)).await;
                let hold =
                    self.connection.hold(PENDING_LEN + (len - batch.len()) * size_of::<LogIndex>());
                room.send(Outgoing::Answers((pending.map_err(|_| End::stopping())?, hold).into()));
            }
            gathered?;
            deadline = Instant::now() + self.node.limits.idle;
        }
    }

    async fn greet(&self, inbox: &mut Inbox, stopping: &mut impl Signal) -> Result<Level, End> {
        let ours = self.node.ledger.chain();
        loop {
            return match inbox.next()? {
                None => {
                    self.fill(inbox, self.hello_deadline, stopping).await?;
                    continue;
                }
                Some(Frame::Hello { chain_id: Some(id), .. }) if id != ours.id() => {
                    let (name, ours) = (&ours.rules().name, ours.id());
                    let message = format!("wrong chain: this node is on {name} ({ours}), not {id}");
                    Err(End::refused(Cause::WRONG_CHAIN, message))
                }
                Some(Frame::Hello { level, .. }) => Ok(level),
                Some(_) => Err(End::refused(Cause::BAD_FRAME, "the first frame must be a hello")),
            };
        }
    }

    /// A new relay learns who the mint is from the ledger's first entry.
    async fn welcome(&self) -> Result<Welcome, End> {
        let ledger = &self.node.ledger;
        let _or_not = timeout_at(self.hello_deadline, ledger.reach(LogIndex(1))).await;
        let not_ready =
            || End::refused(Cause::NOT_READY, "this relay has not reached its mint yet");
        let mint = ledger.mint().ok_or_else(not_ready)?;
        Ok(Welcome { chain_id: ledger.chain().id(), node: self.node.key, mint })
    }

    async fn fill(
        &self,
        inbox: &mut Inbox,
        deadline: Instant,
        stopping: &mut impl Signal,
    ) -> Result<(), End> {
        tokio::select! {
            biased;
            () = stopping => Err(End::stopping()),
            read = inbox.fill(&self.socket) => read.map_err(|_| End::Closed),
            () = sleep_until(deadline) => {
                Err(End::refused(Cause::IDLE, "the connection was idle for too long"))
            }
        }
    }
}

/// The node's request to stop, awaited again and again.
trait Signal: Future<Output = ()> + Unpin {}
impl<F: Future<Output = ()> + Unpin> Signal for F {}

/// Moves whole submissions into `batch`. Those before a bad frame are still good.
fn gather(inbox: &mut Inbox, batch: &mut Submissions) -> Result<(), End> {
    while !batch.is_full() {
        match inbox.next()? {
            Some(Frame::Submit(transaction)) => batch.push(transaction),
            Some(_) => return Err(End::refused(Cause::BAD_FRAME, "the frame is not a submission")),
            None => break,
        }
    }
    Ok(())
}
