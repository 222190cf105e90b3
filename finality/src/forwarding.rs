//! A node's payments, from when it sends them on until its own ledger shows their final answers.
//!
//! They outlive any one upstream and any one mint: whatever is not final is sent again, in order,
//! to the next. That is safe, since a transaction sent again gets its first receipt.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The waiting that one final payment makes up for. A node with a long queue thus has no cause to
/// complain while 500 of its payments a second become final.
const CREDIT: Duration = Duration::from_millis(2);

/// Batches `B` of payments, and the mint's answers `A` to them.
pub struct Queue<B, A> {
    /// Oldest first. All of them are older than those that have no answer.
    answered: VecDeque<(Sent<B>, A)>,
    unanswered: VecDeque<Sent<B>>,
    waiting_since: Option<Instant>,
}

struct Sent<B> {
    batch: B,
    payments: usize,
    since: Instant,
}

impl<B, A> Default for Queue<B, A> {
    fn default() -> Self {
        Queue { answered: VecDeque::new(), unanswered: VecDeque::new(), waiting_since: None }
    }
}

impl<B, A> Queue<B, A> {
    /// Takes a batch of so many payments that is about to be sent.
    pub fn push(&mut self, now: Instant, batch: B, payments: usize) {
        self.unanswered.push_back(Sent { batch, payments, since: now });
        self.waiting_since.get_or_insert(now);
    }

    /// Takes the answer to the oldest batch that has none, and returns that batch.
    pub fn answer(&mut self, answer: A) -> Option<&mut B> {
        self.answered.push_back((self.unanswered.pop_front()?, answer));
        self.answered.back_mut().map(|(sent, _)| &mut sent.batch)
    }

    /// Gives up the oldest batches, as far as their answers are final.
    pub fn confirm(&mut self, now: Instant, is_final: impl Fn(&A) -> bool) -> Vec<(B, A)> {
        let count = self.answered.iter().take_while(|(_, answer)| is_final(answer)).count();
        let served: usize = self.answered.range(..count).map(|(sent, _)| sent.payments).sum();
        let done = self.answered.drain(..count).map(|(sent, answer)| (sent.batch, answer));
        let done = done.collect();
        let credited = self.waiting_since.map(|since| now.min(since + CREDIT * served as u32));
        self.waiting_since = self.oldest_sent().and_then(|oldest| credited.max(Some(oldest.since)));
        done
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
        let since = *self.waiting_since.get_or_insert(now);
        let salvage = salvage.into_iter().map(|(batch, payments)| Sent { batch, payments, since });
        let older = salvage.chain(self.answered.drain(..).map(|(sent, _)| sent));
        self.unanswered = older.chain(self.unanswered.drain(..)).collect();
        self.unanswered.iter_mut().skip(1).for_each(|sent| sent.payments = prune(&mut sent.batch));
        self.unanswered.retain(|sent| sent.payments > 0);
        self.waiting_since.take_if(|_| self.unanswered.is_empty());
    }

    /// The batches that have no answer, oldest first.
    pub fn unanswered(&self) -> impl Iterator<Item = &B> {
        self.unanswered.iter().map(|sent| &sent.batch)
    }

    /// Whether the oldest batch has its answer, and waits only for that to be final.
    pub fn is_answered(&self) -> bool {
        !self.answered.is_empty()
    }

    /// Since when the oldest payment has waited, less the credit for those before it.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.waiting_since
    }

    /// The oldest batch.
    pub fn oldest(&self) -> Option<&B> {
        self.oldest_sent().map(|sent| &sent.batch)
    }

    fn oldest_sent(&self) -> Option<&Sent<B>> {
        self.answered.front().map(|(sent, _)| sent).or(self.unanswered.front())
    }
}

/// Says when a relay should leave its upstream for a backup.
pub struct Failover {
    patience: Duration,
    /// When this upstream took over, or the relay was last too busy to want more of it.
    excused: Instant,
    /// A size that a backup has shown and the ledger has not reached, and since when.
    behind: Option<(u64, Instant)>,
}

/// What a relay sees for itself.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The number of final entries in its ledger.
    pub size: u64,
    /// The longest ledger that a backup has shown under a mint's signature. `None` without one.
    pub backup_size: Option<u64>,
    /// Since when its oldest payments have waited, if they have no answer.
    pub waiting_since: Option<Instant>,
    /// It is checking entries, so a wait is not the upstream's doing.
    pub is_busy: bool,
}

impl Failover {
    /// For an upstream that takes over now.
    pub fn new(now: Instant, patience: Duration) -> Failover {
        Failover { patience, excused: now, behind: None }
    }

    /// Whether the upstream has withheld the ledger or its answers for too long.
    pub fn is_due(&mut self, now: Instant, progress: Progress) -> bool {
        let Progress { size, backup_size, waiting_since, is_busy } = progress;
        let shown = backup_size.map(|shown| (shown, now));
        let is_ahead = |&(shown, _): &(u64, Instant)| shown > size;
        self.behind = self.behind.filter(is_ahead).or(shown.filter(is_ahead));
        if is_busy {
            self.excused = now;
        }
        let since =
            [waiting_since, self.behind.map(|(_, since)| since)].into_iter().flatten().min();
        backup_size.and(since).is_some_and(|since| now - since.max(self.excused) > self.patience)
    }
}
