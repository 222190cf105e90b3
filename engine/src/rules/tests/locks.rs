//! [`Locks`] against a twin that reads maturity, lock times and BIP 68 as they are written.

use bitcoin::consensus::serialize;
use bitcoin::transaction::Version;
use bitcoin::{Sequence, Transaction, TxIn, absolute};
use coopmint_protocol::{Height, Reason};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::seeded;
use crate::coins::Origin;
use crate::rules::{Locks, Tx};

/// The last sealed block.
const TIP: u32 = 110;
const IS_TIME: u32 = 1 << 22;

/// Half a unit of BIP 68 a block, so that waits often end exactly on a block.
fn median_time(height: u32) -> u32 {
    1_600_000_000 + 256 * height
}

#[derive(Clone, Debug)]
struct Case {
    version: u32,
    lock_time: u32,
    /// Each input's sequence, and where its coin was made.
    inputs: Vec<(u32, Origin)>,
}

impl Case {
    /// The verdict for the block at `height`, while [`TIP`] is the last one sealed.
    fn ours(&self, height: u32) -> Result<(), Reason> {
        let input = |&(sequence, _)| TxIn { sequence: Sequence(sequence), ..TxIn::default() };
        let bytes = serialize(&Transaction {
            version: Version(self.version.cast_signed()),
            lock_time: absolute::LockTime::from_consensus(self.lock_time),
            input: self.inputs.iter().map(input).collect(),
            output: Vec::new(),
        });
        let tx = Tx::parse(&bytes).unwrap();
        let mut locks = Locks::absolute(&tx);
        for (input, &(_, origin)) in tx.inputs.iter().zip(&self.inputs) {
            locks.add(&tx, input, origin, |Height(at)| (at <= TIP).then(|| median_time(at)));
        }
        locks.check(Height(height), median_time(TIP))
    }

    /// The verdict for the block at `height`, once its parent is sealed.
    fn naive(&self, height: u32) -> Result<(), Reason> {
        let now = median_time(height - 1);
        let clock = if self.lock_time < 500_000_000 { height } else { now };
        if self.lock_time >= clock && self.inputs.iter().any(|input| input.0 != u32::MAX) {
            return Err(Reason::LockTime);
        }
        for &(sequence, Origin { height: Height(made), .. }) in &self.inputs {
            let age = match sequence & IS_TIME {
                0 => height - made,
                _ => (now - median_time(made - 1)) / 512,
            };
            if self.version >= 2 && sequence >> 31 == 0 && age < sequence & 0xffff {
                return Err(Reason::SequenceLock);
            }
        }
        if self.inputs.iter().any(|(_, coin)| coin.coinbase && height - coin.height.0 < 100) {
            return Err(Reason::Immature);
        }
        Ok(())
    }
}

/// Cases near every edge, whose coins were made no later than block `newest`.
fn cases(newest: u32) -> impl Strategy<Value = Case> {
    let now = median_time(TIP);
    let lock_time = prop_oneof![
        4 => Just(0),
        2 => TIP - 1..TIP + 5,
        2 => now - 2..now + 2,
        1 => select(vec![499_999_999, 500_000_000, u32::MAX]),
    ];
    let flags = select(vec![0, IS_TIME, 1 << 31, 1 << 31 | IS_TIME, 1 << 16, 1 << 23]);
    let sequence = prop_oneof![
        6 => (flags, 0..4u32).prop_map(|(flags, wait)| flags | wait),
        3 => select(vec![u32::MAX, u32::MAX, u32::MAX - 1, 0xffff, IS_TIME | 0xffff]),
    ];
    let origin = prop_oneof![(TIP - 101..TIP - 95, Just(true)), (TIP - 6..=newest, Just(false))];
    let origin = origin.prop_map(|(height, coinbase)| Origin { height: Height(height), coinbase });
    (select(vec![0, 1, 2, 2, 3, u32::MAX]), lock_time, vec((sequence, origin), 1..3))
        .prop_map(|(version, lock_time, inputs)| Case { version, lock_time, inputs })
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn the_next_block_gets_the_twins_verdict(case in cases(TIP + 1)) {
        prop_assert_eq!(case.ours(TIP + 1), case.naive(TIP + 1));
    }

    #[test]
    fn what_passes_for_a_later_block_holds_when_that_block_is_sealed(case in cases(TIP + 3)) {
        prop_assert!(case.ours(TIP + 3).is_err() || case.naive(TIP + 3).is_ok());
    }
}
