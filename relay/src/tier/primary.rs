//! The primary upstream's work: its feed into the ledger, and our payments up to it.
//!
//! Its receipts are not passed on as they are. A client is answered from this
//! node's own ledger, once that has checked the entries and agrees with them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{Txid, Wtxid};
use coopmint_engine::{Era, FeedReader};
use coopmint_finality::COMPLAIN_AFTER;
use coopmint_finality::forwarding::{Failover, Progress};
use coopmint_protocol::{Event, LogIndex, ReceiptRun};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::failure::{Endless, LinkFailure};
use super::forwarding::{ForwardedBatch, ForwardingJob, MAX_BATCHES};
use super::relay::State;
use super::upstream_link::UpstreamLink;
use crate::Node;
use crate::activity::Action;
use crate::collateral::Settlement;
use crate::link::{LinkError, Message};
use crate::pending::Answers;
use crate::submissions::Source;

/// Pieces of the feed that may wait, and that are checked in one go.
const MAX_PIECES: usize = 16;
/// The least time between batches, since each costs syncs and signatures at every node on its way.
/// The first after a quiet spell leaves at once.
const BATCH_GAPS: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(30)];
/// A small batch is followed by this part of the time that an answer takes, which is hardly felt.
const GAP_PER_ANSWER: u32 = 7;
/// A batch of this many has spread its costs well enough.
const LARGE_BATCH: usize = 256;
/// A primary that owes us something, and gives nothing for this long, makes way for a backup.
const STALL: Duration = Duration::from_secs(5);
/// Room for the batches of a whole tail that is sent again, beside the usual ones.
const MAX_ANSWERS: usize = 64 * MAX_BATCHES;
/// No range proof is longer.
const MAX_PROOF_LEN: usize = 128;

type Queue<T> = (mpsc::Sender<T>, tokio::sync::Mutex<mpsc::Receiver<T>>);

fn queue<T>(len: usize) -> Queue<T> {
    let (sender, receiver) = mpsc::channel(len);
    (sender, tokio::sync::Mutex::new(receiver))
}

pub(super) struct Primary<'a> {
    link: &'a UpstreamLink<'a>,
    subscribed: AtomicBool,
    feed: Queue<Vec<u8>>,
    /// Batches sent on this link and not answered yet, oldest first, and when each left.
    sent: Mutex<VecDeque<(Arc<ForwardedBatch>, Instant)>>,
    /// How long the last answer took.
    answer_time: Mutex<Duration>,
    answers: Queue<(Arc<ForwardedBatch>, Vec<ReceiptRun>)>,
    /// The follower is at work, so a wait is not the upstream's doing.
    checking: AtomicBool,
}

