//! The running totals of a block that is being filled.

use std::ops::Range;

use bitcoin::Amount;
use coopmint_protocol::{Height, LogIndex};
use serde::{Deserialize, Serialize};

/// A block that is not sealed yet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Draft {
    /// Its height.
    pub height: Height,
    /// The accepted entries in this range are its transactions.
    pub entries: Range<LogIndex>,
    /// Their number.
    pub transactions: u64,
    /// Their length in bytes.
    pub len: u64,
    /// Their weight.
    pub weight: u64,
    /// Their fees.
    pub fees: Amount,
    pub(crate) sigops: u64,
    pub(crate) free_weight: u64,
}

impl Draft {
    pub(crate) fn empty(height: Height, at: LogIndex) -> Draft {
        Draft { height, entries: at..at, ..Draft::default() }
    }
}
