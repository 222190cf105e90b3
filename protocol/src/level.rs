//! How firm a receipt is.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How firm a receipt is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// The mint has made the entry durable and signed for it.
    Accepted,
    /// The entry can never change. With one mint, accepted is final.
    Final,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Level::Accepted => "accepted",
            Level::Final => "final",
        })
    }
}
