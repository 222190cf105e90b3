//! One connection of a load: a thread that sends and a thread that receives.
//!
//! They tell each other how far they are over two channels. When either ends,
//! its channel closes and the other follows, so no failure leaves one waiting.

use std::iter::StepBy;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use coopmint_protocol::{Client, ClientError, Level, Receiver, Sender};
use indicatif::ProgressBar;

use super::recording::{Answer, Sent, Transcript};
use crate::Payments;

/// The least time between an open loop's writes, for each of its connections, so that many
/// connections take no more CPU from the node than few. What it adds to latency is counted.
const TICK: Duration = Duration::from_micros(125);

/// The most payments in one write, so that a sender far behind its schedule still sees `stop`.
const MAX_BURST: usize = 1024;

/// When payments are sent.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// As fast as their answers are final. Latency counts from the send.
    Closed {
        /// The most that one connection leaves unanswered.
        window: NonZeroUsize,
    },
    /// On a fixed schedule, whatever the node does. Latency counts from the scheduled time, so a
    /// stall is charged to every payment that it delays.
    Open {
        /// Payments a second, over all connections. Above zero.
        per_second: f64,
    },
}

/// What the connections of one run share.
pub(super) struct Shared<'a, 'run> {
    pub(super) pace: Pace,
    pub(super) connections: NonZeroUsize,
    pub(super) payments: Payments<'a>,
    pub(super) start: Instant,
    /// In a closed loop, the first payment that no connection has claimed.
    pub(super) unclaimed: AtomicUsize,
    pub(super) stop: &'run AtomicBool,
    pub(super) bar: ProgressBar,
}

/// A thread's result. Its panic goes on in the caller.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// Runs connection number `position` to its end.
pub(super) fn drive(
    run: &Shared<'_, '_>,
    position: usize,
    client: Client,
) -> Result<Transcript, ClientError> {
    let is_backbone = !client.trust().rosters().is_empty();
    let (sender, mut receiver) = client.split();
    let (announce, announced) = mpsc::channel();
    let (credit, credited) = mpsc::channel();
    let outbound = Outbound { run, sender, announce, credited, sent: Vec::new() };
    thread::scope(|scope| {
        let sending = scope.spawn(move || outbound.send_all(position));
        let answers = receive_all(run, (&mut receiver, is_backbone), announced, credit);
        if answers.is_err() {
            run.stop.store(true, Ordering::Relaxed);
        }
        receiver.close();
        let sent = join(sending);
        // The receiver's error comes first, because it has the node's reason.
        let [promises, answers] = answers?;
        Ok(Transcript { promises, answers, sent: sent? })
    })
}

/// Returns the accepted receipts, which only a backbone sends, and the final ones.
fn receive_all(
    run: &Shared<'_, '_>,
    (receiver, is_backbone): (&mut Receiver, bool),
    announced: mpsc::Receiver<usize>,
    credit: mpsc::Sender<usize>,
) -> Result<[Vec<Answer>; 2], ClientError> {
    let (mut promises, mut promised) = (Vec::new(), 0);
    let (mut answers, mut answered) = (Vec::new(), 0);
    for sent in announced {
        while answered < sent || (is_backbone && promised < sent) {
            let receipts = receiver.receive_any()?;
            let (at, count) = (run.start.elapsed(), receipts.entries.len());
            if receipts.level == Level::Accepted {
                promises.push(Answer { at, receipts });
                promised += count;
                continue;
            }
            answers.push(Answer { at, receipts });
            answered += count;
            run.bar.inc(count as u64);
            // A sender that has finished needs no credit.
            let _ = credit.send(answered);
        }
    }
    Ok([promises, answers])
}

struct Outbound<'a, 'run> {
    run: &'run Shared<'a, 'run>,
    sender: Sender,
    /// How many payments have been sent, or are about to be.
    announce: mpsc::Sender<usize>,
    /// How many have been answered.
    credited: mpsc::Receiver<usize>,
    sent: Vec<Sent>,
}

impl Outbound<'_, '_> {
    fn send_all(mut self, position: usize) -> Result<Vec<Sent>, ClientError> {
        match self.run.pace {
            Pace::Closed { window } => self.closed_loop(window.get())?,
            Pace::Open { per_second } => self.open_loop(position, per_second)?,
        }
        Ok(self.sent)
    }

    /// Claims payments a burst at a time, so that a faster connection sends more of them.
    fn closed_loop(&mut self, window: usize) -> Result<(), ClientError> {
        let (burst, count) = (window.div_ceil(4).min(MAX_BURST), self.run.payments.len());
        let mut answered = 0;
        while !self.run.stop.load(Ordering::Relaxed) {
            if self.sent.len() + burst > answered + window {
                let Ok(credit) = self.credited.recv() else { break };
                answered = credit;
                continue;
            }
            let first = self.run.unclaimed.fetch_add(burst, Ordering::Relaxed);
            if first >= count {
                break;
            }
            let now = self.run.start.elapsed();
            self.send((first..count.min(first + burst)).step_by(1), |_| now)?;
        }
        Ok(())
    }

    /// Payment `n` is due at `n / per_second`, and the connections take turns.
    fn open_loop(&mut self, position: usize, per_second: f64) -> Result<(), ClientError> {
        let (step, count) = (self.run.connections.get(), self.run.payments.len());
        let due = |payment: usize| Duration::from_secs_f64(payment as f64 / per_second);
        let (mut next, mut not_before) = (position, Duration::ZERO);
        while next < count && !self.run.stop.load(Ordering::Relaxed) {
            thread::sleep(due(next).max(not_before).saturating_sub(self.run.start.elapsed()));
            let now = self.run.start.elapsed();
            let overdue = (next..count).step_by(step).take_while(|&payment| due(payment) <= now);
            let burst = overdue.take(MAX_BURST).count();
            self.send((next..count.min(next + burst * step)).step_by(step), due)?;
            next += burst * step;
            not_before = if burst < MAX_BURST { now + TICK * step as u32 } else { now };
            self.credited.try_iter().for_each(drop);
        }
        Ok(())
    }

    fn send(
        &mut self,
        payments: StepBy<Range<usize>>,
        since: impl Fn(usize) -> Duration,
    ) -> Result<(), ClientError> {
        // First, because the write may block until the receiver reads.
        self.announce.send(self.sent.len() + payments.len()).map_err(|_| ClientError::Closed)?;
        for payment in payments {
            self.sent.push(Sent::new(payment, since(payment)));
            self.sender.submit(self.run.payments.get(payment))?;
        }
        self.sender.flush()
    }
}
