//! A node's payments, from when it takes them until its own ledger shows their final answers.
//!
//! This holds their senders and bounds their memory. What is sent again, and how long they have
//! waited, is for the [`Queue`] to say.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use bitcoin::Txid;
use coopmint_engine::{Era, Ledger, Marks, submission_id};
use coopmint_finality::forwarding::Queue;
use coopmint_finality::message::Payment;
use coopmint_finality::{MAX_COMPLAINT_LEN, MAX_COMPLAINT_PAYMENTS};
use coopmint_protocol::{Epoch, LogIndex};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};

use crate::collateral::{Collateral, Settlement};
use crate::pending::{Answers, Pending};
use crate::submissions::{Source, Submissions};

/// The [cost](Submissions::cost) of all queued and unsettled payments. Senders wait beyond it.
const MAX_COST: usize = 16 << 20;
/// The same for those that this node's own mint has ordered, or has rejected without their bytes.
const MAX_ORDERED_COST: usize = 256 << 20;
/// A batch takes no more jobs once it costs this much.
const BATCH_COST: usize = 4 * Submissions::FULL;
pub(super) const MAX_BATCHES: usize = 1024;

pub(super) struct ForwardingJob {
    submissions: Submissions,
    source: Source,
    since: Instant,
    waiter: Waiter,
}

struct Waiter {
    count: usize,
    accepted: Option<oneshot::Sender<Answers>>,
    /// `None` once the node's own ledger has answered.
    finalised: Option<oneshot::Sender<Vec<LogIndex>>>,
    collateral: Option<Collateral>,
    _cost: Option<OwnedSemaphorePermit>,
}

/// Jobs merged into one batch.
pub(super) struct ForwardedBatch {
    pub(super) parts: Vec<(Submissions, Source)>,
    txids: OnceLock<Vec<Txid>>,
}

impl ForwardedBatch {
    fn of(parts: Vec<(Submissions, Source)>) -> Arc<ForwardedBatch> {
        Arc::new(ForwardedBatch { parts, txids: OnceLock::new() })
    }

    pub(super) fn transactions(&self) -> impl Iterator<Item = &[u8]> {
        self.with_sources().map(|(transaction, _)| transaction)
    }

    pub(super) fn with_sources(&self) -> impl Iterator<Item = (&[u8], Source)> {
        self.parts.iter().flat_map(|(part, source)| part.iter().map(|bytes| (bytes, *source)))
    }

    pub(super) fn txids(&self) -> &[Txid] {
        self.txids.get_or_init(|| self.transactions().map(submission_id).collect())
    }
}

