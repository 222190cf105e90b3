//! One sender's part of a batch, and how much may be done for it without a fee.
//!
//! Nobody knows whether a payment pays until the work on it is done. So the work is set aside
//! first, and the mint stops short of whatever is not covered. The caller refunds what was paid for.

use std::time::Duration;

use coopmint_protocol::LogIndex;

/// About what one rejection takes on disk. Larger things count as several entries.
const ENTRY_LEN: usize = 200;

/// The entries that something of `len` bytes counts as, when it is stored without a fee.
pub fn unpaid_entries(len: usize) -> u64 {
    1 + (len / ENTRY_LEN) as u64
}

/// What the next submission needs, and its sender has not set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// This much work.
    Work(Duration),
    /// This many entries that pay no fee.
    Entries(u64),
}

/// Submissions from one sender, in order.
pub struct Request<'a> {
    /// They may spend earlier ones.
    pub transactions: Vec<&'a [u8]>,
    /// The work that is set aside for them.
    pub work: Duration,
    /// A submission that needs more work than this is answered `busy`.
    pub max_work_each: Duration,
    /// Is asked before unpaid entries are written, and says whether they may be.
    pub take_entries: Box<dyn FnMut(u64) -> bool + 'a>,
    /// What has become of them.
    pub outcome: Outcome,
}

/// How far a [`Request`] has got.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The entries that answer its first submissions.
    pub answers: Vec<LogIndex>,
    /// Why the rest have no answer.
    pub shortfall: Option<Shortfall>,
    /// The work done. It may pass what was set aside by the reading of one submission.
    pub work: Duration,
    /// The part of it that fees have paid for.
    pub paid_work: Duration,
    /// The payments that paid.
    pub paid: u64,
}

impl<'a> Request<'a> {
    /// A request with no limit.
    pub fn unmetered(transactions: Vec<&'a [u8]>) -> Request<'a> {
        let (work, max_work_each, outcome) = (Duration::MAX, Duration::MAX, Outcome::default());
        Request { transactions, work, max_work_each, take_entries: Box::new(|_| true), outcome }
    }

    /// Counts `work` as done if it is covered, and otherwise only the `reading` that found it out.
    pub(super) fn spend(&mut self, work: Duration, reading: Duration) -> bool {
        let is_covered = self.outcome.work + work <= self.work;
        self.outcome.work += if is_covered { work } else { reading };
        if !is_covered {
            self.outcome.shortfall = Some(Shortfall::Work(work));
        }
        is_covered
    }

    /// Whether `count` unpaid entries may be written.
    pub(super) fn may_write(&mut self, count: u64) -> bool {
        let may = !self.is_halted() && (self.take_entries)(count);
        if !may && !self.is_halted() {
            self.outcome.shortfall = Some(Shortfall::Entries(count));
        }
        may
    }

    /// Whether a submission has gone unanswered, so that those behind it must too.
    pub(super) fn is_halted(&self) -> bool {
        matches!(self.outcome.shortfall, Some(Shortfall::Entries(_)))
    }
}
