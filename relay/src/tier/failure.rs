//! Why a link to an upstream or to a follower ends.

use coopmint_engine::Error;

use crate::link::LinkError;

/// Why a link ends.
#[derive(Debug, thiserror::Error)]
pub(super) enum LinkFailure {
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The peer has broken the protocol, or is of no use.
    #[error("{0}")]
    Peer(String),
    #[error("it is withholding the ledger or its answers")]
    Withholding,
    /// The peer has passed on something false that the mint signed. Evidence is saved.
    #[error("{0}")]
    Misconduct(String),
    /// This node has failed, or has set a tail aside.
    #[error(transparent)]
    Local(#[from] Error),
}

impl LinkFailure {
    pub(super) fn peer(cause: impl ToString) -> LinkFailure {
        LinkFailure::Peer(cause.to_string())
    }
}

impl From<coopmint_log::Error> for LinkFailure {
    fn from(error: coopmint_log::Error) -> LinkFailure {
        LinkFailure::Local(error.into())
    }
}

/// Every link loop runs until something breaks.
pub(super) type Endless = Result<std::convert::Infallible, LinkFailure>;
