//! Arithmetic modulo p = 2^256 - 2^32 - 977, one element per lane, in five 52-bit limbs.
//!
//! The multiplier silently ignores all but 52 bits of a limb, so the bounds are kept by type:
//!
//! | type | limbs | made by | becomes |
//! |---|---|---|---|
//! | [`Element`] | four below 2^52, the top below 2^49 | loading, [`Loose::carry`] | a factor |
//! | [`Wide`] | ten columns | multiplying elements | [`Loose`], by [`Wide::fold`] |
//! | [`Loose`] | five, each at most `weight` × 2^52 | sums, differences, multiples | an element |
//!
//! Only an [`Element`] can be multiplied. Every operation is exact modulo p for all operands
//! within their bounds, and checking builds assert those bounds.

mod loose;
mod power;
mod wide;

use std::ops::{Mul, Neg};

pub(crate) use loose::Loose;
pub(crate) use power::{invert_all, square_root_candidates};
pub(crate) use wide::Wide;

use crate::lanes::{LIMB_BITS, LIMB_MASK, Lanes, Mask};
use crate::uint::U256;

/// The field's modulus, p.
pub(crate) const MODULUS: U256 =
    U256::from_halves(u128::MAX, 0xffffffff_ffffffff_fffffffe_fffffc2f);

/// 2^256 modulo p. It has 33 bits.
const WRAP_256: u64 = (1 << 32) + 977;
/// 2^260 modulo p, the worth of a sixth limb. It has 37 bits.
const WRAP_260: u64 = WRAP_256 << 4;
/// How many bits of the top limb lie below 2^256.
const TOP_BITS: u32 = 48;
const TOP_MASK: u64 = (1 << TOP_BITS) - 1;

/// A field element that is ready to be multiplied, though not necessarily below p.
///
/// Limbs 0 to 3 are below 2^52 and limb 4 is below 2^49.
#[derive(Clone, Copy)]
pub(crate) struct Element<L>([L; 5]);

impl<L: Lanes> Element<L> {
    /// Wraps limbs, least significant first, that are within the type's bounds.
    #[inline(always)]
    pub(crate) fn from_limbs(limbs: [L; 5]) -> Self {
        let [a, b, c, d, top] = limbs;
        debug_assert!(((a | b | c | d) >> LIMB_BITS | top >> (TOP_BITS + 1)).equals(0) == L::ALL);
        Element(limbs)
    }

    /// Any 256-bit integer, given as 64-bit words, least significant first.
    #[inline(always)]
    pub(crate) fn from_words([a, b, c, d]: [L; 4]) -> Self {
        let mask = L::splat(LIMB_MASK);
        Self::from_limbs([
            a & mask,
            (a >> 52 | b << 12) & mask,
            (b >> 40 | c << 24) & mask,
            (c >> 28 | d << 36) & mask,
            d >> 16,
        ])
    }

    /// The same value in every lane.
    #[inline(always)]
    pub(crate) fn splat(U256([a, b, c, d]): U256) -> Self {
        Self::from_words([L::splat(a), L::splat(b), L::splat(c), L::splat(d)])
    }

    /// Two elements, whose values in lane `i` are `pair(i)`.
    #[inline(always)]
    pub(crate) fn load<'a>(pair: impl Fn(usize) -> &'a Pair) -> (Self, Self) {
        let [a, b, c, d, e, f, g, h] = L::transpose(|lane| &pair(lane).0);
        (Self::from_words([a, b, c, d]), Self::from_words([e, f, g, h]))
    }

    /// `inside` in the lanes of `mask`, and `outside` in the rest.
    #[inline(always)]
    pub(crate) fn select(mask: Mask, inside: &Self, outside: &Self) -> Self {
        let mut limbs = outside.0;
        for (limb, &inside) in limbs.iter_mut().zip(&inside.0) {
            *limb = L::select(mask, inside, *limb);
        }
        Element(limbs)
    }

    /// Negated in the lanes of `mask`.
    #[inline(always)]
    pub(crate) fn negate_in(self, mask: Mask) -> Self {
        Self::select(mask, &-self, &self)
    }

    /// The square.
    #[inline(always)]
    pub(crate) fn square(self) -> Self {
        Wide::square(self).fold().carry()
    }

    /// The limbs of the one representative below p.
    #[inline(always)]
    pub(crate) fn canonical(self) -> [L; 5] {
        // The top limb has at most one bit too many, so this is below 2^256 + 2^33 < 2p.
        let value = self.loose().carry().0;

        // Adding 2^256 - p reaches 2^256 just when the value is p or more.
        let mut reduced = value;
        reduced[0] = reduced[0] + L::splat(WRAP_256);
        reduced = propagate(reduced);
        let below_p = (reduced[4] >> TOP_BITS).equals(0);
        reduced[4] = reduced[4] & L::splat(TOP_MASK);
        Self::select(below_p, &Element(value), &Element(reduced)).0
    }

    /// The lanes that are zero modulo p.
    #[inline(always)]
    pub(crate) fn is_zero(self) -> Mask {
        let [a, b, c, d, e] = self.canonical();
        (a | b | c | d | e).equals(0)
    }

    /// The lanes whose representative below p is odd.
    #[inline(always)]
    pub(crate) fn is_odd(self) -> Mask {
        (self.canonical()[0] & L::splat(1)).equals(1)
    }

    /// The lanes that are equal modulo p.
    #[inline(always)]
    pub(crate) fn equals(self, other: Self) -> Mask {
        (self.loose() - other.loose()).carry().is_zero()
    }

    /// The same value, of weight 1, for use in sums.
    #[inline(always)]
    pub(crate) fn loose(self) -> Loose<L> {
        Loose::new(self.0, 1)
    }
}

impl<L: Lanes> Mul for Element<L> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Wide::product(self, other).fold().carry()
    }
}

impl<L: Lanes> Neg for Element<L> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        (-self.loose()).carry()
    }
}

/// Moves what exceeds 52 bits in each of limbs 0 to 3 into the next limb, keeping the value.
///
/// Limbs must be at most 2^63 + 2^52. The top limb grows by less than 2^12.
#[inline(always)]
fn propagate<L: Lanes>(mut limbs: [L; 5]) -> [L; 5] {
    for i in 0..4 {
        limbs[i + 1] = limbs[i + 1] + (limbs[i] >> LIMB_BITS);
        limbs[i] = limbs[i] & L::splat(LIMB_MASK);
    }
    limbs
}

/// Two 256-bit integers in one cache line: what one lane contributes to [`Element::load`].
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Pair([u64; 8]);

impl Pair {
    pub(crate) fn new(U256([a, b, c, d]): U256, U256([e, f, g, h]): U256) -> Pair {
        Pair([a, b, c, d, e, f, g, h])
    }
}
