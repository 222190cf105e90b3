//! The primary upstream's work: its feed into the ledger, and our payments up to it.
//!
//! Its receipts are not passed on as they are. A client is answered from this
//! node's own ledger, once that has checked the entries and agrees with them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bitcoin::Wtxid;
use bitcoin::hashes::Hash;
use coopmint_engine::Error;
use coopmint_protocol::{Event, LogIndex, ReceiptRun};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::flights::{Flight, Job, MAX_FLIGHTS};
use super::relay::State;
use super::upstream::Attended;
use super::{Break, Endless};
use crate::activity::Deed;
use crate::link::{LinkError, Message};

/// Pieces of the feed that may wait, and that are checked in one go.
const MAX_PIECES: usize = 16;
/// Batches leave no closer together than this, since each costs a sync and a
/// signature at both ends. The first after a quiet spell leaves at once.
const BATCH_GAP: Duration = Duration::from_millis(5);
/// A primary that owes us something, and gives nothing for this long, makes way for a backup.
const STALL: Duration = Duration::from_secs(5);
/// No range proof is longer.
const MAX_PROOF_LEN: usize = 128;

type Queue<T> = (mpsc::Sender<T>, tokio::sync::Mutex<mpsc::Receiver<T>>);

fn queue<T>(len: usize) -> Queue<T> {
    let (sender, receiver) = mpsc::channel(len);
    (sender, tokio::sync::Mutex::new(receiver))
}

pub(super) struct Lead<'a> {
    link: &'a Attended<'a>,
    subscribed: AtomicBool,
    feed: Queue<Vec<u8>>,
    /// Flights sent on this link and not answered yet, oldest first.
    sent: Mutex<VecDeque<Arc<Flight>>>,
    answers: Queue<Vec<ReceiptRun>>,
    /// The follower is at work, so a wait is not the upstream's doing.
    checking: AtomicBool,
    settled: AtomicU64,
}

