//! The chain of transactions that splits a few coinbases into one coin per payment.
//!
//! It is made a block at a time, so millions of coins take little memory. Every
//! block stays within Bitcoin's own limits, so that Bitcoin Core can follow.

use std::ops::Range;

use bitcoin::consensus::serialize;
use bitcoin::{Amount, OutPoint, TxOut, Txid};
use rayon::prelude::*;

use super::Mix;
use crate::wallet::{Coin, Key, Kind, spend};

/// With the largest outputs and inputs, this many stay under 400,000 weight units.
pub(super) const COINS_PER_TRANSACTION: usize = 1500;
const TRANSACTIONS_PER_BLOCK: usize = 12;
/// Enough for a fee and for two outputs that Bitcoin Core does not call dust.
const COIN_VALUE: Amount = Amount::from_sat(1500);
/// One satoshi per virtual byte of the largest transaction.
const FEE: Amount = Amount::from_sat(100_000);

/// Yields the funding transactions, a block's worth at a time, to be submitted in order.
#[derive(Debug)]
pub struct Funding {
    pub(super) mix: Mix,
    pub(super) count: usize,
    seed: Key,
    /// What the next transaction spends.
    purse: Vec<Coin>,
    /// The transactions made so far.
    txids: Vec<Txid>,
}

impl Funding {
    /// What `count` coins cost, with fees.
    pub fn cost(count: usize) -> Amount {
        COIN_VALUE * count as u64 + FEE * count.div_ceil(COINS_PER_TRANSACTION) as u64
    }

    /// Plans `count` coins, each under a key of its own.
    ///
    /// # Panics
    ///
    /// If `purse` is worth less than [`Funding::cost`].
    pub fn new(mix: Mix, count: usize, purse: Vec<Coin>) -> Funding {
        assert!(worth(&purse) >= Funding::cost(count), "the purse pays for the coins");
        Funding { mix, count, seed: Key::random(Kind::P2wpkh), purse, txids: Vec::new() }
    }

    /// The coins of a transaction that has been yielded.
    pub(super) fn coins(&self, transaction: usize) -> Vec<Coin> {
        let txid = self.txids[transaction];
        let coin = |(key, vout): (Key, u32)| Coin {
            outpoint: OutPoint { txid, vout },
            output: key.output(COIN_VALUE),
            key,
        };
        self.keys(transaction).zip(0..).map(coin).collect()
    }

    /// The transactions that are still to be yielded.
    pub(super) fn remaining(&self) -> Range<usize> {
        self.txids.len()..self.count.div_ceil(COINS_PER_TRANSACTION)
    }

    fn keys(&self, transaction: usize) -> impl Iterator<Item = Key> + use<> {
        let first = transaction * COINS_PER_TRANSACTION;
        self.mix.keys(&self.seed, first).take(COINS_PER_TRANSACTION.min(self.count - first))
    }

    /// Pays `outputs` from the purse, whose change becomes the next purse.
    fn pay(&mut self, mut outputs: Vec<TxOut>) -> Vec<u8> {
        let (key, vout) = (self.purse[0].key, outputs.len() as u32);
        let change = key.output(worth(&self.purse) - COIN_VALUE * u64::from(vout) - FEE);
        outputs.push(change.clone());
        let transaction = spend(&self.purse, outputs);
        let txid = transaction.compute_txid();
        self.txids.push(txid);
        self.purse = vec![Coin { outpoint: OutPoint { txid, vout }, output: change, key }];
        serialize(&transaction)
    }
}

impl Iterator for Funding {
    type Item = Vec<Vec<u8>>;

    fn next(&mut self) -> Option<Vec<Vec<u8>>> {
        let outputs = |at| self.keys(at).map(|key| key.output(COIN_VALUE)).collect();
        let block = self.remaining().into_par_iter().take(TRANSACTIONS_PER_BLOCK);
        let block: Vec<Vec<TxOut>> = block.map(outputs).collect();
        (!block.is_empty()).then(|| block.into_iter().map(|outputs| self.pay(outputs)).collect())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let blocks = self.remaining().len().div_ceil(TRANSACTIONS_PER_BLOCK);
        (blocks, Some(blocks))
    }
}

impl ExactSizeIterator for Funding {}

fn worth(coins: &[Coin]) -> Amount {
    coins.iter().map(|coin| coin.output.value).sum()
}
