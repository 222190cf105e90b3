//! Checkpoints, and the receipts that are made from them.
//!
//! An accepted receipt is under the first checkpoint that covered its entry, and so is a lone
//! mint's final one. A backbone's final receipt is under the latest certificate.

use std::ops::Range;

use coopmint_protocol::{Checkpoint, Level, LogIndex, Receipt, ReceiptRun};

use super::Ledger;
use crate::Error;
use crate::store::scan;

/// The most receipts in one run, which keeps its frame far below the limit.
const MAX_RUN_LEN: u64 = 2048;

impl Ledger {
    /// The first checkpoint that covered the entry at `index`.
    pub fn checkpoint_covering(&self, index: LogIndex) -> Result<Checkpoint, Error> {
        scan::checkpoint(&self.log().note_covering(index)?.ok_or(Error::NoEntry(index))?)
    }

    /// The newest final checkpoint, unless nothing is final.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>, Error> {
        match self.is_backbone() {
            true => Ok(self.certificate().and_then(|certificate| certificate.decision.checkpoint)),
            false => self.held_checkpoint(),
        }
    }

    /// The newest checkpoint, final or not, unless the ledger is empty.
    pub fn held_checkpoint(&self) -> Result<Option<Checkpoint>, Error> {
        let last = self.marks().held.0.checked_sub(1);
        last.map(|last| self.checkpoint_covering(LogIndex(last))).transpose()
    }

    /// The receipts of `range` at `level` or above, or of as much of its start as fits one run.
    pub fn receipts(&self, range: Range<LogIndex>, level: Level) -> Result<ReceiptRun, Error> {
        let (log, first) = (self.log(), range.start);
        let (level, checkpoint, certificate) = match level {
            _ if !self.is_backbone() => {
                (Level::Final, self.checkpoint_covering(first)?, Vec::new())
            }
            Level::Accepted => (level, self.checkpoint_covering(first)?, Vec::new()),
            Level::Final => {
                let certificate = self.certificate().ok_or(Error::NoEntry(first))?;
                let covering =
                    certificate.decision.checkpoint.filter(|decided| first < decided.size);
                (level, covering.ok_or(Error::NoEntry(first))?, certificate.encode())
            }
        };
        let end = range.end.min(checkpoint.size).min(LogIndex(first.0 + MAX_RUN_LEN));
        let mut entries = Vec::with_capacity(end.0.saturating_sub(first.0) as usize);
        scan::entries(&log, first..end, |entry, record| {
            entries.push((entry, record.body_hash));
            Ok::<_, Error>(())
        })?;
        let proof = log.range_proof(first..end, checkpoint.size)?;
        Ok(ReceiptRun { level, first, entries, proof, checkpoint, certificate })
    }

    /// The final receipt of the entry at `index`.
    pub fn receipt(&self, index: LogIndex) -> Result<Receipt, Error> {
        self.receipt_at(index, Level::Final)
    }

    /// The receipt of the entry at `index`, at `level` or above.
    pub fn receipt_at(&self, index: LogIndex, level: Level) -> Result<Receipt, Error> {
        let receipts = self.receipts(index..index.next(), level)?.receipts();
        receipts.into_iter().flatten().next().ok_or(Error::NoEntry(index))
    }
}
