//! The payments that were lately answered `busy`, so that their children are answered the same.
//!
//! A child would otherwise be told that its coin never existed, and give up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bitcoin::Txid;
use bitcoin::hashes::Hash;

use crate::hashing::Salt;

const SLOTS: usize = 1 << 16;

/// A keyed hash of each txid, in the slot that it names. A later one may take its place.
pub(super) struct Deferred {
    salt: Salt,
    slots: Box<[AtomicU64]>,
}

impl Deferred {
    pub(super) fn new() -> Deferred {
        Deferred { salt: Salt::random(), slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() }
    }

    fn slot(&self, txid: Txid) -> (&AtomicU64, u64) {
        let hash = self.salt.hash(txid.as_byte_array());
        (&self.slots[hash as usize % SLOTS], hash)
    }

    pub(super) fn insert(&self, txid: Txid) {
        let (slot, hash) = self.slot(txid);
        slot.store(hash, Relaxed);
    }

    pub(super) fn has(&self, txid: Txid) -> bool {
        let (slot, hash) = self.slot(txid);
        slot.load(Relaxed) == hash
    }
}
