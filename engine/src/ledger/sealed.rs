//! The coins as of the last sealed block, which are what Bitcoin Core calls the UTXO set.
//!
//! The table of coins is ahead of that block by every accepted transaction. What
//! those made is told by its height. What they spent is read back from where it
//! was made, in the log or in a fork's base, so payments keep no undo data.

use std::ops::Range;
use std::path::Path;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Txid};
use coopmint_protocol::{Event, Height, LogIndex, Reason};
use parking_lot::Mutex;

use super::archive::Archive;
use super::{Era, FinalBlocks};
use crate::blocks::{Block, Seal};
use crate::census::{Census, SORT_MEMORY_LEN, SetHash, Sorter, Tally, Unspent, rank};
use crate::coins::{Capture, Coin, Origin};
use crate::fork::Base;
use crate::order::Order;
use crate::rules::{OutPointBytes, Tx, outpoint_bytes};
use crate::state::Cut;
use crate::store::scan;
use crate::{Error, Fault};

/// The part of a ledger that reads its coins as of the last sealed block.
#[derive(Clone, Copy)]
pub struct SealedCoins<'a> {
    pub(super) blocks: FinalBlocks<'a>,
    pub(super) base: Option<&'a Base>,
    /// Held while the coins are captured.
    pub(super) archive: &'a Mutex<Archive>,
    pub(super) data_dir: &'a Path,
}

impl SealedCoins<'_> {
    /// The coin at `outpoint` after the last sealed block, whatever has been accepted since.
    ///
    /// For a coin that has been spent, this reads every unsealed transaction. It fails with
    /// [`Error::Pruned`] if one of those spends the coin, and the coin's own transaction is pruned.
    pub fn get(&self, outpoint: &OutPoint) -> Result<Option<Coin>, Error> {
        let (outpoint, era) = (outpoint_bytes(outpoint), self.blocks.signed.marks().era);
        let (state, key) = (self.blocks.state, self.blocks.state.coins.key(&outpoint));
        let (order, unspent) = {
            let _alone = state.gate.write();
            (state.order.lock().clone(), state.coins.get(&key))
        };
        let mut past = Past::new(*self, &order, era)?;
        if let Some(coin) = unspent {
            return Ok((coin.origin.height <= order.tip).then_some(coin));
        }
        let Some(made) = past.made(&outpoint).transpose() else { return Ok(None) };
        let mut spent_since = false;
        past.unsealed_inputs(|_, input| {
            spent_since |= *input == outpoint;
            Ok(())
        })?;
        spent_since.then_some(made).transpose()
    }

    /// The last sealed block, and a census of the coins after it. Payments go on meanwhile.
    ///
    /// Memory is bounded, but the data folder needs room for a copy of the coins. One census
    /// runs at a time. It fails with [`Error::Pruned`] where [`SealedCoins::get`] would.
    pub fn census(&self, hash: Option<SetHash>) -> Result<(Block, Census), Error> {
        let _capturing = self.archive.lock();
        let era = self.blocks.signed.marks().era;
        let Cut { order, mut blocks, coins } = self.blocks.state.cut();
        let tip = blocks.pop().expect("a cut ends with its tip");
        let mut sorter = Sorter::new(self.data_dir, SORT_MEMORY_LEN);
        self.gather_unspent(coins, tip.height, &mut sorter)?;
        Past::new(*self, &order, era)?.gather_spent(&mut sorter)?;

        let mut tally = Tally::new(hash);
        sorter.drain(|coins| self.check_open().map(|()| tally.add(coins)))?;
        Ok((tip, tally.finish()))
    }

    fn gather_unspent(
        &self,
        coins: Capture<'_>,
        tip: Height,
        sorter: &mut Sorter<'_>,
    ) -> Result<(), Error> {
        for shard in coins {
            self.check_open()?;
            let mut rest = &shard[..];
            std::iter::from_fn(|| Coin::decode(&mut rest))
                .filter(|(_, coin)| coin.origin.height <= tip)
                .try_for_each(|unspent| sorter.push(unspent))?;
        }
        Ok(())
    }

    /// Long work asks this, so as not to hold up a node that is stopping.
    fn check_open(&self) -> Result<(), Error> {
        if self.blocks.signed.is_closed() { Err(Error::Stopped) } else { Ok(()) }
    }
}

