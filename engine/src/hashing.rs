//! The hashes that the hot path uses: Bitcoin's, and a keyed one for tables.

use std::hash::{BuildHasherDefault, Hasher};

use bitcoin::hashes::{Hash, ripemd160};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use siphasher::sip::SipHasher13;

/// SHA-256 of the parts, joined.
pub(crate) fn sha256<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 32] {
    let mut hasher = Sha256::new();
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
}

/// Double SHA-256 of the parts, joined.
pub(crate) fn sha256d<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 32] {
    Sha256::digest(sha256(parts)).into()
}

pub(crate) fn hash160(bytes: &[u8]) -> [u8; 20] {
    ripemd160::Hash::hash(&Sha256::digest(bytes)).to_byte_array()
}

/// A secret that keeps outsiders from aiming many keys at one shard or bucket.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Salt([u8; 16]);

impl Salt {
    pub(crate) fn random() -> Salt {
        Salt(rand::random())
    }

    pub(crate) fn hash(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(bytes)
    }
}

/// Picks one of `shards`, from bits that a hash table uses for neither bucket nor tag.
pub(crate) fn shard_of(hash: u64, shards: usize) -> usize {
    (hash >> 32) as usize % shards
}

/// For maps whose keys carry a salted hash already.
pub(crate) type Prehashed = BuildHasherDefault<PassThrough>;

#[derive(Default)]
pub(crate) struct PassThrough(u64);

impl Hasher for PassThrough {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a prehashed key writes one u64");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
