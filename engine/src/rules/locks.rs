//! When a transaction may enter a block: coinbase maturity, lock time (with
//! BIP 113) and relative lock times (BIP 68).
//!
//! They are boiled down to a few bounds on a core, so that the sequencer only compares.

use coopmint_protocol::{Height, Reason};

use super::{Input, Tx};
use crate::coins::Origin;

const COINBASE_MATURITY: u32 = 100;
/// Lock times from here up are times, not heights.
const LOCK_TIME_THRESHOLD: u32 = 500_000_000;
const SEQUENCE_DISABLED: u32 = 1 << 31;
const SEQUENCE_IS_TIME: u32 = 1 << 22;
const SEQUENCE_UNIT_SECONDS: u64 = 512;

/// The least height and median time past at which each rule is met.
#[derive(Clone, Copy, Default)]
pub(crate) struct Locks {
    mature_height: Height,
    absolute_height: Height,
    absolute_time: u64,
    relative_height: Height,
    relative_time: u64,
}

impl Locks {
    /// The locks that `tx` has whatever coins it spends.
    pub(crate) fn absolute(tx: &Tx<'_>) -> Locks {
        let mut locks = Locks::default();
        if tx.inputs.iter().any(|input| *input.sequence != [0xff; 4]) {
            match tx.lock_time {
                height @ ..LOCK_TIME_THRESHOLD => locks.absolute_height = Height(height + 1),
                time => locks.absolute_time = u64::from(time) + 1,
            }
        }
        locks
    }

    /// Adds the locks of one input. `median_time` knows the sealed blocks.
    pub(crate) fn add(
        &mut self,
        tx: &Tx<'_>,
        input: &Input<'_>,
        coin: Origin,
        median_time: impl FnOnce(Height) -> Option<u32>,
    ) {
        if coin.coinbase {
            self.mature_height = self.mature_height.max(coin.height.plus(COINBASE_MATURITY));
        }
        let sequence = u32::from_le_bytes(*input.sequence);
        let wait = sequence & 0xffff;
        if tx.version < 2 || sequence & SEQUENCE_DISABLED != 0 || wait == 0 {
            return;
        }
        if sequence & SEQUENCE_IS_TIME == 0 {
            self.relative_height = self.relative_height.max(coin.height.plus(wait));
        } else {
            // While the block before the coin's is unsealed, the wait has not begun.
            let start = median_time(Height(coin.height.0.saturating_sub(1)));
            let end = start.map(|start| u64::from(start) + u64::from(wait) * SEQUENCE_UNIT_SECONDS);
            self.relative_time = self.relative_time.max(end.unwrap_or(u64::MAX));
        }
    }

    /// Checks the locks for the block at `height`.
    ///
    /// `median_time` is the last sealed block's. It only grows, so what passes
    /// now also passes in a block further on.
    pub(crate) fn check(&self, height: Height, median_time: u32) -> Result<(), Reason> {
        let time = u64::from(median_time);
        if height < self.absolute_height || time < self.absolute_time {
            Err(Reason::LockTime)
        } else if height < self.relative_height || time < self.relative_time {
            Err(Reason::SequenceLock)
        } else if height < self.mature_height {
            Err(Reason::Immature)
        } else {
            Ok(())
        }
    }
}
