//! How far the ledger reaches: what is not sealed yet, and what is no longer kept.

use std::collections::BTreeMap;
use std::ops::{Add, Range};

use bitcoin::Amount;
use coopmint_protocol::{Event, Height, LogIndex};

use super::{Ledger, is_signed};
use crate::Error;

/// The accepted transactions that are not sealed, added up.
#[derive(Clone, Copy, Debug, Default)]
pub struct UnsealedTotals {
    /// Their number.
    pub count: u64,
    /// Their virtual bytes.
    pub vsize: u64,
    /// Their bytes.
    pub len: u64,
    /// Their fees.
    pub fees: Amount,
}

/// What has been added up so far, so that no entry is read for it twice.
#[derive(Default)]
pub(super) struct Totalled {
    next: LogIndex,
    /// For each block: its last entry so far, and the totals.
    blocks: BTreeMap<Height, (LogIndex, UnsealedTotals)>,
}

impl Add for UnsealedTotals {
    type Output = UnsealedTotals;

    fn add(self, other: UnsealedTotals) -> UnsealedTotals {
        let (count, vsize) = (self.count + other.count, self.vsize + other.vsize);
        UnsealedTotals { count, vsize, len: self.len + other.len, fees: self.fees + other.fees }
    }
}

impl Ledger {
    /// Adds up the transactions of [`Ledger::unsealed`]. It reads only those since the last call.
    pub fn unsealed_totals(&self) -> Result<UnsealedTotals, Error> {
        let Totalled { next, blocks } = &mut *self.totalled.lock();
        let Range { start, end } = self.unsealed();
        blocks.retain(|_, (last, _)| *last >= start);
        self.entries(start.max(*next)..end, |index, entry, _, body| {
            if let Event::Accepted { height, fee, weight, .. } = entry.event {
                let (vsize, len) = (weight.div_ceil(4).into(), body.map_or(0, <[u8]>::len) as u64);
                let (last, totals) = blocks.entry(height).or_default();
                (*last, *totals) =
                    (index, *totals + UnsealedTotals { count: 1, vsize, len, fees: fee });
            }
            *next = index.next();
            Ok::<_, Error>(())
        })?;
        Ok(blocks.values().map(|block| block.1).fold(UnsealedTotals::default(), Add::add))
    }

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
