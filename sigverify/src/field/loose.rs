//! Sums, differences and small multiples of field elements, with the carries put off.
//!
//! A value's weight bounds its limbs in the worst case. It follows from the formula alone, never
//! from the data, so one run of a checking build proves a formula free of overflow for all
//! inputs. An optimised build folds the weights into constants.

use std::ops::{Add, Neg, Sub};

use super::element::{Element, TOP_BITS, TOP_MASK, WRAP_256, WRAP_260, propagate};
use crate::lanes::{LIMB_BITS, LIMB_MASK, Lanes};

/// 16p = 2^260 - `WRAP_260`. Each limb is below 2^52, by less than 2^37.
const SIXTEEN_P: [u64; 5] =
    [(1 << LIMB_BITS) - WRAP_260, LIMB_MASK, LIMB_MASK, LIMB_MASK, LIMB_MASK];

/// A field element whose limbs are each at most `weight` × 2^52.
#[derive(Clone, Copy)]
pub(crate) struct Loose<L> {
    limbs: [L; 5],
    weight: u64,
}

impl<L: Lanes> Loose<L> {
    /// The greatest weight, which keeps limbs below 2^63.
    pub(crate) const MAX_WEIGHT: u64 = (1 << 11) - 1;

    /// Wraps limbs that are each at most `weight` × 2^52.
    #[inline(always)]
    pub(crate) fn new(limbs: [L; 5], weight: u64) -> Self {
        debug_assert!(weight <= Self::MAX_WEIGHT);
        Loose { limbs, weight }
    }

    /// Twice the value, and twice the weight.
    #[inline(always)]
    pub(crate) fn doubled(self) -> Self {
        let mut limbs = self.limbs;
        for limb in &mut limbs {
            *limb = *limb << 1;
        }
        Self::new(limbs, self.weight << 1)
    }

    /// Brings the limbs within the bounds of an [`Element`], from any weight.
    #[inline(always)]
    pub(crate) fn carry(self) -> Element<L> {
        debug_assert!(self.is_within_weight());
        let mut limbs = self.limbs;
        // The excess is below 2^15, so all 48 bits of its product lie in the low half.
        let excess = limbs[4] >> TOP_BITS;
        limbs[4] = limbs[4] & L::splat(TOP_MASK);
        limbs[0] = limbs[0].add_low_product(excess, L::splat(WRAP_256));
        Element::from_limbs(propagate(limbs))
    }

    #[inline(always)]
    fn is_within_weight(&self) -> bool {
        // Adding the room above the bound sets the top bit of just those limbs that exceed it.
        let room = (u64::MAX >> 1) - (self.weight << LIMB_BITS);
        let mut raised = L::splat(0);
        for &limb in &self.limbs {
            raised = raised | (limb + L::splat(room));
        }
        (raised >> 63).equals(0) == L::ALL
    }
}

/// Weights add.
impl<L: Lanes> Add for Loose<L> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let mut limbs = self.limbs;
        for (limb, &other) in limbs.iter_mut().zip(&other.limbs) {
            *limb = *limb + other;
        }
        Self::new(limbs, self.weight + other.weight)
    }
}

/// The weight grows by one.
impl<L: Lanes> Neg for Loose<L> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        debug_assert!(self.is_within_weight());
        // Each limb of (w + 1) × 16p exceeds w × 2^52, because (w + 1) × 2^37 < 2^52.
        let weight = self.weight + 1;
        let mut limbs = self.limbs;
        for (limb, &modulus) in limbs.iter_mut().zip(&SIXTEEN_P) {
            *limb = L::splat(modulus * weight) - *limb;
        }
        Self::new(limbs, weight)
    }
}

/// Weights add, and one more.
impl<L: Lanes> Sub for Loose<L> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}
