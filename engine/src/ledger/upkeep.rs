//! The work that is kept off the ack path: block trees, the index, snapshots and pruning.
//!
//! Each `keep_*` method is a thread's whole job, and returns when the ledger closes.
//! A failure here loses nothing, so it is logged, shown and tried again.

use std::time::Duration;

use coopmint_protocol::{Entry, Event, Height, LogIndex};
use crossbeam::channel::bounded;

use super::Ledger;
use super::archive::Archive;
use crate::Error;
use crate::coins::STANDARD_COIN_LEN;
use crate::store::SNAPSHOT_DIR;
use crate::store::snapshot::{self, SnapshotInfo};

/// The second stands in if the newest is damaged.
const SNAPSHOTS_KEPT: usize = 2;
/// Lets the log's syncs through between two steps of freeing an old snapshot.
const FREEING_PAUSE: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

const INDEXING: &str = "index transactions";

const ARCHIVE_TICK: Duration = Duration::from_millis(250);
/// How long the start of an epoch waits for the archivist. If that is busy, it makes no snapshot.
const CUT_WAIT: Duration = Duration::from_millis(100);

/// The jobs that keep a ledger in order, and what they have failed at.
#[derive(Clone, Copy)]
pub struct Upkeep<'a> {
    ledger: &'a Ledger,
}

impl Ledger {
    /// Its upkeep.
    pub fn upkeep(&self) -> Upkeep<'_> {
        Upkeep { ledger: self }
    }
}

