//! Why a report does not reach the agent's host, or is not taken.

use coopmint_engine::agents::SignedError;

use crate::calls::CallError;

/// Why a call to the host fails, at either end.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OperationsError {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    Signed(#[from] SignedError),
    #[error("this node does not host the operations agent")]
    NotHost,
    #[error("the report is another node's")]
    OthersReport,
    #[error("the caller's key is banned")]
    Banned,
    #[error("the report is too long")]
    ReportTooLong,
    #[error("the state is over its bounds")]
    StateTooLarge,
    #[error("it asks again")]
    AsksAgain,
}