struct Unsettled {
    batch: Arc<ForwardedBatch>,
    waiters: Vec<Waiter>,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Unsettled {
    fn of(submissions: Submissions, waiters: Vec<Waiter>) -> Unsettled {
        let batch = ForwardedBatch::of(vec![(submissions, Source::Client)]);
        Unsettled { batch, waiters, _slot: None }
    }

    /// The number of its payments that have no final answer.
    fn len(&self) -> usize {
        let served = self.waiters.iter().filter(|it| it.finalised.is_none()).map(|it| it.count);
        self.batch.parts.iter().map(|part| part.0.len()).sum::<usize>() - served.sum::<usize>()
    }

    /// Drops the payments that are final, and those of followers that have left without an answer.
    fn prune(&mut self) -> usize {
        let is_over = |(_, source): &(Submissions, Source), waiter: &Waiter| {
            let has_left = waiter.accepted.as_ref().is_some_and(|to| to.is_closed());
            waiter.finalised.is_none() || (has_left && *source != Source::Client)
        };
        if self.batch.parts.iter().zip(&self.waiters).any(|job| is_over(job.0, job.1)) {
            let jobs = self.batch.parts.iter().cloned().zip(self.waiters.drain(..));
            let (parts, waiters) = jobs.filter(|job| !is_over(&job.0, &job.1)).unzip();
            (self.batch, self.waiters) = (ForwardedBatch::of(parts), waiters);
        }
        self.len()
    }

    /// Answers each sender whose payments are all among the `found` entries.
    fn serve(&mut self, found: &HashMap<Txid, LogIndex>, era: Era) -> usize {
        let mut txids = self.batch.txids();
        for waiter in &mut self.waiters {
            let own = txids.split_off(..waiter.count).expect("each payment has a txid");
            let indexes: Option<Vec<_>> = own.iter().map(|txid| found.get(txid).copied()).collect();
            let Some(indexes) = indexes else { continue };
            waiter.collateral.take().into_iter().for_each(Collateral::refund);
            let answers = Answers { indexes: indexes.clone(), era };
            let _sender_may_be_gone = waiter.accepted.take().map(|to| to.send(answers));
            let _sender_may_be_gone = waiter.finalised.take().map(|to| to.send(indexes));
        }
        self.len()
    }

    /// Settles each sender's collateral.
    fn charge(&mut self, outcomes: Vec<(LogIndex, Settlement)>, fresh_from: &mut LogIndex) {
        let (indexes, mut settlements): (Vec<_>, Vec<_>) = outcomes.into_iter().unzip();
        let senders =
            self.waiters.iter().flat_map(|it| std::iter::repeat_n(&it.collateral, it.count));
        for ((settlement, index), collateral) in settlements.iter_mut().zip(indexes).zip(senders) {
            if index < *fresh_from || collateral.as_ref().is_some_and(|it| index < it.sent_at) {
                *settlement = Settlement::Repeated;
            }
            *fresh_from = index.next().max(*fresh_from);
        }
        let (mut owes_batch, mut rest) =
            (!settlements.contains(&Settlement::Paid), &settlements[..]);
        for waiter in &mut self.waiters {
            let own = rest.split_off(..waiter.count).expect("each payment has an answer");
            if let Some(collateral) = waiter.collateral.take() {
                collateral.settle(own, std::mem::take(&mut owes_batch));
            }
        }
    }
}

/// Where new payments go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    /// Into the queue, for whichever link is the primary.
    Queue,
    /// Nowhere yet: this node has become the mint, and admits the older ones first.
    Draining,
    /// Straight to this node's own cores, in this term.
    Direct(Epoch, Era),
}

#[derive(Default)]
struct Lists {
    sent: Queue<Unsettled, Answers>,
    salvage: Vec<Submissions>,
    /// Jobs that are in no batch yet.
    queued: usize,
    /// Since when the first of those has waited, or a little less.
    queued_since: Option<Instant>,
    /// New entries come in order, so an answer before this one is a repeat.
    fresh_from: LogIndex,
}

/// The payments that a node has taken, and that are not final.
pub struct Forwarding {
    jobs: mpsc::Sender<ForwardingJob>,
    cost: Arc<Semaphore>,
    count: Arc<Semaphore>,
    ordered_cost: Arc<Semaphore>,
    lists: Mutex<Lists>,
    /// Changed under the lock of the lists.
    pub(crate) destination: watch::Sender<Destination>,
}

impl Forwarding {
    /// Returns the waiting jobs too, which only the primary may take.
    pub(super) fn new() -> (Forwarding, mpsc::Receiver<ForwardingJob>) {
        let (jobs, waiting) = mpsc::channel(MAX_COST / Submissions::LEAST_COST);
        let [cost, count, ordered_cost] =
            [MAX_COST, MAX_BATCHES, MAX_ORDERED_COST].map(|limit| Arc::new(Semaphore::new(limit)));
        let destination = watch::Sender::new(Destination::Queue);
        (
            Forwarding { jobs, cost, count, ordered_cost, lists: Mutex::default(), destination },
            waiting,
        )
    }

    pub(super) fn set_destination(&self, destination: Destination) {
        let _no_job_meanwhile = self.lists.lock();
        self.destination.send_replace(destination);
    }

