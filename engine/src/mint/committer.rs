//! Group commit: append whatever has been ordered, sync once, sign once.
//!
//! The signature is made only after the sync has returned, and readers learn
//! of an entry only after that. So no receipt exists for an entry that a crash
//! could lose, and the key never signs a history that could be replaced.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use coopmint_log::{Batch, Writer};
use coopmint_protocol::{Checkpoint, Epoch, SigningKey};

use super::{Queue, Tally};
use crate::{Error, Ledger};

const DISK_FULL_PAUSE: Duration = Duration::from_millis(100);

/// The job of the one thread that writes the log.
pub struct Committer {
    writer: Writer,
    key: SigningKey,
    epoch: Epoch,
    shared: Shared,
}

struct Shared {
    ledger: Arc<Ledger>,
    queue: Arc<Queue>,
    tally: Arc<Tally>,
    /// The log goes back to a follower, so the ledger stays open.
    retired: bool,
}

/// The log, once a term is over.
pub struct Retired(pub(crate) Writer);

impl Drop for Shared {
    /// However the committer ends, nobody is left waiting for it.
    fn drop(&mut self) {
        self.queue.close();
        if !self.retired {
            self.ledger.signed.close();
        }
    }
}

impl Committer {
    pub(super) fn new(
        ledger: Arc<Ledger>,
        queue: Arc<Queue>,
        tally: Arc<Tally>,
        writer: Writer,
        key: SigningKey,
    ) -> Committer {
        let epoch = ledger.state.order.lock().epoch;
        let shared = Shared { ledger, queue, tally, retired: false };
        Committer { writer, key, epoch, shared }
    }

    /// Signs for a new epoch's first entry, and for a tail that a crash left unsigned.
    pub(super) fn commit_recovered(&mut self) -> Result<(), Error> {
        let group = self.shared.queue.take();
        if group.is_empty() && self.writer.head().size == self.shared.ledger.marks().held {
            return Ok(());
        }
        self.writer.append(&group)?;
        self.sync_and_sign(Duration::ZERO)
    }

    /// Commits until the mint stops. After an error nothing more is acknowledged.
    pub fn run(mut self) -> Result<(), Error> {
        self.commit_all()?;
        Ok(self.writer.close()?)
    }

    /// The same for one term of a backbone, after which the ledger goes on.
    pub fn serve_term(mut self) -> Result<Retired, Error> {
        self.commit_all()?;
        // The last checkpoint is what the next mint starts from, so it must outlast a power loss.
        self.writer.sync()?;
        self.shared.retired = true;
        Ok(Retired(self.writer))
    }

    fn commit_all(&mut self) -> Result<(), Error> {
        while self.shared.queue.wait_for_work() {
            let group = self.shared.queue.take();
            let start = Instant::now();
            self.append(&group)?;
            self.sync_and_sign(start.elapsed())?;
        }
        Ok(())
    }

    /// A full disk is waited out, since nothing has gone wrong with what is on it.
    fn append(&mut self, group: &[Batch]) -> Result<(), Error> {
        let queue = &self.shared.queue;
        while let Err(error) = self.writer.append(group) {
            if !error.is_disk_full() || queue.is_closed() {
                return Err(error.into());
            }
            if queue.set_stall(Some(format!("the disk is full: {error}"))).is_none() {
                tracing::error!("the disk is full, so payments wait until there is room: {error}");
            }
            thread::sleep(DISK_FULL_PAUSE);
        }
        if queue.set_stall(None).is_some() {
            tracing::info!("the disk has room again");
        }
        Ok(())
    }

    fn sync_and_sign(&mut self, appending: Duration) -> Result<(), Error> {
        let Shared { ledger, tally, .. } = &self.shared;
        let start = Instant::now();
        // A failed sync is never retried: the kernel may have dropped the pages already.
        let head = self.writer.sync()?;
        let synced = Instant::now();
        let checkpoint = Checkpoint::sign(&self.key, ledger.chain.id(), self.epoch, head);
        self.writer.annotate(&checkpoint.encode())?;
        tally.add(|counters| {
            counters.commits += 1;
            counters.appending += appending;
            counters.syncing += synced - start;
            counters.signing += synced.elapsed();
        });
        ledger.signed.advance(head.size);
        if ledger.is_backbone() {
            let order = ledger.state.order.lock().clone();
            ledger.state.journal.lock().mark(order);
        }
        Ok(())
    }
}
