//! The unspent outputs, in memory, sharded by a keyed hash of the outpoint.
//!
//! No call holds two shards' locks, so there is no deadlock. A spend is made
//! safe across shards by first *claiming* each coin; see `mint::admit`.

mod coin;
mod slab;
#[cfg(test)]
mod tests;

use std::hash::{Hash, Hasher};

use crossbeam::utils::CachePadded;
use hashbrown::HashTable;
use parking_lot::{Mutex, MutexGuard};

use crate::hashing::{Salt, shard_of};
use crate::rules::{OutPointBytes, Tx};
pub(crate) use coin::{COIN_MEMORY_LEN, memory_len};
pub use coin::{Coin, CoinScript, Origin};
use slab::{Flag, Slab, SlotId};

/// No coin is longer when it has a standard script, so this never reserves far too much.
pub(crate) const STANDARD_COIN_LEN: u64 = 84;
/// Enough that growing or copying one shard is a short pause.
pub(crate) const SHARDS: usize = 1024;

/// An outpoint with its keyed hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key {
    hash: u64,
    outpoint: OutPointBytes,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// Why a coin cannot be claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unavailable {
    Missing,
    /// Another claim stands, which may yet be released.
    Contended,
}

#[derive(Default)]
struct Shard {
    table: HashTable<SlotId>,
    slab: Slab,
    /// While a snapshot awaits this shard: its coins that have been spent since the cut.
    spent_since_cut: Option<Vec<u8>>,
}

impl Shard {
    fn find(&self, key: &Key) -> Option<SlotId> {
        self.table.find(key.hash, |&id| self.slab.slot(id).outpoint == key.outpoint).copied()
    }
}

pub(crate) struct Coins {
    salt: Salt,
    shards: Box<[CachePadded<Mutex<Shard>>]>,
}

impl Coins {
    pub(crate) fn new(salt: Salt) -> Coins {
        Coins { salt, shards: (0..SHARDS).map(|_| CachePadded::default()).collect() }
    }

    pub(crate) fn salt(&self) -> Salt {
        self.salt
    }

    pub(crate) fn key(&self, outpoint: &OutPointBytes) -> Key {
        Key { hash: self.salt.hash(outpoint), outpoint: *outpoint }
    }

    pub(crate) fn len(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().table.len() as u64).sum()
    }

    fn shard(&self, key: &Key) -> MutexGuard<'_, Shard> {
        self.shards[shard_of(key.hash, SHARDS)].lock()
    }

    /// The coin at `outpoint`, if it is unspent.
    pub(crate) fn at(&self, outpoint: &OutPointBytes) -> Option<Coin> {
        self.get(&self.key(outpoint))
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Coin> {
        let shard = self.shard(key);
        shard.find(key).map(|id| shard.slab.coin(id))
    }

    /// Reserves a coin for one spender, who must then remove or release it.
    pub(crate) fn claim(&self, key: &Key) -> Result<Origin, Unavailable> {
        let mut shard = self.shard(key);
        let id = shard.find(key).ok_or(Unavailable::Missing)?;
        let slot = shard.slab.slot_mut(id);
        if slot.has(Flag::Claimed) {
            return Err(Unavailable::Contended);
        }
        slot.set(Flag::Claimed, true);
        Ok(slot.origin())
    }

    pub(crate) fn release(&self, key: &Key) {
        let mut shard = self.shard(key);
        let id = shard.find(key).expect("only its claimant removes a claimed coin");
        shard.slab.slot_mut(id).set(Flag::Claimed, false);
    }

    /// Removes a coin that exists.
    pub(crate) fn remove(&self, key: &Key) {
        let Shard { table, slab, spent_since_cut } = &mut *self.shard(key);
        let entry = table.find_entry(key.hash, |&id| slab.slot(id).outpoint == key.outpoint);
        let (id, _) = entry.expect("a coin is checked before it is spent").remove();
        if let Some(spent) = spent_since_cut
            && !slab.slot(id).has(Flag::Young)
        {
            slab.coin(id).encode(&key.outpoint, spent);
        }
        slab.remove(id);
    }

    /// Adds a coin. No outpoint is ever made twice: BIP 34 makes every txid unique.
    pub(crate) fn insert(&self, key: &Key, coin: &Coin) {
        let Shard { table, slab, spent_since_cut } = &mut *self.shard(key);
        let id = slab.insert(key.outpoint, coin);
        slab.slot_mut(id).set(Flag::Young, spent_since_cut.is_some());
        table.insert_unique(key.hash, id, |&id| self.salt.hash(&slab.slot(id).outpoint));
    }

    /// The coins that `tx` makes.
    pub(crate) fn outputs(&self, tx: &Tx<'_>, origin: Origin) -> impl Iterator<Item = (Key, Coin)> {
        tx.spendable().map(move |(at, output)| (self.key(&at), Coin::new(output, origin)))
    }

    /// Makes room for `coins` more, spread evenly.
    pub(crate) fn reserve(&self, coins: u64) {
        for shard in &self.shards {
            let Shard { table, slab, .. } = &mut *shard.lock();
            table.reserve(coins as usize / SHARDS, |&id| self.salt.hash(&slab.slot(id).outpoint));
        }
    }

    /// Fixes the coins as they are now, to be read while spending goes on.
    ///
    /// The caller keeps writers out during this call, and holds one capture at a time.
    pub(crate) fn capture(&self) -> Capture<'_> {
        for shard in &self.shards {
            assert!(shard.lock().spent_since_cut.replace(Vec::new()).is_none());
        }
        Capture { shards: self.shards.iter() }
    }
}

/// The coins of one moment. Yields them encoded, a shard at a time.
pub(crate) struct Capture<'a> {
    shards: std::slice::Iter<'a, CachePadded<Mutex<Shard>>>,
}

impl Iterator for Capture<'_> {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        const TYPICAL_LEN: usize = 84;
        let Shard { table, slab, spent_since_cut } = &mut *self.shards.next()?.lock();
        let mut encoded = spent_since_cut.take().expect("every shard was marked at the cut");
        encoded.reserve(table.len() * TYPICAL_LEN);
        for id in slab.ids() {
            if slab.slot(id).has(Flag::Young) {
                slab.slot_mut(id).set(Flag::Young, false);
            } else if slab.is_occupied(id) {
                slab.coin(id).encode(&slab.slot(id).outpoint, &mut encoded);
            }
        }
        Some(encoded)
    }
}

impl Drop for Capture<'_> {
    /// Shards that were not read must stop keeping their past.
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
