//! Integers that must not be mistaken for one another.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($integer:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $integer);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

unit! {
    /// A block's distance from the genesis block.
    Height(u32)
}

unit! {
    /// One host's term as mint.
    Epoch(u32)
}

unit! {
    /// Microseconds since 1970, UTC.
    Timestamp(u64)
}

impl Height {
    /// The height `blocks` further on.
    #[must_use]
    pub const fn plus(self, blocks: u32) -> Height {
        Height(self.0.saturating_add(blocks))
    }
}

impl Timestamp {
    const PER_SECOND: u64 = 1_000_000;

    /// The system clock's reading, which may step either way.
    pub fn now() -> Timestamp {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Timestamp(u64::try_from(elapsed.as_micros()).unwrap_or(u64::MAX))
    }

    /// The start of a second, counted as block headers count them.
    pub const fn from_seconds(seconds: u32) -> Timestamp {
        Timestamp(seconds as u64 * Self::PER_SECOND)
    }

    /// Whole seconds, as a block header holds them.
    pub fn seconds(self) -> u32 {
        u32::try_from(self.0 / Self::PER_SECOND).unwrap_or(u32::MAX)
    }
}