/// The ledger as it stood after some entry.
struct Past<'a> {
    sealed: SealedCoins<'a>,
    size: LogIndex,
    tip: Height,
    /// The accepted entries in this range were not sealed.
    unsealed: Range<LogIndex>,
    /// The entry last read, and its coins. Neighbours often spend from one large transaction.
    recent: Option<(LogIndex, Vec<Unspent>)>,
}

impl<'a> Past<'a> {
    /// Waits until all that `order` has seen is final.
    fn new(sealed: SealedCoins<'a>, order: &Order, era: Era) -> Result<Past<'a>, Error> {
        let (size, tip) = (order.next, order.tip);
        sealed.blocks.signed.confirm(size, era)?;
        let unsealed = order.drafts.front().map_or(size, |draft| draft.entries.start)..size;
        Ok(Past { sealed, size, tip, unsealed, recent: None })
    }

    /// Gives `sorter` the coins that sealed blocks made and unsealed transactions spent.
    fn gather_spent(mut self, sorter: &mut Sorter<'_>) -> Result<(), Error> {
        self.unsealed_inputs(|past, outpoint| {
            past.sealed.check_open()?;
            past.made(outpoint)?.map_or(Ok(()), |coin| sorter.push((*outpoint, coin)))
        })
    }

    /// Visits each outpoint that an unsealed transaction spends.
    fn unsealed_inputs(
        &mut self,
        mut visit: impl FnMut(&mut Self, &OutPointBytes) -> Result<(), Error>,
    ) -> Result<(), Error> {
        scan::accepted(&self.sealed.blocks.log(), self.unsealed.clone(), |index, _, body| {
            let tx = parse(index, body.ok_or(Error::Pruned(index))?)?;
            tx.inputs.iter().try_for_each(|input| visit(self, input.outpoint))
        })
    }

    /// The coin at `outpoint`, spent or not, if a sealed block made it or a fork inherited it.
    fn made(&mut self, outpoint: &OutPointBytes) -> Result<Option<Coin>, Error> {
        let wanted = rank(outpoint);
        let Some(index) = self.sealed.blocks.index.find(Txid::from_byte_array(wanted.0))? else {
            return self.sealed.base.map_or(Ok(None), |base| base.coin(outpoint));
        };
        let coins = match self.recent.take() {
            Some((recent, coins)) if recent == index => coins,
            _ => self.sealed_outputs(index)?,
        };
        let found = coins.binary_search_by_key(&wanted, |(outpoint, _)| rank(outpoint));
        let coin = found.ok().map(|at| coins[at].1.clone());
        self.recent = Some((index, coins));
        Ok(coin)
    }

    /// The coins that the entry at `index` made, in order. None, unless its block was sealed.
    fn sealed_outputs(&self, index: LogIndex) -> Result<Vec<Unspent>, Error> {
        if index >= self.size {
            return Ok(Vec::new());
        }
        let (entry, body) = scan::one(&self.sealed.blocks.log(), index)?;
        let body = body.ok_or(Error::Pruned(index));
        let (bytes, origin) = match entry.event {
            Event::Accepted { height, .. } if height <= self.tip => {
                (body?, Origin { height, coinbase: false })
            }
            Event::Seal { height, .. } => {
                let fault = Fault::Seal(height);
                let seal = Seal::decode(&body?).ok_or(Error::Invalid { index, fault })?;
                (serialize(&seal.coinbase), Origin { height, coinbase: true })
            }
            _ => return Ok(Vec::new()),
        };
        let tx = parse(index, &bytes)?;
        Ok(tx.spendable().map(|(outpoint, output)| (outpoint, Coin::new(output, origin))).collect())
    }
}

fn parse(index: LogIndex, bytes: &[u8]) -> Result<Tx<'_>, Error> {
    Tx::parse(bytes).ok_or(Error::Invalid { index, fault: Reason::Malformed.into() })
}
