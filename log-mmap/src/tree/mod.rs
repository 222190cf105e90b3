//! The Merkle tree and its proofs, apart from all storage.
//!
//! The tree has the shape of RFC 9162: the left child of a node over `n` leaves covers the largest
//! power of two below `n`. Nothing here does I/O.

mod frontier;
mod hash;
mod proof;
pub(crate) mod shape;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use frontier::Frontier;
pub use hash::{HEADER_LEN, Hash, Header, ParseHashError, body_hash, leaf_hash};
pub(crate) use hash::{node_hash, root_of_peaks};
pub use proof::{ConsistencyProof, InclusionProof, ProofError, RangeProof};

/// The position of an entry, or the size of a log, which is the position of its next entry.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct LogIndex(pub u64);

impl LogIndex {
    /// The position after this one. Saturates, since an index may come from outside.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for LogIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A commitment to the first `size` entries of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeHead {
    /// The number of entries.
    pub size: LogIndex,
    /// The root of the tree over them.
    pub root: Hash,
}
