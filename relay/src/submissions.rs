//! Transactions from one sender, in the order sent.

use coopmint_engine::{Error, Ledger};
use coopmint_protocol::frame::MAX_PAYLOAD_LEN;
use coopmint_protocol::{Event, LogIndex};

/// Who handed this node a payment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Client,
    Follower,
    /// A follower that has a seat on the backbone.
    SuperPeer,
}

const MAX_LEN: usize = 128 << 10;

/// A few transactions in one buffer.
#[derive(Clone, Debug, Default)]
pub struct Submissions {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Submissions {
    /// The most in one batch.
    pub(crate) const MAX_COUNT: usize = 256;

    /// The [`cost`](Submissions::cost) of a full batch.
    pub(crate) const FULL: usize = MAX_LEN;

    /// The cost of one small transaction.
    pub(crate) const LEAST_COST: usize = MAX_LEN / Submissions::MAX_COUNT;

    /// Whether `transaction` is short enough to travel between nodes. No valid one is longer.
    pub fn takes(transaction: &[u8]) -> bool {
        transaction.len() <= MAX_PAYLOAD_LEN
    }

    /// Packs `transactions` into as few batches as hold them.
    pub fn pack(transactions: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Self> {
        let mut batches: Vec<Submissions> = Vec::new();
        for transaction in transactions {
            match batches.last_mut().filter(|batch| !batch.is_full()) {
                Some(batch) => batch.push(transaction.as_ref()),
                None => batches.push(Submissions::of(transaction.as_ref())),
            }
        }
        batches
    }

    fn of(transaction: &[u8]) -> Submissions {
        Submissions { bytes: transaction.to_vec(), ends: vec![transaction.len()] }
    }

    /// Adds one at the end.
    pub fn push(&mut self, transaction: &[u8]) {
        self.bytes.extend_from_slice(transaction);
        self.ends.push(self.bytes.len());
    }

    /// Removes the first `count` and returns them.
    pub(crate) fn take_front(&mut self, count: usize) -> Submissions {
        let mut rest = Submissions::default();
        self.iter().skip(count).for_each(|transaction| rest.push(transaction));
        self.ends.truncate(count);
        self.bytes.truncate(self.ends.last().copied().unwrap_or(0));
        if !rest.is_empty() {
            self.bytes.shrink_to_fit();
            self.ends.shrink_to_fit();
        }
        std::mem::replace(self, rest)
    }

    /// Undoes [`take_front`](Submissions::take_front).
    pub(crate) fn put_back(&mut self, front: Submissions) {
        std::mem::replace(self, front).iter().for_each(|transaction| self.push(transaction));
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// A measure of the work, by count or by bytes, whichever is nearer its limit.
    pub(crate) fn cost(&self) -> usize {
        self.bytes.len().max(self.len() * Submissions::LEAST_COST)
    }

    /// Whether another batch should be begun.
    pub fn is_full(&self) -> bool {
        self.cost() >= Submissions::FULL
    }

    /// Each one, in order.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.bytes[start..end])
    }
}

/// What each of the entries that answer some submissions says.
pub fn verdicts(ledger: &Ledger, answers: &[LogIndex]) -> Result<Vec<Event>, Error> {
    let mut events = Vec::with_capacity(answers.len());
    for run in answers.chunk_by(|a, b| a.next() == *b) {
        ledger.entries(run[0]..run[run.len() - 1].next(), |_, entry, _, _| {
            events.push(entry.event);
            Ok::<_, Error>(())
        })?;
    }
    Ok(events)
}
