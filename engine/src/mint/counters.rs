//! What a mint has done, and where its serial time went.

use std::time::Duration;

use parking_lot::Mutex;

/// Totals since the mint opened.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Transactions accepted.
    pub accepted: u64,
    /// Submissions rejected.
    pub rejected: u64,
    /// Submissions of transactions that were accepted before.
    pub repeated: u64,
    /// Groups committed: one sync and one signature each.
    pub commits: u64,
    /// Time under the sequencer's lock.
    pub ordering: Duration,
    /// The committer's time joining batches to the Merkle tree and writing them.
    pub appending: Duration,
    /// Its time waiting for the disk.
    pub syncing: Duration,
    /// Its time signing checkpoints and storing them.
    pub signing: Duration,
}

/// Updated once per batch, so a lock costs nothing to speak of.
#[derive(Default)]
pub(super) struct Tally(Mutex<Counters>);

impl Tally {
    pub(super) fn add(&self, update: impl FnOnce(&mut Counters)) {
        update(&mut self.0.lock());
    }

    pub(super) fn read(&self) -> Counters {
        *self.0.lock()
    }
}
