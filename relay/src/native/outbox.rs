//! The writing side of a client's connection: its receipts, in the order of its payments.
//!
//! On a backbone, a client that asks for accepted receipts gets the final ones as well. Those
//! take longer, so they are written by a loop of their own, between the frames of the first.

use std::cell::Cell;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use coopmint_engine::Error;
use coopmint_protocol::frame::{Backing, Cause, Frame, Welcome};
use coopmint_protocol::{Level, LogIndex, ReceiptRun};
use futures_util::FutureExt;
use tokio::sync::{Mutex, mpsc};

use super::transport::Socket;
use crate::Node;
use crate::budget::{self, Connection, Hold};
use crate::listener::Refusal;
use crate::pending::{Finals, Pending, receipts};

const WRITE_LEN: usize = 64 << 10;

/// A queue makes room for 32 of these at once, so they are kept small.
pub(super) enum Outgoing {
    Welcome(Box<Welcome>, Level),
    Answers(Box<(Pending, Hold)>),
    Goodbye(Box<Refusal>),
}

/// Why writing ends before all is written.
enum Halt {
    Io(io::Error),
    Refused(Refusal),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Halt {
        Halt::Io(error)
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        match error {
            Error::Stopped => Halt::Refused(Refusal::new(Cause::STOPPING, "the node has stopped")),
            Error::SetAside => Halt::Refused(Refusal::new(Cause::SET_ASIDE, error)),
            error => {
                tracing::error!("cannot read a receipt: {error}");
                Halt::Io(io::Error::other(error))
            }
        }
    }
}