impl Upkeep<'_> {
    /// Hashes unsealed blocks as they grow.
    pub fn keep_assembled(&self) {
        let mut seen = LogIndex(0);
        self.repeat("assemble the open block", Duration::from_millis(50), || {
            self.ledger.block_until(seen.next())?;
            seen = self.ledger.size();
            // Locked first: a block that was sealed and forgotten in between would be hashed anew.
            let mut assembler = self.ledger.assembler.lock();
            for draft in self.ledger.drafts() {
                let durable = draft.entries.start..draft.entries.end.min(seen);
                assembler.advance(&self.ledger.log(), draft.height, durable)?;
            }
            Ok(())
        });
    }

    /// Moves the index to disk, and rebuilds it if it is found damaged.
    pub fn keep_indexed(&self) {
        self.repeat(INDEXING, Duration::from_millis(250), || {
            while !self.ledger.signed.is_closed()
                && self.ledger.index.advance(&self.ledger.log(), self.ledger.floor())?
            {}
            self.ledger.index.check()
        });
    }

    /// Writes snapshots when they are due, and prunes behind them.
    pub fn keep_archived(&self) {
        self.repeat("write a snapshot or prune", Duration::ZERO, || {
            match self.ledger.cut_requests.1.recv_timeout(ARCHIVE_TICK) {
                Ok(waiting) => self.archive(|| drop(waiting)).map(drop),
                Err(_) if !self.ledger.is_backbone() && self.has_outgrown_snapshot() => {
                    self.archive(|| ()).map(drop)
                }
                Err(_) => self.prune(),
            }
        });
    }

    fn has_outgrown_snapshot(&self) -> bool {
        let archive = self.ledger.archive.lock();
        let grown = self.ledger.state.order.lock().len - archive.ledger_len;
        // In proportion to the coins, so that snapshots cost each payment the same at any size.
        grown >= self.ledger.options.snapshot_after.max(2 * archive.file_len)
    }

    /// Whether a backbone's next epoch will start with a snapshot.
    ///
    /// It follows from the ledger alone, so that nodes have snapshots of the same cuts, and
    /// can vouch for each other's.
    pub fn is_snapshot_due(&self) -> bool {
        let (len, epoch_len) = {
            let order = self.ledger.state.order.lock();
            (order.len, order.epoch_len)
        };
        let is_past = |stride: u64| len / stride.max(1) > epoch_len / stride.max(1);
        let least = self.ledger.options.snapshot_after;
        let coins = || (2 * STANDARD_COIN_LEN * self.ledger.coin_count()).next_power_of_two();
        is_past(least) && is_past(least.max(coins()))
    }

    /// Called between two epochs, with nothing being written: takes the cut of a due snapshot.
    pub(crate) fn cut_due_snapshot(&self) {
        let (waiting, taken) = bounded(0);
        if self.is_snapshot_due()
            && self.ledger.archive.try_lock_for(CUT_WAIT).is_some()
            && self.ledger.cut_requests.0.send_timeout(waiting, CUT_WAIT).is_ok()
        {
            let _it_only_hangs_up = taken.recv();
        }
    }

    /// What the jobs of upkeep cannot do just now, and why.
    pub fn troubles(&self) -> Vec<String> {
        self.ledger.troubles.lock().values().cloned().collect()
    }

    /// The one among those that will stop payments if it lasts.
    pub fn index_trouble(&self) -> Option<String> {
        self.ledger.troubles.lock().get(INDEXING).cloned()
    }

    fn repeat(
        &self,
        job: &'static str,
        pause: Duration,
        mut work: impl FnMut() -> Result<(), Error>,
    ) {
        loop {
            let pause = match work() {
                Err(error) if !self.ledger.signed.is_closed() => {
                    tracing::warn!("cannot {job}, and will try again: {error}");
                    self.ledger.troubles.lock().insert(job, format!("cannot {job}: {error}"));
                    RETRY_PAUSE
                }
                _ => {
                    self.ledger.troubles.lock().remove(job);
                    pause
                }
            };
            if self.ledger.pause(pause).is_err() {
                return;
            }
        }
    }

    /// Writes a snapshot now, while payments go on, then prunes behind it.
    pub fn write_snapshot(&self) -> Result<SnapshotInfo, Error> {
        self.archive(|| ())
    }

    fn archive(&self, once_cut: impl FnOnce()) -> Result<SnapshotInfo, Error> {
        let mut archive = self.ledger.archive.lock();
        let (era, cut) = (self.ledger.marks().era, self.ledger.state.cut());
        let (order, is_final) = (cut.order.clone(), cut.order.next <= self.ledger.floor());
        once_cut();
        if !is_final {
            self.ledger.confirm(order.next, era)?;
        }
        let last = order.next.0.checked_sub(1).ok_or(Error::NoEntry(order.next))?;
        let checkpoint = self.ledger.checkpoint_covering(LogIndex(last))?;
        let dir = self.ledger.options.data_dir.join(SNAPSHOT_DIR);
        let stopping = || self.ledger.signed.is_closed();
        let info =
            snapshot::write(&dir, cut, self.ledger.state.coins.salt(), checkpoint, stopping)?;
        tracing::info!("wrote a snapshot of {} bytes at entry {}", info.len, info.log_size);
        *archive = Archive::after(&order, info.len);
        for old in snapshot::list(&dir)?.iter().skip(SNAPSHOTS_KEPT) {
            snapshot::remove(&old.path, || self.ledger.pause(FREEING_PAUSE).is_err())
                .map_err(Error::at(&old.path))?;
        }
        drop(archive);
        self.prune().map(|()| info)
    }

    /// Drops the transactions that neither a kept block nor a kept snapshot's replay needs.
    fn prune(&self) -> Result<(), Error> {
        let Some(keep) = self.ledger.options.keep_blocks else { return Ok(()) };
        let _one_at_a_time = self.ledger.archive.lock();
        let snapshots = snapshot::list(&self.ledger.options.data_dir.join(SNAPSHOT_DIR))?;
        let Some(oldest) = snapshots.get(SNAPSHOTS_KEPT - 1) else { return Ok(()) };
        let horizon = Height(self.ledger.tip().height.0.saturating_sub(keep));
        // Replay needs the whole of each block that was unsealed at the snapshot's cut.
        let blocks = self.ledger.state.blocks.read();
        let done_with = blocks.all().iter().rev().find(|block| {
            block.height <= horizon && block.seal < Some(oldest.log_size) && block.transactions > 1
        });
        let before = done_with.map_or(LogIndex(0), |block| block.entries.end);
        drop(blocks);
        let is_transaction = |entry: Entry| matches!(entry.event, Event::Accepted { .. });
        Ok(self
            .ledger
            .log()
            .prune(before, |header| !Entry::decode(header).is_ok_and(is_transaction))?)
    }
}
