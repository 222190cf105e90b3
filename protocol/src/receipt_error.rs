//! Why a receipt, a checkpoint or a certificate is not believed.

use crate::{ChainId, DecodeError};

/// Why a receipt proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReceiptError {
    /// The text is not a receipt.
    #[error("not a receipt: {0}")]
    Syntax(String),
    /// Written by a later release.
    #[error(transparent)]
    Version(#[from] DecodeError),
    /// It belongs to another chain.
    #[error("it is for chain {found}, not {expected}")]
    WrongChain {
        /// The trusted chain.
        expected: ChainId,
        /// The receipt's.
        found: ChainId,
    },
    /// It is signed by a key that is not trusted.
    #[error("it is signed by {0}, which is not a mint of this chain")]
    WrongSigner(String),
    /// The checkpoint was altered or forged.
    #[error("the checkpoint's signature is invalid")]
    Signature,
    /// The entry or its proof was altered.
    #[error("the proof does not lead from the entry to the checkpoint's root")]
    Proof,
    /// It claims more than it shows.
    #[error("it claims to be final without a valid certificate")]
    NotFinal,
    /// Its certificate is by a roster that the trust has not followed the changes to.
    #[error("it is certified by roster {0}: the chain of roster changes is needed to check it")]
    LaterRoster(u32),
    /// Its certificate is by a roster that did not decide at that point of the ledger.
    #[error("it is certified by roster {0}, which did not make that decision")]
    OutOfOffice(u32),
    /// It holds, but only by the word of a roster that has ended.
    #[error("it is certified by a roster that has ended, whose keys could have made it since")]
    Superseded,
    /// The text is not a chain of roster changes.
    #[error("not a chain of roster changes: {0}")]
    Rosters(String),
}
