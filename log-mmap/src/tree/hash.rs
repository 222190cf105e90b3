//! The three hashes of the log: body, leaf and node.
//!
//! Each uses BLAKE3 under a different key (a body under none), so no value of one kind can pass for
//! another. Keys, unlike prefix bytes, leave a node at exactly one compression.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The length of an entry's header, in bytes.
pub const HEADER_LEN: usize = 64;

/// The part of an entry that outlives pruning. The log does not interpret it.
pub type Header = [u8; HEADER_LEN];

const LEAF_KEY: &[u8; 32] = b"coopmint log v1 merkle tree leaf";
const NODE_KEY: &[u8; 32] = b"coopmint log v1 merkle tree node";

/// A BLAKE3 digest. Shown, parsed and serialised as 64 hexadecimal digits, first byte first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub [u8; 32]);

/// The hash of an entry's body: plain BLAKE3.
pub fn body_hash(body: &[u8]) -> Hash {
    Hash(blake3::hash(body).into())
}

/// The leaf of an entry. It needs no body, so it can be recomputed after pruning.
pub fn leaf_hash(header: &Header, body_hash: &Hash) -> Hash {
    let mut input = [0; HEADER_LEN + 32];
    input[..HEADER_LEN].copy_from_slice(header);
    input[HEADER_LEN..].copy_from_slice(&body_hash.0);
    Hash(blake3::keyed_hash(LEAF_KEY, &input).into())
}

pub(crate) fn node_hash(left: &Hash, right: &Hash) -> Hash {
    Hash(blake3::keyed_hash(NODE_KEY, [left.0, right.0].as_flattened()).into())
}

/// The root over perfect subtrees of falling size. With none, it is the hash of no bytes.
pub(crate) fn root_of_peaks(peaks: &[Hash]) -> Hash {
    let from_right = peaks.iter().rev().copied();
    from_right.reduce(|right, left| node_hash(&left, &right)).unwrap_or_else(|| body_hash(&[]))
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(const_hex::Buffer::<32>::new().format(&self.0))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The text is not a [`Hash`](struct@Hash).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a hash is 64 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseHashError;

impl FromStr for Hash {
    type Err = ParseHashError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const_hex::decode_to_array(text).map(Self).map_err(|_| ParseHashError)
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(de::Error::custom)
    }
}
