//! The costly, parallel part of admission: parse, look up coins, verify scripts.
//!
//! It changes nothing. An outpoint fixes its coin's amount and script for ever,
//! so a verdict holds for as long as the coins exist, which is checked later.

use std::collections::HashMap;

use bitcoin::Txid;
use coopmint_protocol::{LogIndex, Reason, Timestamp};

use super::Mint;
use crate::charter::is_record;
use crate::coins::{Coin, Key, Origin};
use crate::rules::{self, Input, Spend, Tx, Verified};

pub(super) enum Verdict<'a> {
    /// Valid, if these coins can still be had and its locks have passed.
    Valid(Verified<'a>, Vec<Key>),
    Settled(Settled),
    /// For the agents to judge, at its place in the ledger.
    Record,
}

/// An answer that spends nothing.
#[derive(Clone, Copy)]
pub(super) enum Settled {
    Reject(Reason),
    /// The transaction was accepted before, by this entry.
    Repeat(LogIndex),
}

/// The batch's spends so far, whose outputs later ones may spend.
#[derive(Default)]
struct Earlier<'a> {
    spends: Vec<Spend<'a>>,
    /// Filled only when a coin is not in the shards, which is rare.
    positions: HashMap<Txid, usize>,
    indexed: usize,
}

impl Earlier<'_> {
    fn coin(&mut self, input: &Input<'_>) -> Option<Coin> {
        let txids = self.spends.iter().map(|spend| spend.tx().txid).zip(0..);
        self.positions.extend(txids.skip(self.indexed));
        self.indexed = self.spends.len();
        let (txid, vout) = input.source();
        let output = self.spends[*self.positions.get(&txid)?].tx().outputs.get(vout)?;
        // The true origin is read when the coin is claimed.
        output.is_spendable().then(|| Coin::new(*output, Origin::default()))
    }
}

impl Mint {
    pub(super) fn judge<'a>(&self, transactions: &[&'a [u8]], now: Timestamp) -> Vec<Verdict<'a>> {
        let busy = self.is_busy();
        let mut earlier = Earlier::default();
        earlier.spends.reserve(transactions.len());
        let mut prepare = |bytes| {
            let tx = rules::parse(bytes).map_err(Settled::Reject)?;
            let (keys, coins) = self.look_up(&tx, &mut earlier)?;
            if busy {
                return Err(Settled::Reject(Reason::Busy));
            }
            earlier.spends.push(Spend::new(tx, coins).map_err(Settled::Reject)?);
            Ok(keys)
        };
        let prepared: Vec<_> = transactions.iter().map(|&bytes| prepare(bytes)).collect();

        let mut scripts = rules::verify(earlier.spends, &self.ledger.options.verifier);
        let verdict = |(prepared, bytes): (Result<Vec<Key>, Settled>, &&[u8])| {
            if prepared.is_err() && self.ledger.is_backbone() && is_record(bytes) {
                return self.screen_record(bytes, now).map_or(Verdict::Record, Verdict::Settled);
            }
            let valid = prepared.and_then(|keys| match scripts.next().flatten() {
                Some(verified) => Ok(Verdict::Valid(verified, keys)),
                None => Err(Settled::Reject(Reason::Script)),
            });
            valid.unwrap_or_else(Verdict::Settled)
        };
        prepared.into_iter().zip(transactions).map(verdict).collect()
    }

    fn look_up(
        &self,
        tx: &Tx<'_>,
        earlier: &mut Earlier<'_>,
    ) -> Result<(Vec<Key>, Vec<Coin>), Settled> {
        let shards = &self.ledger.state.coins;
        let keys: Vec<_> = tx.inputs.iter().map(|input| shards.key(input.outpoint)).collect();
        let mut coins = Vec::with_capacity(keys.len());
        for (key, input) in keys.iter().zip(&tx.inputs) {
            let coin = shards.get(key).or_else(|| earlier.coin(input));
            coins.push(coin.ok_or_else(|| self.settle_missing(tx.txid))?);
        }
        Ok((keys, coins))
    }

    /// The answer to a transaction that lacks a coin. It may have spent that coin itself.
    pub(super) fn settle_missing(&self, txid: Txid) -> Settled {
        match self.ledger.index.find(txid) {
            Ok(Some(entry)) => Settled::Repeat(entry),
            Ok(None) if !self.is_busy() => Settled::Reject(Reason::MissingOrSpent),
            // Its parent may have been turned away, or the index cannot tell just now.
            _ => Settled::Reject(Reason::Busy),
        }
    }
}
