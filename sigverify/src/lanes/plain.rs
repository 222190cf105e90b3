//! A plain integer as a vector of one lane.
//!
//! It runs on any CPU. In checking builds, Rust's overflow checks prove on every operation that
//! the kernel lets nothing wrap.

use super::{LIMB_BITS, LIMB_MASK, Lanes, Mask, includes};

const SPARE_BITS: u32 = u64::BITS - LIMB_BITS;

/// The product of the low 52 bits of each, shifted so that its halves fall in separate words.
#[inline(always)]
fn aligned_product(a: u64, b: u64) -> u128 {
    u128::from(a & LIMB_MASK) * u128::from(b << SPARE_BITS)
}

impl Lanes for u64 {
    const WIDTH: usize = 1;

    #[inline(never)]
    fn routine<T>(body: impl FnOnce() -> T) -> T {
        body()
    }

    #[inline(always)]
    fn splat(value: u64) -> Self {
        value
    }

    #[inline(always)]
    fn from_fn(value: impl Fn(usize) -> u64) -> Self {
        value(0)
    }

    #[inline(always)]
    fn transpose<'a>(row: impl Fn(usize) -> &'a [u64; 8]) -> [Self; 8] {
        *row(0)
    }

    #[inline(always)]
    fn add_low_product(self, a: Self, b: Self) -> Self {
        self + (aligned_product(a, b) as u64 >> SPARE_BITS)
    }

    #[inline(always)]
    fn add_high_product(self, a: Self, b: Self) -> Self {
        self + (aligned_product(a, b) >> u64::BITS) as u64
    }

    #[inline(always)]
    fn equals(self, value: u64) -> Mask {
        Mask::from(self == value)
    }

    #[inline(always)]
    fn select(mask: Mask, inside: Self, outside: Self) -> Self {
        if includes(mask, 0) { inside } else { outside }
    }
}
