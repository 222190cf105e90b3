//! Why a feed is not taken.

use crate::{Error, Evidence};

/// Why a feed cannot be followed.
#[derive(Debug, thiserror::Error)]
pub enum FollowError {
    /// This node has failed, through no fault of the sender.
    #[error(transparent)]
    Local(#[from] Error),
    /// The feed is wrong, but nothing proves that the mint made it so.
    #[error("{0}")]
    BadFeed(String),
    /// The mint has signed for something false.
    #[error("{0}")]
    Misconduct(Box<Evidence>),
}

pub(crate) fn bad_feed(cause: impl ToString) -> FollowError {
    FollowError::BadFeed(cause.to_string())
}