    /// Queues payments, waiting for room. Gives them back if the destination has changed meanwhile.
    pub(crate) async fn push(
        &self,
        submissions: Submissions,
        source: Source,
        collateral: Option<Collateral>,
    ) -> Result<Pending, Submissions> {
        let cost = self.cost.clone().acquire_many_owned(submissions.cost() as u32).await;
        let mut lists = self.lists.lock();
        if *self.destination.borrow() != Destination::Queue {
            collateral.into_iter().for_each(Collateral::refund);
            return Err(submissions);
        }
        let ((accepted, first), (finalised, last)) = (oneshot::channel(), oneshot::channel());
        let waiter = Waiter {
            count: submissions.len(),
            accepted: Some(accepted),
            finalised: Some(finalised),
            collateral,
            _cost: cost.ok(),
        };
        // The channel has a slot for the least cost. If it is closed, the waiter's drop says so.
        let since = Instant::now();
        if self.jobs.try_send(ForwardingJob { submissions, source, since, waiter }).is_ok() {
            lists.queued += 1;
            lists.queued_since.get_or_insert(since);
        }
        Ok(Pending::forwarded(first, last))
    }

    /// Waits until `batch` could be [adopted](Forwarding::adopt).
    pub(crate) async fn room_for(&self, batch: &Submissions) -> OwnedSemaphorePermit {
        let room = self.ordered_cost.clone().acquire_many_owned(batch.cost() as u32);
        room.await.expect("it is never closed")
    }

    /// Keeps payments that this node's own mint has ordered. Gives them back if its term is over.
    pub(crate) fn adopt(
        &self,
        (submissions, mut room): (Submissions, OwnedSemaphorePermit),
        answers: Answers,
        destination: Destination,
    ) -> Result<Pending, Submissions> {
        let mut lists = self.lists.lock();
        if *self.destination.borrow() != destination {
            return Err(submissions);
        }
        let (finalised, last) = oneshot::channel();
        let (count, _cost) = (submissions.len(), room.split(submissions.cost()));
        let waiter =
            Waiter { count, accepted: None, finalised: Some(finalised), collateral: None, _cost };
        lists.sent.push(Instant::now(), Unsettled::of(submissions, vec![waiter]), count);
        lists.sent.answer(answers.clone());
        Ok(Pending::ordered(answers, Some(last)))
    }

    /// Waits for jobs and merges those that have come. Also returns the payments of our own clients.
    ///
    /// No job is lost if this is dropped.
    pub(super) async fn next_batch(
        &self,
        waiting: &mut mpsc::Receiver<ForwardingJob>,
    ) -> (Arc<ForwardedBatch>, Vec<Txid>) {
        let slot = self.count.clone().acquire_owned().await.ok();
        let mut next = waiting.recv().await;
        let since = next.as_ref().map_or_else(Instant::now, |first| first.since);
        let (mut parts, mut txids) = (Vec::new(), Vec::new());
        let (mut waiters, mut issued, mut cost) = (Vec::new(), Vec::new(), 0);
        while let Some(ForwardingJob { submissions, source, waiter, .. }) = next {
            let start = txids.len();
            txids.extend(submissions.iter().map(submission_id));
            if source == Source::Client {
                issued.extend(&txids[start..]);
            }
            waiters.push(waiter);
            cost += submissions.cost();
            parts.push((submissions, source));
            next = (cost < BATCH_COST).then(|| waiting.try_recv().ok()).flatten();
        }
        let (batch, mut lists) =
            (Arc::new(ForwardedBatch { parts, txids: txids.into() }), self.lists.lock());
        lists.queued -= waiters.len();
        lists.queued_since = (lists.queued > 0).then(Instant::now);
        let unsettled = Unsettled { batch: batch.clone(), waiters, _slot: slot };
        lists.sent.push(since, unsettled, batch.txids().len());
        (batch, issued)
    }

    /// Keeps the payments of a tail that was set aside, for the next restart.
    pub(super) fn salvage(&self, payments: Vec<Vec<u8>>) {
        self.lists.lock().salvage.extend(Submissions::pack(payments));
    }

    /// Forgets every answer that is not final. Returns the batches to send again, salvage first.
    pub(super) fn restart(&self, marks: Marks) -> Vec<Arc<ForwardedBatch>> {
        self.confirm(marks);
        let Lists { sent, salvage, fresh_from, .. } = &mut *self.lists.lock();
        *fresh_from = LogIndex(0);
        let salvaged = salvage.drain(..).map(|submissions| {
            let count = submissions.len();
            (Unsettled::of(submissions, Vec::new()), count)
        });
        sent.restart(Instant::now(), salvaged, Unsettled::prune);
        sent.unanswered().map(|each| each.batch.clone()).collect()
    }

