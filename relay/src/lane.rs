//! The queue in front of one core, shared fairly between senders.
//!
//! Each sender has at most one job here, which is the queue's bound and the
//! senders' back-pressure. Jobs are served by weighted fair queueing, so a
//! sender of single payments goes ahead of those who send full batches.

use std::collections::BTreeMap;

use coopmint_engine::{Error, Mint};
use coopmint_protocol::{LogIndex, Timestamp};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::submissions::Submissions;

struct Job {
    submissions: Submissions,
    reply: oneshot::Sender<Vec<LogIndex>>,
}

#[derive(Default)]
pub(crate) struct Lane {
    queue: Mutex<Queue>,
    arrived: Notify,
}

#[derive(Default)]
struct Queue {
    /// By the virtual time at which each is due, then by arrival.
    jobs: BTreeMap<(u64, u64), Job>,
    virtual_time: u64,
    arrivals: u64,
    closed: bool,
}

impl Lane {
    /// Waits until `submissions` are ordered, and returns the entry that answers each.
    pub(crate) async fn admit(&self, submissions: Submissions) -> Result<Vec<LogIndex>, Error> {
        self.enqueue(submissions).await.map_err(|_| Error::Stopped)
    }

    fn enqueue(&self, submissions: Submissions) -> oneshot::Receiver<Vec<LogIndex>> {
        let (reply, answers) = oneshot::channel();
        let mut queue = self.queue.lock();
        if !queue.closed {
            queue.arrivals += 1;
            let turn = (queue.virtual_time + submissions.cost() as u64, queue.arrivals);
            queue.jobs.insert(turn, Job { submissions, reply });
            self.arrived.notify_one();
        }
        answers
    }

    /// Waits until there is work.
    pub(crate) async fn wait(&self) {
        while self.queue.lock().jobs.is_empty() {
            self.arrived.notified().await;
        }
    }

    /// Judges whatever has arrived, up to a batch, on this thread. Without a mint, turns it away.
    ///
    /// Returns the [cost](Submissions::cost) of the work.
    pub(crate) fn serve_batch(&self, mint: Option<&Mint>) -> usize {
        let jobs = self.take();
        let transactions: Vec<_> = jobs.iter().flat_map(|job| job.submissions.iter()).collect();
        // If the mint has stopped, dropping the jobs tells their senders.
        let answers = mint.map(|mint| mint.admit(&transactions, Timestamp::now()));
        let Some(Ok(answers)) = answers else { return 0 };
        let cost = jobs.iter().map(|job| job.submissions.cost()).sum();
        let mut answers = answers.into_iter();
        for Job { submissions, reply } in jobs {
            let _sender_may_be_gone =
                reply.send(answers.by_ref().take(submissions.len()).collect());
        }
        cost
    }

    fn take(&self) -> Vec<Job> {
        let (mut jobs, mut cost) = (Vec::new(), 0);
        let mut queue = self.queue.lock();
        while cost < Submissions::FULL
            && let Some((_, job)) = queue.jobs.pop_first()
        {
            // Virtual time is what each sender would have had, had all been served at once.
            queue.virtual_time += job.submissions.cost().div_ceil(queue.jobs.len() + 1) as u64;
            cost += job.submissions.cost();
            jobs.push(job);
        }
        jobs
    }

    /// Turns away what is queued, and all that comes later.
    pub(crate) fn close(&self) {
        *self.queue.lock() = Queue { closed: true, ..Queue::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(count: usize) -> Submissions {
        Submissions::pack(vec![[0; 200]; count]).remove(0)
    }

    #[test]
    fn a_single_payment_goes_ahead_of_full_batches() {
        let lane = Lane::default();
        let _waiting = [256, 256, 256, 1].map(|count| lane.enqueue(batch(count)));
        let sizes: Vec<_> = lane.take().iter().map(|job| job.submissions.len()).collect();
        assert_eq!(sizes, [1, 256]);
    }

    #[test]
    fn a_single_payment_does_not_wait_out_a_round_that_has_begun() {
        let lane = Lane::default();
        let _heavy: Vec<_> = (0..16).map(|_| lane.enqueue(batch(256))).collect();
        lane.take();
        let _light = lane.enqueue(batch(1));
        assert_eq!(lane.take()[0].submissions.len(), 1);
    }

    #[test]
    fn a_stream_of_small_jobs_does_not_starve_a_large_one() {
        let lane = Lane::default();
        let _large = lane.enqueue(batch(256));
        let served = (0..20).any(|_| {
            let _small: Vec<_> = (0..16).map(|_| lane.enqueue(batch(16))).collect();
            lane.take().iter().any(|job| job.submissions.len() == 256)
        });
        assert!(served);
    }
}