pub(super) struct Outbox<'a> {
    node: &'a Node,
    socket: Mutex<&'a Socket>,
    /// The roster changes that the client has been sent.
    changes: Cell<usize>,
    connection: &'a Arc<Connection>,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(
        node: &'a Node,
        socket: &'a Socket,
        connection: &'a Arc<Connection>,
    ) -> Outbox<'a> {
        Outbox { node, socket: Mutex::new(socket), changes: Cell::new(0), connection }
    }

    pub(super) async fn run(&self, outgoing: mpsc::Receiver<Outgoing>) -> io::Result<()> {
        let (later, finals) = mpsc::channel(outgoing.max_capacity());
        let first = async {
            let mut out = Vec::new();
            let refusal = match self.first_answers(outgoing, later, &mut out).await {
                Err(Halt::Refused(refusal)) => Some(refusal),
                ended => ended.map(|()| None)?,
            };
            Ok(self.flush(&mut out).await.map(|()| refusal)?)
        };
        let refusal = match tokio::try_join!(first, self.final_answers(finals)) {
            Ok((refusal, ())) => refusal,
            Err(Halt::Refused(refusal)) => Some(refusal),
            Err(Halt::Io(error)) => return Err(error),
        };
        self.flush(&mut refusal.map(|refusal| refusal.goodbye()).unwrap_or_default()).await
    }

    async fn first_answers(
        &self,
        mut outgoing: mpsc::Receiver<Outgoing>,
        later: mpsc::Sender<Box<Finals>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Halt> {
        let mut level = Level::Final;
        while let Some(next) = self.flush_before(out, outgoing.recv()).await? {
            match next {
                Outgoing::Welcome(welcome, asked) => {
                    level = if self.node.ledger.is_backbone() { asked } else { Level::Final };
                    self.welcome(*welcome, out);
                    Box::pin(self.tell_of_rosters(out)).await?;
                }
                Outgoing::Answers(answers) => {
                    let (pending, _hold) = *answers;
                    // Boxed, so that a connection with nothing to answer does not carry it.
                    if let Some(finals) = Box::pin(self.answer(pending, level, out)).await? {
                        let _it_outlives_this = self.flush_before(out, later.send(finals)).await?;
                    }
                }
                Outgoing::Goodbye(refusal) => return Err(Halt::Refused(*refusal)),
            }
        }
        Ok(())
    }

    /// Writes the receipts of `pending` at `level`. Returns the final ones, if they are to follow.
    async fn answer(
        &self,
        pending: Pending,
        level: Level,
        out: &mut Vec<u8>,
    ) -> Result<Option<Box<Finals>>, Halt> {
        let ledger = &self.node.ledger;
        if level == Level::Final {
            let answers = self.await_node(out, pending.settled(ledger)).await??;
            return self.write_final(&answers, Frame::Receipts, out).await.map(|()| None);
        }
        let (answers, finals) = self.await_node(out, pending.accepted(ledger)).await??;
        for run in answers.receipts(ledger)? {
            self.write_run(run, Frame::Receipts, out).await?;
        }
        Ok(finals.map(Box::new))
    }

    async fn final_answers(&self, mut waiting: mpsc::Receiver<Box<Finals>>) -> Result<(), Halt> {
        let out = &mut Vec::new();
        while let Some(finals) = self.flush_before(out, waiting.recv()).await? {
            let answer = async {
                let answers = self.await_node(out, finals.wait()).await??;
                self.write_final(&answers, Frame::Finals, out).await
            };
            Box::pin(answer).await?;
        }
        Ok(self.flush(out).await?)
    }

    fn welcome(&self, welcome: Welcome, out: &mut Vec<u8>) {
        let Some(lineage) = self.node.ledger.lineage() else {
            return Frame::Welcome(welcome.into()).encode(out);
        };
        let founders = lineage.trust.rosters()[0].clone();
        Backing { founders, changes: lineage.changes.len() as u32 }.encode(welcome, out);
    }

    /// A chain may have any number of changes, so they go a write at a time, within the budget.
    async fn tell_of_rosters(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let Some(lineage) = self.node.ledger.lineage() else { return Ok(()) };
        while let Some(change) = lineage.changes.get(self.changes.get()) {
            self.changes.set(self.changes.get() + 1);
            Frame::RosterChange(&change.encode()).encode(out);
            if out.len() >= WRITE_LEN {
                self.flush(out).await?;
                budget::pace().await;
            }
        }
        Ok(())
    }

    async fn write_final(
        &self,
        answers: &[LogIndex],
        frame: Framing,
        out: &mut Vec<u8>,
    ) -> Result<(), Halt> {
        for run in receipts(&self.node.ledger, answers, Level::Final) {
            self.write_run(run?, frame, out).await?;
        }
        Ok(())
    }

    async fn write_run(
        &self,
        run: ReceiptRun,
        frame: Framing,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        self.tell_of_rosters(out).await?;
        frame(run.into()).encode(out);
        if out.len() >= WRITE_LEN { self.flush(out).await } else { Ok(()) }
    }

    async fn flush(&self, out: &mut Vec<u8>) -> io::Result<()> {
        if out.is_empty() {
            return Ok(());
        }
        let _hold = self.connection.hold(out.capacity());
        Box::pin(async { self.socket.lock().await.write(std::mem::take(out)).await }).await
    }

    /// Awaits answers, and first sends `out` if that means waiting. The wait is not the client's doing.
    async fn await_node<T>(
        &self,
        out: &mut Vec<u8>,
        next: impl Future<Output = T>,
    ) -> io::Result<T> {
        let mut next = pin!(next);
        if let Some(ready) = next.as_mut().now_or_never() {
            return Ok(ready);
        }
        self.flush(out).await?;
        Ok(self.connection.excused(next).await)
    }

    /// Awaits `next`, but first sends `out` if that means waiting. Ready answers share a write.
    async fn flush_before<T>(
        &self,
        out: &mut Vec<u8>,
        next: impl Future<Output = T>,
    ) -> io::Result<T> {
        let mut next = pin!(next);
        if !out.is_empty() {
            if let Some(ready) = next.as_mut().now_or_never() {
                return Ok(ready);
            }
            self.flush(out).await?;
        }
        Ok(next.await)
    }
}

type Framing = fn(Box<ReceiptRun>) -> Frame<'static>;