    /// Since when payments have waited to be final.
    pub fn waiting_since(&self) -> Option<Instant> {
        let lists = self.lists.lock();
        lists.sent.waiting_since().or(lists.queued_since)
    }

    /// Since when they have waited for an answer.
    pub fn unanswered_since(&self) -> Option<Instant> {
        let lists = self.lists.lock();
        lists.sent.unanswered_since().or(lists.queued_since)
    }

    /// The batches whose senders wait, oldest first, and whether each has its answer.
    fn waiting(&self) -> Vec<(Arc<ForwardedBatch>, bool)> {
        let lists = self.lists.lock();
        lists.sent.waiting().map(|(it, is_answered)| (it.batch.clone(), is_answered)).collect()
    }

    /// The payments to complain of: those that are neither final nor rejected, nor a super peer's.
    pub fn overdue(&self, ledger: &Ledger) -> Vec<Payment> {
        let (waiting, mut len) = (self.waiting(), 0);
        let payments = waiting.iter().flat_map(|(batch, is_answered)| {
            let is_open = |txid: &Txid| match ledger.find_held(*txid) {
                Ok(Some(index)) => index >= ledger.size(),
                _ => !*is_answered,
            };
            let own = batch.with_sources().zip(batch.txids());
            own.filter(move |((_, source), txid)| *source != Source::SuperPeer && is_open(txid))
        });
        let fitting = payments.map(|((bytes, _), _)| bytes).take_while(|bytes| {
            len += bytes.len();
            len <= MAX_COMPLAINT_LEN
        });
        fitting.take(MAX_COMPLAINT_PAYMENTS).map(|bytes| Payment(bytes.to_vec())).collect()
    }

    /// Answers those whose payments have become final by another way than the upstream. Blocks.
    pub(super) fn serve_from(&self, ledger: &Ledger) {
        let (era, waiting) = (ledger.marks().era, self.waiting());
        let txids = waiting.iter().filter(|it| !it.1).flat_map(|it| it.0.txids());
        let found: HashMap<_, _> =
            txids.filter_map(|&txid| Some((txid, ledger.find(txid).ok()??))).collect();
        if !found.is_empty() {
            self.lists.lock().sent.serve(|batch| batch.serve(&found, era));
        }
    }

    /// Gives the senders of the oldest unanswered batch the mint's answers.
    ///
    /// `outcomes` has each entry that the mint has named, and what that is, repeat or not. Without
    /// them, nobody is charged.
    pub(super) fn settle(&self, answers: Answers, outcomes: Option<Vec<(LogIndex, Settlement)>>) {
        let Lists { sent, fresh_from, .. } = &mut *self.lists.lock();
        let oldest = sent.answer(answers.clone()).expect("a batch was answered");
        match outcomes {
            Some(outcomes) => oldest.charge(outcomes, fresh_from),
            None => oldest
                .waiters
                .iter_mut()
                .filter_map(|it| it.collateral.take())
                .for_each(Collateral::refund),
        }
        let mut rest = answers.indexes.iter().copied();
        for waiter in &mut oldest.waiters {
            let indexes = rest.by_ref().take(waiter.count).collect();
            let _sender_may_be_gone =
                waiter.accepted.take().map(|to| to.send(Answers { indexes, ..answers }));
        }
    }

    /// Gives their senders the answers that are final by `marks`.
    pub(crate) fn confirm(&self, marks: Marks) {
        let is_final = |answers: &Answers| answers.era == marks.era && answers.end() <= marks.size;
        let settled = self.lists.lock().sent.confirm(is_final);
        for (Unsettled { waiters, .. }, answers) in settled {
            let mut rest = answers.indexes.into_iter();
            for Waiter { count, finalised, .. } in waiters {
                let indexes = rest.by_ref().take(count).collect();
                let _sender_may_be_gone = finalised.map(|to| to.send(indexes));
            }
        }
    }
}