impl<'a> Primary<'a> {
    pub(super) fn new(link: &'a UpstreamLink<'a>) -> Primary<'a> {
        Primary {
            link,
            subscribed: AtomicBool::new(false),
            feed: queue(MAX_PIECES),
            sent: Mutex::default(),
            answer_time: Mutex::default(),
            answers: queue(MAX_ANSWERS),
            checking: AtomicBool::new(false),
        }
    }

    pub(super) async fn run(&self, waiting: &mut mpsc::Receiver<ForwardingJob>) -> Endless {
        let ledger = &self.link.node.ledger;
        let (reader, marks) = self.link.node.blocking(Node::restart_feed).await?;
        let (unsettled, era) = (self.link.relay.forwarding.restart(marks), marks.era);
        self.link.node.window.forget_credit();
        self.subscribed.store(true, Relaxed);
        self.link.send(&self.link.node.subscription(&reader)).await?;
        tokio::select! {
            end = self.follow(reader) => end,
            end = self.forward(unsettled, waiting) => end,
            end = self.settle(era) => end,
            end = self.watch() => end,
            end = self.serve_overdue(), if ledger.is_backbone() => end,
            // Answers that were set aside are asked for again, in order, over a new link.
            Err(cause) = ledger.reach_held(LogIndex(u64::MAX), era), if ledger.is_backbone() => Err(cause.into()),
        }
    }

    pub(super) async fn take_feed(&self, piece: Vec<u8>) -> Result<(), LinkFailure> {
        if !self.subscribed.load(Relaxed) {
            return Err(LinkFailure::peer("it sent a feed that was not asked for"));
        }
        Ok(self.feed.0.send(piece).await.map_err(|_| LinkError::Closed)?)
    }

    /// Matches an answer with its batch. Whether it is true is seen once the ledger is there.
    pub(super) fn take_answer(&self, runs: Vec<ReceiptRun>) -> Result<(), LinkFailure> {
        let wrong = || LinkFailure::peer("its answer is not for the payments that were sent");
        let oldest = self.sent.lock().pop_front().filter(|(batch, _)| answers(&runs, batch));
        let (batch, left) = oldest.ok_or_else(wrong)?;
        *self.answer_time.lock() = left.elapsed();
        self.answers.0.try_send((batch, runs)).map_err(|_| wrong())
    }

    async fn follow(&self, mut reader: FeedReader) -> Endless {
        let mut feed = self.feed.1.lock().await;
        loop {
            let mut pieces = Vec::new();
            feed.recv_many(&mut pieces, MAX_PIECES).await;
            self.checking.store(true, Relaxed);
            reader = self.link.node.blocking(move |node| node.take_feed(reader, &pieces)).await?;
            self.checking.store(false, Relaxed);
        }
    }

    async fn forward(
        &self,
        unsettled: Vec<Arc<ForwardedBatch>>,
        waiting: &mut mpsc::Receiver<ForwardingJob>,
    ) -> Endless {
        let UpstreamLink { node, relay, .. } = self.link;
        for batch in unsettled {
            self.send(batch).await?;
        }
        loop {
            let (batch, txids) = relay.forwarding.next_batch(waiting).await;
            let next = Instant::now() + self.gap_after(&batch);
            if !txids.is_empty() {
                node.activity.record(Action::Issued { txids }, node.ledger.size());
            }
            self.send(batch).await?;
            sleep_until(next).await;
        }
    }

    fn gap_after(&self, batch: &ForwardedBatch) -> Duration {
        let [least, most] = BATCH_GAPS;
        match batch.txids().len() {
            LARGE_BATCH.. => least,
            _ => (*self.answer_time.lock() / GAP_PER_ANSWER).clamp(least, most),
        }
    }

    async fn send(&self, batch: Arc<ForwardedBatch>) -> Result<(), LinkFailure> {
        let UpstreamLink { node, peer, .. } = self.link;
        let record =
            node.log(Action::Forwarded { peer: peer.key, txids: batch.txids().to_vec() }).await?;
        let stamp = node.activity.prove(record, node.cover(record).await?)?.stamp.into();
        let transactions = batch.transactions().map(<[u8]>::to_vec).collect();
        self.sent.lock().push_back((batch, Instant::now()));
        Ok(self.link.send(&Message::Forward { stamp, transactions }).await?)
    }

    async fn settle(&self, era: Era) -> Endless {
        let UpstreamLink { node, relay, .. } = self.link;
        let mut answers = self.answers.1.lock().await;
        loop {
            let (batch, runs) = answers.recv().await.ok_or(LinkError::Closed)?;
            let mut payments = batch.with_sources().zip(batch.txids());
            let (mut indexes, mut outcomes) = (Vec::new(), Vec::new());
            for run in runs {
                let end = run.first.0.saturating_add(run.entries.len() as u64);
                node.ledger.reach_held(LogIndex(end), era).await?;
                self.hold_to(&run)?;
                let numbered = (run.first.0..end).map(LogIndex).zip(&run.entries);
                for ((index, (entry, _)), (payment, &txid)) in numbered.zip(&mut payments) {
                    indexes.push(match entry.event {
                        Event::Rejected { .. } => self.doubt(index, payment, txid),
                        _ => index,
                    });
                    outcomes.push((index, Settlement::of(&node.ledger, entry.event, payment.0)));
                }
            }
            relay.forwarding.settle(Answers { indexes, era }, Some(outcomes));
            relay.forwarding.confirm(node.ledger.marks());
        }
    }

    /// The true answer to a payment that the entry at `index` rejects. On a backbone the mint may
    /// have accepted it before, or may owe it a place.
    fn doubt(&self, index: LogIndex, (bytes, source): (&[u8], Source), txid: Txid) -> LogIndex {
        let node = self.link.node;
        // Another super peer doubts for itself.
        let Some(backbone) = node.backbone.get().filter(|_| source != Source::SuperPeer) else {
            return index;
        };
        let accepted = node.ledger.find_held(txid).ok().flatten().filter(|&it| it < index);
        accepted.unwrap_or_else(|| {
            backbone.doubt(index, bytes);
            index
        })
    }

    /// Checks that the ledger holds what `run` promised. Its signature matters only if not.
    fn hold_to(&self, run: &ReceiptRun) -> Result<(), LinkFailure> {
        let node = self.link.node;
        if node.ledger.evidence().first_broken(run)?.is_none() {
            return Ok(());
        }
        Err(match node.ledger.evidence().breach(run)? {
            Some(evidence) => LinkFailure::Misconduct(node.keep_evidence(&evidence)),
            None if node.ledger.is_backbone() => {
                LinkFailure::peer("its receipt is of another tail")
            }
            None => LinkFailure::peer("it sent a receipt that the mint did not sign"),
        })
    }

    /// Ends the link if it gives nothing of what it owes, and a backup could take over.
    async fn watch(&self) -> Endless {
        let UpstreamLink { node, relay, .. } = self.link;
        let (patience, now) = (self.link.patience(STALL), || Instant::now().into_std());
        let mut failover = Failover::new(now(), patience);
        loop {
            let is_asked = timeout(patience / 10, relay.leave.notified()).await.is_ok();
            let (statuses, size) = (relay.statuses(), node.ledger.size());
            let progress = Progress {
                size: size.0,
                held: node.ledger.marks().held.0,
                shown_size: relay.upstream_size().0,
                waiting_since: relay.forwarding.waiting_since(),
                unanswered_since: relay.forwarding.unanswered_since(),
                is_busy: self.checking.load(Relaxed),
            };
            let is_due = failover.is_due(now(), progress) || is_asked;
            if is_due && statuses.iter().any(|it| it.state == State::Backup) {
                for rank in 0..statuses.len() {
                    relay.update(rank, |it| it.promised = it.promised.max(it.log_size));
                }
                // It is not to blame for another's claim, which may be false.
                let is_late = progress.waiting_since.is_some_and(|it| it.elapsed() > patience);
                relay.update(self.link.rank, |it| {
                    it.has_withheld |= is_asked || is_late || it.owes > size;
                });
                return Err(LinkFailure::Withholding);
            }
        }
    }

    /// Looks for overdue payments in the ledger, where a complaint may have put them.
    async fn serve_overdue(&self) -> Endless {
        let UpstreamLink { node, relay, .. } = self.link;
        loop {
            sleep(COMPLAIN_AFTER / 3).await;
            if relay.forwarding.unanswered_since().is_some_and(|it| it.elapsed() > COMPLAIN_AFTER) {
                let serve =
                    |node: &Node| node.relay().map(|it| it.forwarding.serve_from(&node.ledger));
                node.blocking(serve).await;
            }
        }
    }
}

/// Whether `runs` hold one verdict on each payment of `batch`, in order, and little else.
fn answers(runs: &[ReceiptRun], batch: &ForwardedBatch) -> bool {
    let is_plain = |run: &ReceiptRun| {
        !run.entries.is_empty() && run.proof.0.len() <= MAX_PROOF_LEN && run.certificate.is_empty()
    };
    let mut events = runs.iter().flat_map(|run| &run.entries).map(|(entry, _)| entry.event);
    let answered = batch.transactions().zip(batch.txids()).all(|(bytes, id)| match events.next() {
        Some(Event::Accepted { txid, .. } | Event::Record { id: txid }) => txid == *id,
        Some(Event::Rejected { hash, .. }) => hash == Wtxid::hash(bytes),
        _ => false,
    });
    answered && events.next().is_none() && runs.iter().all(is_plain)
}
