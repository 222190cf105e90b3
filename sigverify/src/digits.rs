//! Scalars as fixed-length strings of odd signed digits.
//!
//! No digit is zero, so every lane adds a point at every step and none starts from infinity.
//!
//! An odd k with |k| < 2^m is the sum of m terms ±2^i, whose signs are the bits of
//! t = (k + 2^m - 1) / 2. Taking w of those bits at a time, a window v of t is the digit
//! 2v - (2^w - 1) of k. No carry passes between windows, and negative k need no special care.

use std::array;

use crate::scalar::{ORDER, Scalar};
use crate::uint::U256;

/// The length of each half of a scalar.
pub(crate) const HALF_BITS: u32 = 130;
/// The width of a digit that multiplies a public key.
pub(crate) const KEY_WINDOW_BITS: u32 = 5;
/// The width of a digit that multiplies the generator.
pub(crate) const GENERATOR_WINDOW_BITS: u32 = 10;
/// The digits in each half of a key's scalar.
pub(crate) const KEY_WINDOWS: usize = (HALF_BITS / KEY_WINDOW_BITS) as usize;
/// The digits in each half of the generator's scalar.
pub(crate) const GENERATOR_WINDOWS: usize = (HALF_BITS / GENERATOR_WINDOW_BITS) as usize;

// (A1, -B1) and (A2, A1) are short solutions of x + y·λ = 0 modulo n, where λ is the cube root
// of one that the curve's endomorphism multiplies by. A1 and B1 are odd and A2 is even.
const A1: U256 = U256::from_halves(0, 0x3086d221_a7d46bcd_e86c90e4_9284eb15);
const B1: U256 = U256::from_halves(0, 0xe4437ed6_010e8828_6f547fa9_0abfe4c3);
const A2: U256 = U256::from_halves(1, 0x14ca50f7_a8e2f3f6_57c1108d_9d44cfd8);
/// 2^384 × A1 / n, rounded.
const A1_OVER_N: U256 =
    U256::from_halves(0x3086d221_a7d46bcd_e86c90e4_9284eb15, 0x3daa8a14_71e8ca7f_e893209a_45dbb031);
/// 2^384 × B1 / n, rounded.
const B1_OVER_N: U256 =
    U256::from_halves(0xe4437ed6_010e8828_6f547fa9_0abfe4c4, 0x221208ac_9df506c6_1571b4ae_8ac47f71);

/// An odd integer, less than 2^w in magnitude for a window of w bits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Digit(i16);

impl Digit {
    #[inline]
    fn from_window(window: u64, width: u32) -> Digit {
        Digit(2 * window as i16 - ((1 << width) - 1))
    }

    /// The place of the digit's magnitude in the sequence 1, 3, 5, ...
    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0.unsigned_abs() / 2)
    }

    #[inline(always)]
    pub(crate) fn is_negative(self) -> bool {
        self.0 < 0
    }
}

/// The digits, least significant first, of k₁ and k₂ with k₁ + k₂·λ = `scalar` modulo n.
pub(crate) fn key_digits(scalar: Scalar) -> [[Digit; KEY_WINDOWS]; 2] {
    // The split of Gallant, Lambert and Vanstone. The congruence holds for any c₁ and c₂. Each is
    // within 1 + 2^-128 of the real number that would cancel k, which keeps both halves below
    // 2^129; that leaves a choice of parity, used to make both halves odd.
    let k = scalar.value();
    let c1 = quotient(k, A1_OVER_N, !k.is_odd());
    let c2 = quotient(k, B1_OVER_N, k.is_odd());
    let k1 = k.wrapping_sub(c1.wrapping_mul(A1)).wrapping_sub(c2.wrapping_mul(A2));
    let k2 = c1.wrapping_mul(B1).wrapping_sub(c2.wrapping_mul(A1));
    [half_digits(k1), half_digits(k2)]
}

/// `k` × `ratio` / 2^384, rounded down or up to the parity asked for. It is below 2^128.
#[inline(always)]
fn quotient(k: U256, ratio: U256, odd: bool) -> U256 {
    let floor = k.mul_add(ratio, U256::ZERO).1.high();
    U256::from_halves(0, floor + ((floor & 1) ^ u128::from(odd)))
}

/// The digits of an odd integer, given in two's complement and below 2^130 in magnitude.
fn half_digits(half: U256) -> [Digit; KEY_WINDOWS] {
    let biased = half.wrapping_add(U256::power_of_two(HALF_BITS));
    assert!(biased.is_odd() && biased < U256::power_of_two(HALF_BITS + 1));
    let signs = biased.halve(false);
    let mut digits = [Digit(1); KEY_WINDOWS];
    for (i, digit) in (0..).zip(&mut digits) {
        let window = signs.bits(i * KEY_WINDOW_BITS, KEY_WINDOW_BITS);
        *digit = Digit::from_window(window, KEY_WINDOW_BITS);
    }
    digits
}

/// The digits, least significant first, of k₁ and k₂ with k₁ + k₂·2^130 = `scalar` modulo n.
pub(crate) fn generator_digits(scalar: Scalar) -> [[Digit; GENERATOR_WINDOWS]; 2] {
    // n is odd, so adding it makes an even scalar odd. The signs are then (k - 1) / 2 + 2^259.
    let k = scalar.value();
    let (odd, top) = k.overflowing_add(if k.is_odd() { U256::ZERO } else { ORDER });
    let signs = odd.halve(top);
    let mut windows: [u64; 2 * GENERATOR_WINDOWS] =
        array::from_fn(|i| signs.bits(i as u32 * GENERATOR_WINDOW_BITS, GENERATOR_WINDOW_BITS));
    windows[2 * GENERATOR_WINDOWS - 1] |= 1 << (GENERATOR_WINDOW_BITS - 1);

    let digit = |i: usize| Digit::from_window(windows[i], GENERATOR_WINDOW_BITS);
    [array::from_fn(digit), array::from_fn(|i| digit(GENERATOR_WINDOWS + i))]
}
