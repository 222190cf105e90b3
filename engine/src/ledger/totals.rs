//! Running totals of the transactions that are not sealed yet.

use std::collections::BTreeMap;
use std::ops::{Add, Range};

use bitcoin::Amount;
use coopmint_protocol::{Event, Height, LogIndex};

use super::blocks::FinalBlocks;
use crate::Error;
use crate::store::scan;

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

impl Totalled {
    pub(super) fn update(&mut self, ledger: FinalBlocks<'_>) -> Result<UnsealedTotals, Error> {
        let Totalled { next, blocks } = self;
        let Range { start, end } = ledger.unsealed();
        blocks.retain(|_, (last, _)| *last >= start);
        let (log, end) = (ledger.log.read().clone(), end.min(ledger.signed.marks().size));
        scan::entries(&log, start.max(*next)..end, |entry, record| {
            let (index, body) = (record.index, record.body);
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
}
