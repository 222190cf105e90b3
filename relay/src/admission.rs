//! The one way in for submissions, however they arrive: to a core, or on to the mint.
//!
//! Their sender's account is charged first. A mint does the work at once, so it stops where the
//! account runs out. A node that forwards learns the verdicts later, so it takes a
//! [collateral](crate::collateral).

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Era, Error, LIGHT_WORK, Outcome, Shortfall};
use coopmint_protocol::{Event, LogIndex};

use crate::Node;
use crate::budget::{Connection, Deposit, Resource};
use crate::collateral::{BATCH_ENTRIES, Collateral, TXID_ENTRIES};
use crate::meters::Stopwatch;
use crate::pending::{Answers, Pending};
use crate::queue::{AdmissionJob, SLICE, UNEARNED_SLICE};
use crate::submissions::{Source, Submissions, verdicts};
use crate::tier::Destination;

/// Once a forwarded batch has taken this long, only light payments are taken from it. Its answer
/// must come well before its sender takes the mint for deaf.
const MAX_BATCH_TIME: Duration = Duration::from_millis(600);

/// One stream of submissions.
pub(crate) struct Sender {
    connection: Arc<Connection>,
    /// Is charged for what is forwarded.
    surety: Arc<Connection>,
    core: usize,
    source: Source,
    /// What the next submission is known to need.
    shortfall: Option<Shortfall>,
    /// What this node's own cores have done for a follower's present batch.
    done: Done,
}

#[derive(Default)]
struct Done {
    /// Its work on a core, and all its time in the slow queue.
    time: Duration,
    answered: u64,
    paid: u64,
}

impl Sender {
    pub(crate) fn new(connection: Arc<Connection>, core: usize, source: Source) -> Sender {
        let surety = connection.clone();
        Sender { connection, surety, core, source, shortfall: None, done: Done::default() }
    }

    /// Makes it a super peer's. A mint serves those without a budget. But a node that forwards
    /// holds it to that of its `address`, or one liar's junk could clog every honest node's link.
    pub(crate) fn of_super_peer(self, address: Arc<Connection>) -> Sender {
        Sender { surety: address, source: Source::SuperPeer, ..self }
    }

    /// Ends a follower's batch. At a mint, it waits to pay for the record of what no fee has.
    pub(crate) async fn end_batch(&mut self) {
        let Done { answered, paid, .. } = std::mem::take(&mut self.done);
        if answered > paid {
            let batch = if paid == 0 { BATCH_ENTRIES } else { 0.0 };
            let entries = batch + TXID_ENTRIES * (answered - paid) as f64;
            self.connection.account.take(Resource::Entries, entries).await;
        }
    }

    /// Sets aside what `job` needs next, waiting until the account has it.
    ///
    /// Returns whether that is more than this sender may have of a core at a stretch.
    async fn fund(&mut self, job: &mut AdmissionJob) -> bool {
        let (account, len) = (&self.connection.account, job.submissions.len());
        let slice = account.earned_work().clamp(UNEARNED_SLICE, SLICE);
        // A plain payment takes well under half a microsecond for each byte of its cost.
        let usual = slice.min(Duration::from_micros(job.submissions.cost() as u64 / 2));
        (job.work, job.max_work_each) = (usual, Duration::MAX);
        match self.shortfall.take() {
            Some(Shortfall::Entries(count)) => {
                job.entries.take().into_iter().for_each(Deposit::refund);
                let turn = account.entries_per_turn();
                job.entries = Some(account.take(Resource::Entries, turn.max(count as f64)).await);
                job.count = len.min(turn as usize);
            }
            Some(Shortfall::Work(work)) => {
                job.work = work.max(slice.min(work + usual));
                // Others' payments are in line behind a follower's, so a costly one cannot wait.
                if self.source != Source::Client && work > LIGHT_WORK {
                    job.checks = account.try_take(Resource::Checks, job.work.as_secs_f64());
                    if job.checks.is_none() {
                        (job.work, job.max_work_each) = (usual, LIGHT_WORK);
                    }
                }
            }
            None => {}
        }
        if self.source != Source::Client && self.done.time > MAX_BATCH_TIME {
            job.max_work_each = LIGHT_WORK;
        }
        if job.checks.is_none() {
            job.checks = Some(account.take(Resource::Checks, job.work.as_secs_f64()).await);
        }
        job.work > slice
    }
}

impl Node {
    /// A sender for the running task's connection, or else for the node itself.
    pub(crate) fn sender(&self, source: Source) -> Sender {
        let own = || Connection::new(self.budgets.of_known_node());
        Sender::new(Connection::current().unwrap_or_else(own), self.next_core(), source)
    }

    /// Takes at least one submission off the front of `batch`, waiting for budget and for room.
    ///
    /// Those taken later come later in the ledger.
    pub(crate) async fn take(
        &self,
        sender: &mut Sender,
        batch: &mut Submissions,
    ) -> Result<Pending, Error> {
        let (start, len) = (Instant::now(), batch.len());
        let pending = match self.relay() {
            Some(_) => self.take_as_relay(sender, batch).await?,
            None => {
                let indexes = self.admit(sender, batch).await?;
                batch.take_front(indexes.len());
                Pending::ordered(Answers { indexes, era: Era::default() }, None)
            }
        };
        Ok(pending.timed(Stopwatch::since(start, len - batch.len())))
    }

