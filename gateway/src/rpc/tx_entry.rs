//! Transactions as the ledger recorded them, found by txid.

use bitcoin::{Amount, Transaction, Txid, Weight};
use coopmint_engine::{Block, Error, FinalBlocks, Ledger};
use coopmint_protocol::{Entry, Event, Height, LogIndex, Timestamp};
use coopmint_relay::body::decode;

/// What the ledger knows of an accepted transaction or a coinbase, even once it is pruned.
#[derive(Clone, Copy)]
pub(super) struct TxEntry {
    pub(super) index: LogIndex,
    /// Its block, which may not be sealed yet.
    pub(super) height: Height,
    pub(super) time: Timestamp,
    /// Its fee and its weight. A coinbase has none.
    pub(super) cost: Option<(Amount, Weight)>,
}

impl TxEntry {
    pub(super) fn of(index: LogIndex, entry: Entry) -> Option<TxEntry> {
        let (height, cost) = match entry.event {
            Event::Accepted { height, fee, weight, .. } => {
                (height, Some((fee, Weight::from_wu(weight.into()))))
            }
            Event::Seal { height, .. } => (height, None),
            _ => return None,
        };
        Some(TxEntry { index, height, time: entry.time, cost })
    }

    pub(super) fn at(ledger: &Ledger, index: LogIndex) -> Result<TxEntry, Error> {
        TxEntry::of(index, ledger.entry(index)?.0).ok_or(Error::NoEntry(index))
    }

    pub(super) fn find(ledger: &Ledger, txid: Txid) -> Result<Option<TxEntry>, Error> {
        let found = |index| ledger.entry(index).map(|(entry, _)| TxEntry::of(index, entry));
        Ok(ledger.find(txid)?.map(found).transpose()?.flatten())
    }

    /// Its block, if that is sealed.
    pub(super) fn block(&self, blocks: FinalBlocks<'_>) -> Option<Block> {
        blocks.at(self.height)
    }

    pub(super) fn transaction(&self, ledger: &Ledger) -> Result<Transaction, Error> {
        if self.cost.is_some() {
            return decode(self.index, ledger.entry(self.index)?.1.as_deref());
        }
        let block = self.block(ledger.blocks()).ok_or(Error::NoEntry(self.index))?;
        Ok(ledger.blocks().seal_of(&block)?.coinbase)
    }
}

/// Zero for a block that is not sealed yet.
pub(super) fn confirmations(tip: &Block, height: Height) -> u32 {
    (tip.height.0 + 1).saturating_sub(height.0)
}
