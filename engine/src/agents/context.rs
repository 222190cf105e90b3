//! When and where a record is judged.

use bitcoin::OutPoint;
use coopmint_protocol::{Height, LogIndex, Timestamp};

/// How far an act's time may be from its entry's. It bounds how late a mint can play one in.
pub(super) const ACT_LIFE_US: u64 = 10 * 60 * 1_000_000;

/// The point of the ledger at which a record is judged.
pub struct RecordContext<'a> {
    /// The record's own entry.
    pub index: LogIndex,
    /// That entry's time.
    pub time: Timestamp,
    /// The last sealed block.
    pub tip: Height,
    /// Whether a coin exists.
    pub is_unspent: &'a dyn Fn(&OutPoint) -> bool,
}

/// The number of whole periods of `seconds` from 1970 to `time`.
pub fn period(time: Timestamp, seconds: u32) -> u32 {
    time.seconds() / seconds
}
