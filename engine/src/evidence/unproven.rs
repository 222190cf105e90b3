//! Why evidence proves nothing.

use coopmint_protocol::{LogIndex, ReceiptError};

use crate::Error;

/// Why evidence proves nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Unproven {
    /// The file is not evidence that this release can read.
    #[error("{0}")]
    Malformed(String),
    /// A checkpoint or a receipt in it is not the mint's.
    #[error(transparent)]
    Unsigned(#[from] ReceiptError),
    /// What it shows is not what it charges.
    #[error("{0}")]
    Unfounded(&'static str),
    /// The charge depends on the coins or blocks of the time.
    #[error("the mint signed these entries, but only a ledger up to entry {0} can judge them")]
    NeedsLedger(LogIndex),
    /// The ledger to check against has failed.
    #[error(transparent)]
    Ledger(#[from] Error),
}
