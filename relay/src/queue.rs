//! The queue in front of one core, shared fairly between senders.
//!
//! Each sender has at most one job here, which is the queue's bound and the senders'
//! back-pressure. Jobs are served by weighted fair queueing on the work that they have set aside,
//! so a single payment goes ahead of full batches, and one address's jobs share one sender's turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopmint_engine::{Error, Mint, Outcome, Request};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::budget::{Account, Deposit, Resource};
use crate::submissions::Submissions;
use crate::{Transport, clock};

/// The work that a core does at a stretch, which bounds how long others wait for it.
pub(crate) const SLICE: Duration = Duration::from_millis(20);
/// The same for a sender whose fees have not earned it more. Such work fills a slice sooner too.
pub(crate) const UNEARNED_SLICE: Duration = Duration::from_millis(2);
const UNEARNED_FACTOR: u32 = 5;
/// A core that never runs out of work lets its sockets move after this much of it.
const BREATH: Duration = Duration::from_millis(1);

/// Submissions, and what their sender has set aside for them.
pub(crate) struct AdmissionJob {
    pub(crate) submissions: Submissions,
    /// How many of them to try.
    pub(crate) count: usize,
    pub(crate) work: Duration,
    /// See [`Request::max_work_each`].
    pub(crate) max_work_each: Duration,
    pub(crate) account: Arc<Account>,
    /// Stands for `work` until the job has been served.
    pub(crate) checks: Option<Deposit>,
    /// Entries that were waited for. More are taken as they are needed, if they are there.
    pub(crate) entries: Option<Deposit>,
}

/// A job, and what became of it unless the node was no mint.
pub(crate) type Served = (AdmissionJob, Option<Outcome>);

#[derive(Default)]
pub(crate) struct AdmissionQueue {
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Default)]
struct State {
    /// By the virtual time at which each is due, then by arrival.
    jobs: BTreeMap<(Duration, u64), (AdmissionJob, oneshot::Sender<Served>)>,
    virtual_time: Duration,
    arrivals: u64,
    closed: bool,
}

impl AdmissionJob {
    fn request(&mut self) -> Request<'_> {
        let AdmissionJob { submissions, count, work, max_work_each, account, entries, .. } = self;
        let take_entries = Box::new(|count: u64| {
            let is_taken = entries.as_mut().is_some_and(|it| it.spend(count as f64))
                || account.try_take(Resource::Entries, count as f64).is_some();
            account.note_rejections(is_taken.into());
            is_taken
        });
        let (transactions, outcome) =
            (submissions.iter().take(*count).collect(), Outcome::default());
        Request { transactions, work: *work, max_work_each: *max_work_each, take_entries, outcome }
    }

    /// It is done here, so that a sender who has hung up pays all the same.
    fn settle(&mut self, outcome: Option<&Outcome>) {
        self.checks.take().into_iter().for_each(Deposit::refund);
        if let Some(outcome) = outcome {
            self.account.charge(Resource::Checks, outcome.work - outcome.paid_work);
            self.account.earn(outcome.paid, outcome.paid_work);
        }
    }
}

impl AdmissionQueue {
    /// Waits until `job` has been served.
    pub(crate) async fn serve(&self, job: AdmissionJob) -> Result<Served, Error> {
        self.enqueue(job).await.map_err(|_| Error::Stopped)
    }

    fn enqueue(&self, job: AdmissionJob) -> oneshot::Receiver<Served> {
        let (reply, served) = oneshot::channel();
        let mut state = self.state.lock();
        if !state.closed {
            let siblings = job.account.queued.fetch_add(1, Relaxed) as u32;
            // A known node speaks for many senders, and has only this one job for them all.
            let wait =
                if job.account.is_known() { job.work / 16 } else { job.work * (siblings + 1) };
            state.arrivals += 1;
            let turn = (state.virtual_time + wait, state.arrivals);
            state.jobs.insert(turn, (job, reply));
            self.arrived.notify_one();
        }
        served
    }

    /// Judges what arrives on the calling thread, until it is dropped. `mint` waits for room.
    pub(crate) async fn run(
        &self,
        mint: impl AsyncFn() -> Option<Arc<Mint>>,
        transport: Transport,
    ) {
        loop {
            let mut work = Duration::ZERO;
            while work < BREATH {
                while self.state.lock().jobs.is_empty() {
                    self.arrived.notified().await;
                }
                work += self.serve_slice(mint().await.as_deref());
            }
            transport.breathe().await;
        }
    }