    /// Takes the whole of `batch`.
    pub(crate) async fn take_all(
        &self,
        sender: &mut Sender,
        mut batch: Submissions,
        pending: &mut Vec<Pending>,
    ) -> Result<(), Error> {
        while !batch.is_empty() {
            pending.push(self.take(sender, &mut batch).await?);
        }
        Ok(())
    }

    /// Submits from outside the cores, in order, and waits until every answer is final.
    pub async fn submit(&self, batches: Vec<Submissions>) -> Result<Vec<LogIndex>, Error> {
        let (mut sender, mut pending, mut answers) = (self.sender(Source::Client), vec![], vec![]);
        for batch in batches {
            self.take_all(&mut sender, batch, &mut pending).await?;
        }
        for pending in pending {
            answers.extend(sender.connection.excused(pending.settled(&self.ledger)).await?);
        }
        Ok(answers)
    }

    /// Submits payments or records in order, and waits for the final entry that answers each.
    pub async fn submit_all(&self, submissions: &[Vec<u8>]) -> Result<Vec<Event>, Error> {
        let fitting = submissions.iter().filter(|bytes| Submissions::takes(bytes));
        verdicts(&self.ledger, &self.submit(Submissions::pack(fitting)).await?)
    }

    async fn take_as_relay(
        &self,
        sender: &mut Sender,
        batch: &mut Submissions,
    ) -> Result<Pending, Error> {
        let (forwarding, connection) =
            (&self.relay().ok_or(Error::Stopped)?.forwarding, sender.connection.clone());
        let mut destinations = forwarding.destination.subscribe();
        loop {
            let destination = *destinations.borrow_and_update();
            let taken = match destination {
                Destination::Queue => {
                    let taking =
                        Collateral::take(&self.ledger, &self.window, &sender.surety, batch);
                    let collateral = self.unless_stopping(taking).await?;
                    let front = batch.take_front(collateral.len());
                    connection
                        .excused(forwarding.push(front, sender.source, Some(collateral)))
                        .await
                }
                Destination::Draining => Err(Submissions::default()),
                Destination::Direct(_, era) => {
                    let room = connection.excused(forwarding.room_for(batch));
                    let room = self.unless_stopping(room).await?;
                    match self.admit(sender, batch).await {
                        Ok(indexes) => {
                            let front = batch.take_front(indexes.len());
                            forwarding.adopt((front, room), Answers { indexes, era }, destination)
                        }
                        Err(_) => Err(Submissions::default()),
                    }
                }
            };
            match taken {
                Ok(pending) => {
                    // A repeat may be final already, and then no decision would bring its answer.
                    forwarding.confirm(self.ledger.marks());
                    return Ok(pending);
                }
                Err(front) => batch.put_back(front),
            }
            let changed = self.unless_stopping(connection.excused(destinations.changed())).await?;
            changed.map_err(|_| Error::Stopped)?;
        }
    }

    /// Has a core judge the front of `batch`, and returns the entry that answers each of those.
    pub(crate) async fn admit(
        &self,
        sender: &mut Sender,
        batch: &mut Submissions,
    ) -> Result<Vec<LogIndex>, Error> {
        let mut job = AdmissionJob {
            count: batch.len(),
            submissions: std::mem::take(batch),
            work: Duration::ZERO,
            max_work_each: Duration::MAX,
            account: sender.connection.account.clone(),
            checks: None,
            entries: None,
        };
        let answers = loop {
            let is_slow = match self.unless_stopping(sender.fund(&mut job)).await {
                Ok(is_slow) => is_slow,
                Err(stopped) => break Err(stopped),
            };
            // The slow queue has threads of its own, which the kernel can interrupt.
            let queue = if is_slow { &self.slow_queue } else { &self.queues[sender.core] };
            let start = Instant::now();
            let outcome;
            (job, outcome) = sender.connection.excused(queue.serve(job)).await?;
            let Some(Outcome { answers, shortfall, work, paid, .. }) = outcome else {
                break Err(Error::Stopped);
            };
            // After a turn's entries have all gone, more junk is likely, so little is tried at once.
            let is_spent = job.entries.as_ref().is_some_and(|left| left.amount() < 1.0);
            let has_more = answers.len() < job.submissions.len();
            sender.shortfall =
                shortfall.or((is_spent && has_more).then_some(Shortfall::Entries(1)));
            sender.done.time += if is_slow { start.elapsed() } else { work };
            sender.done.answered += answers.len() as u64;
            sender.done.paid += paid;
            if !answers.is_empty() {
                break Ok(answers);
            }
        };
        job.entries.into_iter().for_each(Deposit::refund);
        *batch = job.submissions;
        answers
    }

    /// Gives up a wait when the node stops. What needs no wait is still done.
    async fn unless_stopping<T>(&self, wait: impl Future<Output = T>) -> Result<T, Error> {
        tokio::select! { biased; done = wait => Ok(done), () = self.stopping() => Err(Error::Stopped) }
    }
}
