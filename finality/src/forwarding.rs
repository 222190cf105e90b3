//! A node's payments, from when it sends them on until its own ledger shows their final answers.
//!
//! They outlive any one upstream and any one mint: whatever is not final is sent again, in order,
//! to the next. That is safe, since a transaction sent again gets its first receipt.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// No upstream is given more than this many times the patience, whatever the load.
const MOST_PATIENCE: u32 = 12;

/// Batches `B` of payments, and the mint's answers `A` to them.
pub struct Queue<B, A> {
    /// Oldest first. All of them are older than those that have no answer.
    answered: VecDeque<(Sent<B>, A)>,
    unanswered: VecDeque<Sent<B>>,
}

struct Sent<B> {
    batch: B,
    /// Those whose senders still wait.
    payments: usize,
    since: Instant,
}

impl<B, A> Default for Queue<B, A> {
    fn default() -> Self {
        Queue { answered: VecDeque::new(), unanswered: VecDeque::new() }
    }
}

impl<B, A> Queue<B, A> {
    /// Takes a batch of so many payments that is about to be sent.
    pub fn push(&mut self, now: Instant, batch: B, payments: usize) {
        self.unanswered.push_back(Sent { batch, payments, since: now });
    }

    /// Takes the answer to the oldest batch that has none, and returns that batch.
    pub fn answer(&mut self, answer: A) -> Option<&mut B> {
        self.answered.push_back((self.unanswered.pop_front()?, answer));
        self.answered.back_mut().map(|(sent, _)| &mut sent.batch)
    }

    /// Gives up the oldest batches, as far as their answers are final.
    pub fn confirm(&mut self, is_final: impl Fn(&A) -> bool) -> Vec<(B, A)> {
        let count = self.answered.iter().take_while(|(_, answer)| is_final(answer)).count();
        self.answered.drain(..count).map(|(sent, answer)| (sent.batch, answer)).collect()
    }

    /// Lets `serve` answer senders from the node's own ledger, and say how many payments remain.
    ///
    /// A payment can become final through other nodes while its upstream says nothing. Its batch
    /// keeps its place, since answers come in order.
    pub fn serve(&mut self, mut serve: impl FnMut(&mut B) -> usize) {
        for sent in self.unanswered.iter_mut().filter(|sent| sent.payments > 0) {
            sent.payments = serve(&mut sent.batch);
        }
    }

    /// Forgets every answer, for a new upstream or term.
    ///
    /// `salvage` is batches of a tail that was set aside, with their numbers of payments. They go
    /// first, since later payments may spend them.
    ///
    /// `prune` takes from a batch what a follower has left unanswered, and says how many payments
    /// remain. That follower sends them elsewhere, and they would multiply. The oldest batch is
    /// spared, so that a mint which ignores it keeps every node waiting that it has been through.
    pub fn restart(
        &mut self,
        now: Instant,
        salvage: impl IntoIterator<Item = (B, usize)>,
        mut prune: impl FnMut(&mut B) -> usize,
    ) {
        let since = self.waiting_since().unwrap_or(now);
        let salvage = salvage.into_iter().map(|(batch, payments)| Sent { batch, payments, since });
        let older = salvage.chain(self.answered.drain(..).map(|(sent, _)| sent));
        self.unanswered = older.chain(self.unanswered.drain(..)).collect();
        let waited_for = self.unanswered.iter_mut().filter(|sent| sent.payments > 0);
        waited_for.skip(1).for_each(|sent| sent.payments = prune(&mut sent.batch));
        self.unanswered.retain(|sent| sent.payments > 0);
    }

    /// The batches that have no answer, oldest first.
    pub fn unanswered(&self) -> impl Iterator<Item = &B> {
        self.unanswered.iter().map(|sent| &sent.batch)
    }

    /// The batches whose senders wait, oldest first, and whether each has its answer.
    pub fn waiting(&self) -> impl Iterator<Item = (&B, bool)> {
        self.waited_for().map(|(sent, is_answered)| (&sent.batch, is_answered))
    }

    /// Since when the oldest payment has waited to be final. Serving others makes up for nothing.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.waited_for().next().map(|(sent, _)| sent.since)
    }

    /// Since when the oldest batch has waited for its answer.
    pub fn unanswered_since(&self) -> Option<Instant> {
        self.unanswered.front().map(|sent| sent.since)
    }

    fn waited_for(&self) -> impl Iterator<Item = (&Sent<B>, bool)> {
        let answered = self.answered.iter().map(|(sent, _)| (sent, true));
        let all = answered.chain(self.unanswered.iter().map(|sent| (sent, false)));
        all.filter(|(sent, _)| sent.payments > 0)
    }
}

/// Says when a relay should leave its upstream for a backup.
pub struct Failover {
    patience: Duration,
    took_over: Instant,
    /// When the relay was last too busy to want more of it.
    excused: Instant,
    /// The ledger's length, and when it was last seen to grow.
    grown: (u64, Instant),
    /// A size that has been shown and that the ledger has not reached, and since when.
    behind: Option<(u64, Instant)>,
}

/// What a relay sees for itself.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The number of final entries in its ledger.
    pub size: u64,
    /// The number of all its entries.
    pub held: u64,
    /// The longest ledger that is certified or that an upstream has shown, unless that one has
    /// failed to send it.
    pub shown_size: u64,
    /// See [`Queue::waiting_since`].
    pub waiting_since: Option<Instant>,
    /// See [`Queue::unanswered_since`].
    pub unanswered_since: Option<Instant>,
    /// It is checking entries, so a short wait is not the upstream's doing.
    pub is_busy: bool,
}

impl Failover {
    /// For an upstream that takes over now.
    pub fn new(now: Instant, patience: Duration) -> Failover {
        Failover { patience, took_over: now, excused: now, grown: (0, now), behind: None }
    }

    /// Whether the upstream has withheld the ledger, its answers or their finality for too long.
    pub fn is_due(&mut self, now: Instant, progress: Progress) -> bool {
        let Progress { size, held, shown_size, waiting_since, unanswered_since, is_busy } =
            progress;
        let is_ahead = |&(shown, _): &(u64, Instant)| shown > size;
        self.behind = self.behind.filter(is_ahead).or(Some((shown_size, now)).filter(is_ahead));
        if is_busy {
            self.excused = now;
        }
        self.grown = (held, if held > self.grown.0 { now } else { self.grown.1 });
        let (behind, most) = (self.behind.map(|(_, since)| since), MOST_PATIENCE * self.patience);
        // Where several have failed, the cause is likely beyond them, and each change costs a
        // payment its place in line. So each is given as long as all before it.
        let is_over = |since: Option<Instant>, start: Instant, least: Duration| {
            since.is_some_and(|it| now - it.max(start) > (self.took_over - it).clamp(least, most))
        };
        is_over(unanswered_since, self.excused, self.patience)
            || is_over(behind, self.excused.max(self.grown.1), self.patience)
            || is_over(waiting_since, self.took_over, 2 * self.patience)
            || is_over(behind, self.took_over, most)
    }
}