    /// Judges a slice of what has arrived, and returns its work. Without a mint, gives it back.
    fn serve_slice(&self, mint: Option<&Mint>) -> Duration {
        let mut jobs = self.take();
        let mut requests: Vec<_> = jobs.iter_mut().map(|(job, _)| job.request()).collect();
        let is_served = mint.is_some_and(|mint| mint.serve(&mut requests, clock::now()).is_ok());
        let outcomes: Vec<_> = requests.into_iter().map(|request| request.outcome).collect();
        let work = outcomes.iter().map(|outcome| outcome.work).sum();
        for ((mut job, reply), outcome) in jobs.into_iter().zip(outcomes) {
            let outcome = is_served.then_some(outcome);
            job.settle(outcome.as_ref());
            let _sender_may_be_gone = reply.send((job, outcome));
        }
        work
    }

    fn take(&self) -> Vec<(AdmissionJob, oneshot::Sender<Served>)> {
        let (mut jobs, mut work) = (Vec::new(), Duration::ZERO);
        let mut state = self.state.lock();
        while work < SLICE
            && let Some((_, (job, reply))) = state.jobs.pop_first()
        {
            // Virtual time is what each sender would have had, had all been served at once.
            let senders = state.jobs.len() as u32 + 1;
            state.virtual_time += job.work / senders;
            job.account.queued.fetch_sub(1, Relaxed);
            let is_earned = job.checks.as_ref().is_none_or(Deposit::is_earned);
            work += job.work * if is_earned { 1 } else { UNEARNED_FACTOR };
            jobs.push((job, reply));
        }
        jobs
    }

    /// Turns away what is queued, and all that comes later.
    pub(crate) fn close(&self) {
        *self.state.lock() = State { closed: true, ..State::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::tests::{address, budgets};

    fn job(account: &Arc<Account>, count: usize) -> AdmissionJob {
        AdmissionJob {
            submissions: Submissions::default(),
            count,
            work: SLICE * count as u32 / 256,
            max_work_each: Duration::MAX,
            account: account.clone(),
            checks: None,
            entries: None,
        }
    }

    fn counts(queue: &AdmissionQueue) -> Vec<usize> {
        queue.take().iter().map(|(job, _)| job.count).collect()
    }

    fn queue_and_accounts() -> (AdmissionQueue, [Arc<Account>; 2]) {
        let budgets = budgets(1, 1);
        (AdmissionQueue::default(), [1, 2].map(|number| budgets.of(address(number))))
    }

    #[test]
    fn a_single_payment_goes_ahead_of_full_batches() {
        let (queue, [one, _]) = queue_and_accounts();
        let _waiting = [256, 256, 256, 1].map(|count| queue.enqueue(job(&one, count)));
        assert_eq!(counts(&queue), [1, 256]);
    }

    #[test]
    fn a_single_payment_does_not_wait_out_a_round_that_has_begun() {
        let (queue, [one, _]) = queue_and_accounts();
        let _heavy: Vec<_> = (0..16).map(|_| queue.enqueue(job(&one, 256))).collect();
        queue.take();
        let _light = queue.enqueue(job(&one, 1));
        assert_eq!(counts(&queue)[0], 1);
    }

    #[test]
    fn many_connections_of_one_address_do_not_crowd_out_another() {
        let (queue, [one, other]) = queue_and_accounts();
        let _crowd: Vec<_> = (0..5000).map(|_| queue.enqueue(job(&one, 1))).collect();
        let _alone = queue.enqueue(job(&other, 2));
        assert!(counts(&queue).contains(&2));
    }

    #[test]
    fn a_stream_of_small_jobs_does_not_starve_a_large_one() {
        let (queue, [one, other]) = queue_and_accounts();
        let _large = queue.enqueue(job(&one, 256));
        let served = (0..20).any(|_| {
            let _small: Vec<_> = (0..16).map(|_| queue.enqueue(job(&other, 16))).collect();
            counts(&queue).contains(&256)
        });
        assert!(served);
    }
}
