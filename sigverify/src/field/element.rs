//! How a field element lies in its limbs.

use crate::lanes::{LIMB_BITS, LIMB_MASK, Lanes, Mask};
use crate::uint::U256;

/// 2^256 modulo p. It has 33 bits.
pub(super) const WRAP_256: u64 = (1 << 32) + 977;
/// 2^260 modulo p, the worth of a sixth limb. It has 37 bits.
pub(super) const WRAP_260: u64 = WRAP_256 << 4;
/// How many bits of the top limb lie below 2^256.
pub(super) const TOP_BITS: u32 = 48;
pub(super) const TOP_MASK: u64 = (1 << TOP_BITS) - 1;

/// A field element that is ready to be multiplied, though not necessarily below p.
///
/// Limbs 0 to 3 are below 2^52 and limb 4 is below 2^49.
#[derive(Clone, Copy)]
pub(crate) struct Element<L>(pub(super) [L; 5]);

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
}

/// Moves what exceeds 52 bits in each of limbs 0 to 3 into the next limb, keeping the value.
///
/// Limbs must be at most 2^63 + 2^52. The top limb grows by less than 2^12.
#[inline(always)]
pub(super) fn propagate<L: Lanes>(mut limbs: [L; 5]) -> [L; 5] {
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
