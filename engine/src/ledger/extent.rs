//! How far the ledger reaches: what is not sealed yet, and what is no longer kept.

use std::ops::Range;

use coopmint_protocol::{Height, LogIndex};

use super::{Ledger, is_signed};
use crate::Error;

impl Ledger {
    /// The accepted entries in this range are signed for, and in no block that is.
    ///
    /// A transaction leaves the range at the moment that [`Ledger::tip`] shows its block.
    pub fn unsealed(&self) -> Range<LogIndex> {
        let order = self.state.order.lock();
        let (blocks, size) = (self.state.blocks.read(), self.size());
        let being_sealed = blocks.all().iter().rev().take_while(|block| !is_signed(block, size));
        let drafts = order.drafts.iter().map(|draft| &draft.entries);
        let runs = being_sealed.map(|block| &block.entries).chain(drafts);
        runs.filter(|run| !run.is_empty()).map(|run| run.start).fold(size, Ord::min)..size
    }

    /// The bytes of all entries, as they were before any pruning.
    pub fn byte_len(&self) -> u64 {
        self.state.order.lock().len
    }

    /// The height from which every block can be read whole.
    pub fn whole_from(&self) -> Result<Height, Error> {
        let first_own = self.chain.rules().fork.map_or(Height(0), |fork| fork.height.plus(1));
        let (blocks, size) = (self.state.blocks.read(), self.size());
        let filled = blocks.all().iter().filter(|block| !block.entries.is_empty());
        let filled = filled.take_while(|block| is_signed(block, size));
        let firsts: Vec<_> = filled.map(|block| (block.height, block.entries.start)).collect();
        drop(blocks);
        // Pruning runs from the oldest entry on, so the pruned blocks come first.
        let (mut rest, mut lowest) = (&firsts[..], first_own);
        while let (before, [(height, first), after @ ..]) = rest.split_at(rest.len() / 2) {
            match self.entry(*first)?.1 {
                Some(_) => rest = before,
                None => (rest, lowest) = (after, height.plus(1)),
            }
        }
        Ok(lowest)
    }
}
