//! A relay's payments, from when it takes them until its own ledger shows their answers.
//!
//! They outlive any one upstream: whatever is unsettled is sent again, in order,
//! to the next. That is safe, since a transaction sent again gets its first receipt.

use std::collections::VecDeque;
use std::sync::Arc;

use bitcoin::Txid;
use coopmint_engine::{Error, submission_id};
use coopmint_protocol::LogIndex;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::node::Source;
use crate::submissions::Submissions;

/// The [cost](Submissions::cost) of all unsettled payments. Senders wait their turn beyond it.
const MAX_COST: usize = 16 << 20;
/// A flight takes no more jobs once it costs this much.
const FLIGHT_COST: usize = 4 * Submissions::FULL;
pub(super) const MAX_FLIGHTS: usize = 1024;

pub(super) struct Job {
    submissions: Submissions,
    source: Source,
    waiter: Waiter,
}

struct Waiter {
    count: usize,
    reply: oneshot::Sender<Vec<LogIndex>>,
    _cost: OwnedSemaphorePermit,
}

/// Jobs merged into one batch.
pub(super) struct Flight {
    pub(super) transactions: Vec<Vec<u8>>,
    pub(super) txids: Vec<Txid>,
}

struct Unsettled {
    flight: Arc<Flight>,
    waiters: Vec<Waiter>,
    _place: OwnedSemaphorePermit,
}

pub(super) struct Flights {
    jobs: mpsc::Sender<Job>,
    cost: Arc<Semaphore>,
    count: Arc<Semaphore>,
    unsettled: Mutex<VecDeque<Unsettled>>,
}

impl Flights {
    /// Returns the waiting jobs too, which only the link that leads may take.
    pub(super) fn new() -> (Flights, mpsc::Receiver<Job>) {
        let (jobs, waiting) = mpsc::channel(MAX_COST / Submissions::LEAST_COST);
        let [cost, count] = [MAX_COST, MAX_FLIGHTS].map(|limit| Arc::new(Semaphore::new(limit)));
        (Flights { jobs, cost, count, unsettled: Mutex::default() }, waiting)
    }

    /// Queues payments, waiting for room. Their answers come once they are in the ledger.
    pub(super) async fn push(
        &self,
        submissions: Submissions,
        source: Source,
    ) -> Result<oneshot::Receiver<Vec<LogIndex>>, Error> {
        let cost = self.cost.clone().acquire_many_owned(submissions.cost() as u32).await;
        let (reply, answers) = oneshot::channel();
        let waiter =
            Waiter { count: submissions.len(), reply, _cost: cost.map_err(|_| Error::Stopped)? };
        self.jobs.send(Job { submissions, source, waiter }).await.map_err(|_| Error::Stopped)?;
        Ok(answers)
    }

    /// Waits for jobs and merges those that have come. Also returns the payments of our own clients.
    ///
    /// No job is lost if this is dropped.
    pub(super) async fn launch(
        &self,
        waiting: &mut mpsc::Receiver<Job>,
    ) -> (Arc<Flight>, Vec<Txid>) {
        let place = self.count.clone().acquire_owned().await.expect("it is never closed");
        let mut next = waiting.recv().await;
        let mut flight = Flight { transactions: Vec::new(), txids: Vec::new() };
        let (mut waiters, mut issued, mut cost) = (Vec::new(), Vec::new(), 0);
        while let Some(Job { submissions, source, waiter }) = next {
            let start = flight.txids.len();
            flight.txids.extend(submissions.iter().map(submission_id));
            flight.transactions.extend(submissions.iter().map(<[u8]>::to_vec));
            if source == Source::Client {
                issued.extend(&flight.txids[start..]);
            }
            waiters.push(waiter);
            cost += submissions.cost();
            next = (cost < FLIGHT_COST).then(|| waiting.try_recv().ok()).flatten();
        }
        let flight = Arc::new(flight);
        self.unsettled.lock().push_back(Unsettled {
            flight: flight.clone(),
            waiters,
            _place: place,
        });
        (flight, issued)
    }

    /// The flights to send again, oldest first.
    pub(super) fn unsettled(&self) -> Vec<Arc<Flight>> {
        self.unsettled.lock().iter().map(|each| each.flight.clone()).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unsettled.lock().is_empty()
    }

    /// Gives the oldest flight's senders their answers.
    pub(super) fn settle(&self, answers: Vec<LogIndex>) {
        let oldest = self.unsettled.lock().pop_front().expect("a flight was answered");
        let mut answers = answers.into_iter();
        for Waiter { count, reply, .. } in oldest.waiters {
            let _sender_may_be_gone = reply.send(answers.by_ref().take(count).collect());
        }
    }
}
