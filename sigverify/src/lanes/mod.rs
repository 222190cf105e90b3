//! The vector of 64-bit integers over which all curve arithmetic is written.
//!
//! A lane's result depends on that lane's inputs alone. The kernel is generic over [`Lanes`], so
//! the code that runs on AVX-512 is the code that is tested on plain integers.
//!
//! # Inlining
//!
//! Vector instructions exist only inside [`Lanes::routine`]. Whatever computes on lanes is
//! therefore either the body of a routine or `#[inline(always)]`, and uses `for` loops where a
//! closure would be a function of its own. Breaking this rule costs speed, never correctness.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod ifma;
#[cfg(not(target_arch = "x86_64"))]
#[path = "no_ifma.rs"]
mod ifma;
mod plain;

use std::ops::{Add, BitAnd, BitOr, Shl, Shr, Sub};

pub(crate) use ifma::Ifma;

/// How many bits of each operand the multiplier reads.
pub(crate) const LIMB_BITS: u32 = 52;
/// The low [`LIMB_BITS`] bits.
pub(crate) const LIMB_MASK: u64 = (1 << LIMB_BITS) - 1;

/// A set of lanes: bit `i` stands for lane `i`. Bits beyond the width mean nothing.
pub(crate) type Mask = u8;

/// Whether `mask` includes `lane`.
#[inline(always)]
pub(crate) fn includes(mask: Mask, lane: usize) -> bool {
    mask >> lane & 1 == 1
}

/// Unsigned 64-bit integers side by side. Callers let no sum or difference wrap.
pub(crate) trait Lanes:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    /// The number of lanes, at most eight.
    const WIDTH: usize;
    /// Every lane.
    const ALL: Mask = Mask::MAX >> (8 - Self::WIDTH);

    /// Runs `body` as a function of its own, compiled with the instructions of these lanes.
    ///
    /// `body` must be marked `#[inline(always)]`.
    fn routine<T>(body: impl FnOnce() -> T) -> T;

    /// `value` in every lane.
    fn splat(value: u64) -> Self;

    /// `value(i)` in lane `i`.
    fn from_fn(value: impl Fn(usize) -> u64) -> Self;

    /// Eight vectors, of which the `j`th has `row(i)[j]` in lane `i`.
    fn transpose<'a>(row: impl Fn(usize) -> &'a [u64; 8]) -> [Self; 8];

    /// Adds bits 0 to 51 of the product of the low 52 bits of `a` and of `b`.
    fn add_low_product(self, a: Self, b: Self) -> Self;

    /// Adds bits 52 to 103 of the product of the low 52 bits of `a` and of `b`.
    fn add_high_product(self, a: Self, b: Self) -> Self;

    /// The lanes that hold `value`.
    fn equals(self, value: u64) -> Mask;

    /// `inside` in the lanes of `mask`, and `outside` in the rest.
    fn select(mask: Mask, inside: Self, outside: Self) -> Self;

    /// The lanes for which `test` holds.
    #[inline(always)]
    fn mask(test: impl Fn(usize) -> bool) -> Mask {
        Self::from_fn(|lane| u64::from(test(lane))).equals(1)
    }
}

/// Work that can run on any lanes. It lets [`Ifma`] keep its lane type to itself.
pub(crate) trait Task {
    /// What the work yields.
    type Output;

    /// Does the work on lanes of type `L`.
    fn run<L: Lanes>(self) -> Self::Output;
}
