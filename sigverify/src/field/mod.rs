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

mod element;
mod loose;
mod power;
mod wide;

use std::ops::{Mul, Neg};

pub(crate) use element::{Element, Pair};
use element::{TOP_BITS, TOP_MASK, WRAP_256, propagate};
pub(crate) use loose::Loose;
pub(crate) use power::{invert_all, square_root_candidates};
pub(crate) use wide::Wide;

use crate::lanes::{Lanes, Mask};
use crate::uint::U256;

/// The field's modulus, p.
pub(crate) const MODULUS: U256 =
    U256::from_halves(u128::MAX, 0xffffffff_ffffffff_fffffffe_fffffc2f);

impl<L: Lanes> Element<L> {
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