impl<'a> Lead<'a> {
    pub(super) fn new(link: &'a Attended<'a>) -> Lead<'a> {
        Lead {
            link,
            subscribed: AtomicBool::new(false),
            feed: queue(MAX_PIECES),
            sent: Mutex::default(),
            answers: queue(MAX_FLIGHTS),
            checking: AtomicBool::new(false),
            settled: AtomicU64::new(0),
        }
    }

    pub(super) async fn run(&self, waiting: &mut mpsc::Receiver<Job>) -> Endless {
        let restart = self.link.node.blocking(|node| node.relay().map(|relay| relay.restart()));
        let from = restart.await.ok_or(Error::Stopped)??;
        self.subscribed.store(true, Relaxed);
        self.link.send(&Message::Subscribe(from)).await?;
        tokio::select! {
            end = self.follow() => end,
            end = self.forward(waiting) => end,
            end = self.settle() => end,
            end = self.watch() => end,
        }
    }

    pub(super) async fn take_feed(&self, piece: Vec<u8>) -> Result<(), Break> {
        if !self.subscribed.load(Relaxed) {
            return Err(Break::peer("it sent a feed that was not asked for"));
        }
        Ok(self.feed.0.send(piece).await.map_err(|_| LinkError::Closed)?)
    }

    /// Matches an answer with its flight. Whether it is true is seen once the ledger is there.
    pub(super) fn take_answer(&self, runs: Vec<ReceiptRun>) -> Result<(), Break> {
        let flight = self.sent.lock().pop_front().filter(|flight| answers(&runs, flight));
        flight
            .and_then(|_| self.answers.0.try_send(runs).ok())
            .ok_or_else(|| Break::peer("its answer is not for the payments that were sent"))
    }

    async fn follow(&self) -> Endless {
        let mut feed = self.feed.1.lock().await;
        loop {
            let mut pieces = Vec::new();
            feed.recv_many(&mut pieces, MAX_PIECES).await;
            self.checking.store(true, Relaxed);
            let following = self.link.node.blocking(move |node| {
                let followed = node.relay().ok_or(Error::Stopped)?.follow(&pieces);
                match &followed {
                    Err(Break::Local(Error::Log(error))) => node.fail_unless_disk_full(error),
                    Err(Break::Local(Error::Stopped)) => {}
                    Err(Break::Local(error)) => node.fail(error),
                    _ => {}
                }
                followed
            });
            following.await?;
            self.checking.store(false, Relaxed);
        }
    }

    async fn forward(&self, waiting: &mut mpsc::Receiver<Job>) -> Endless {
        let Attended { node, relay, .. } = self.link;
        for flight in relay.flights.unsettled() {
            self.send(flight).await?;
        }
        loop {
            let (flight, txids) = relay.flights.launch(waiting).await;
            let next = Instant::now() + BATCH_GAP;
            if !txids.is_empty() {
                node.activity.record(Deed::Issued { txids }, node.ledger.size());
            }
            self.send(flight).await?;
            sleep_until(next).await;
        }
    }

    async fn send(&self, flight: Arc<Flight>) -> Result<(), Break> {
        let Attended { node, peer, .. } = self.link;
        let record =
            node.log(Deed::Forwarded { peer: peer.key, txids: flight.txids.clone() }).await?;
        let stamp = node.activity.prove(record, node.cover(record).await?)?.stamp.into();
        let transactions = flight.transactions.clone();
        self.sent.lock().push_back(flight);
        Ok(self.link.send(&Message::Forward { stamp, transactions }).await?)
    }

    async fn settle(&self) -> Endless {
        let mut answers = self.answers.1.lock().await;
        loop {
            let mut indexes = Vec::new();
            for run in answers.recv().await.ok_or(LinkError::Closed)? {
                let range =
                    run.first..LogIndex(run.first.0.saturating_add(run.entries.len() as u64));
                self.link.node.ledger.reach(range.end).await?;
                self.hold_to(&run, range.clone())?;
                indexes.extend((range.start.0..range.end.0).map(LogIndex));
            }
            self.link.relay.flights.settle(indexes);
            self.settled.fetch_add(1, Relaxed);
        }
    }

    /// Checks that the ledger holds what `run` promised. Its signature matters only if not.
    fn hold_to(&self, run: &ReceiptRun, range: std::ops::Range<LogIndex>) -> Result<(), Break> {
        let (ledger, mut promised, mut broken) = (&self.link.node.ledger, run.entries.iter(), None);
        ledger.entries(range, |index, entry, body_hash, _| {
            broken = broken.or((promised.next() != Some(&(entry, body_hash))).then_some(index));
            Ok::<_, Error>(())
        })?;
        let Some(index) = broken else { return Ok(()) };
        let signed = self.link.trust().filter(|trust| run.check(trust).is_ok());
        let receipts = signed.and_then(|_| run.receipts().ok()).unwrap_or_default();
        let receipt = receipts.iter().find(|receipt| receipt.index == index);
        Err(match receipt.map(|receipt| ledger.breach(receipt)).transpose()?.flatten() {
            Some(evidence) => self.link.relay.convict(&evidence),
            None => Break::peer("it sent a receipt that the mint did not sign"),
        })
    }

    /// Ends the link if it gives nothing of what it owes, and a backup could take over.
    async fn watch(&self) -> Endless {
        let Attended { node, relay, .. } = self.link;
        let mut owed = None;
        loop {
            sleep(STALL).await;
            let (size, settled) = (node.ledger.size(), self.settled.load(Relaxed));
            let standings = relay.standings();
            let mut backups =
                standings.iter().filter(|each| each.state == State::Backup).peekable();
            let replaceable = backups.peek().is_some() && !self.checking.load(Relaxed);
            let behind = backups.any(|backup| backup.log_size > size);
            let now = [behind.then_some(size.0), (!relay.flights.is_empty()).then_some(settled)];
            let unmoved =
                |(before, now): (&Option<u64>, Option<u64>)| now.is_some() && *before == now;
            let stalled = owed.is_some_and(|before: [_; 2]| before.iter().zip(now).any(unmoved));
            if stalled && replaceable {
                return Err(Break::peer("it is withholding the ledger or its answers"));
            }
            owed = Some(now);
        }
    }
}

/// Whether `runs` hold one verdict on each payment of `flight`, in order, and little else.
fn answers(runs: &[ReceiptRun], flight: &Flight) -> bool {
    let is_plain = |run: &ReceiptRun| {
        !run.entries.is_empty() && run.proof.0.len() <= MAX_PROOF_LEN && run.certificate.is_empty()
    };
    let mut events = runs.iter().flat_map(|run| &run.entries).map(|(entry, _)| entry.event);
    let answered =
        flight.transactions.iter().zip(&flight.txids).all(|(bytes, id)| match events.next() {
            Some(Event::Accepted { txid, .. }) => txid == *id,
            Some(Event::Rejected { hash, .. }) => hash == Wtxid::hash(bytes),
            _ => false,
        });
    answered && events.next().is_none() && runs.iter().all(is_plain)
}
