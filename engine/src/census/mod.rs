//! Counting and hashing a set of coins, with the results that Bitcoin Core has for it.
//!
//! Core walks its coins by txid and then by output number. Its count of
//! transactions and its serialised hash depend on that order, so a [`Tally`]
//! takes coins in it, and a [`Sorter`] puts them in it.

mod hashes;
mod sort;

use bitcoin::Amount;
use bitcoin::hashes::sha256d;

use crate::rules::OutPointBytes;
pub(crate) use hashes::Unspent;
use hashes::{MuHash, SerializedHash};
pub(crate) use sort::Sorter;

/// What Core counts for a coin besides its script: outpoint, origin, amount and script length.
const BOGOSIZE_OF_COIN: u64 = 36 + 4 + 8 + 2;

/// An outpoint's place in Core's order: the txid as serialised, then the output's number.
pub(crate) type Rank = ([u8; 32], u32);

pub(crate) fn rank(outpoint: &OutPointBytes) -> Rank {
    let [txid @ .., a, b, c, d] = *outpoint;
    (txid, u32::from_le_bytes([a, b, c, d]))
}

/// A way to hash a set of coins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetHash {
    /// Core's `hash_serialized_3`: double SHA-256 of all coins, in order.
    Serialized,
    /// Core's `muhash`: a product modulo a 3072-bit prime.
    MuHash,
}

/// The sums of a set of coins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Census {
    /// The number of coins.
    pub coins: u64,
    /// The number of transactions that made them.
    pub transactions: u64,
    /// Core's measure of their size, which is also their length in a snapshot of ours.
    pub bogosize: u64,
    /// What they are worth.
    pub amount: Amount,
    /// Their hash, if one was asked for. The type shows it backwards, as Core does.
    pub hash: Option<sha256d::Hash>,
}

enum Hasher {
    Serialized(SerializedHash),
    MuHash(Box<MuHash>),
}

/// A census in the making.
pub(crate) struct Tally {
    census: Census,
    last_txid: Option<[u8; 32]>,
    hasher: Option<Hasher>,
}

impl Tally {
    pub(crate) fn new(hash: Option<SetHash>) -> Tally {
        let hasher = hash.map(|hash| match hash {
            SetHash::Serialized => Hasher::Serialized(SerializedHash::default()),
            SetHash::MuHash => Hasher::MuHash(Box::default()),
        });
        Tally { census: Census::default(), last_txid: None, hasher }
    }

    /// Adds coins that are in order, and that follow those added before.
    pub(crate) fn add(&mut self, coins: &[Unspent]) {
        let census = &mut self.census;
        for (outpoint, coin) in coins {
            let txid = Some(rank(outpoint).0);
            census.coins += 1;
            census.transactions += u64::from(std::mem::replace(&mut self.last_txid, txid) != txid);
            census.bogosize += BOGOSIZE_OF_COIN + coin.script.len() as u64;
            census.amount = census.amount.checked_add(coin.value).unwrap_or(Amount::MAX);
        }
        match &mut self.hasher {
            Some(Hasher::Serialized(hash)) => hash.add(coins),
            Some(Hasher::MuHash(hash)) => hash.add(coins),
            None => {}
        }
    }

    pub(crate) fn finish(self) -> Census {
        let hash = self.hasher.map(|hasher| match hasher {
            Hasher::Serialized(hash) => hash.finish(),
            Hasher::MuHash(hash) => hash.finish(),
        });
        Census { hash, ..self.census }
    }
}

/// The memory in which coins are sorted. The rest go through a temporary file.
pub(crate) const SORT_MEMORY_LEN: usize = 64 << 20;
