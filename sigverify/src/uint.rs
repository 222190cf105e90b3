//! Unsigned 256-bit integers, for the work that is done one signature at a time.

use std::cmp::Ordering;

/// Four 64-bit words, least significant first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct U256(pub(crate) [u64; 4]);

impl U256 {
    pub(crate) const ZERO: U256 = U256([0; 4]);
    pub(crate) const ONE: U256 = U256([1, 0, 0, 0]);

    /// `high` × 2^128 + `low`.
    pub(crate) const fn from_halves(high: u128, low: u128) -> U256 {
        U256([low as u64, (low >> 64) as u64, high as u64, (high >> 64) as u64])
    }

    /// 2^`exponent`, for an exponent below 256.
    pub(crate) const fn power_of_two(exponent: u32) -> U256 {
        let mut words = [0; 4];
        words[exponent as usize / 64] = 1 << (exponent % 64);
        U256(words)
    }

    pub(crate) fn from_be_bytes(bytes: &[u8; 32]) -> U256 {
        let (halves, _) = bytes.as_chunks();
        U256::from_halves(u128::from_be_bytes(halves[0]), u128::from_be_bytes(halves[1]))
    }

    /// Two integers, one after the other.
    pub(crate) fn pair_from_be_bytes(bytes: &[u8; 64]) -> (U256, U256) {
        let (halves, _) = bytes.as_chunks();
        (U256::from_be_bytes(&halves[0]), U256::from_be_bytes(&halves[1]))
    }

    pub(crate) fn to_be_bytes(self) -> [u8; 32] {
        std::array::from_fn(|i| self.0[3 - i / 8].to_be_bytes()[i % 8])
    }

    pub(crate) fn is_odd(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// The sum modulo 2^256, and whether it wrapped.
    #[inline]
    pub(crate) fn overflowing_add(self, other: U256) -> (U256, bool) {
        let (low, carry) = self.low().overflowing_add(other.low());
        let (high, first) = self.high().overflowing_add(other.high());
        let (high, second) = high.overflowing_add(carry.into());
        (U256::from_halves(high, low), first | second)
    }

    /// The sum modulo 2^256.
    #[inline]
    pub(crate) fn wrapping_add(self, other: U256) -> U256 {
        self.overflowing_add(other).0
    }

    /// The difference modulo 2^256.
    #[inline]
    pub(crate) fn wrapping_sub(self, other: U256) -> U256 {
        let (low, borrow) = self.low().overflowing_sub(other.low());
        let high = self.high().wrapping_sub(other.high()).wrapping_sub(borrow.into());
        U256::from_halves(high, low)
    }

    /// `self` × `other` + `addend`, which always fits in 512 bits: the low half, then the high.
    ///
    /// Always inlined, so that the zero words of constants cost nothing.
    #[inline(always)]
    pub(crate) fn mul_add(self, other: U256, U256([a, b, c, d]): U256) -> (U256, U256) {
        let mut words = [a, b, c, d, 0, 0, 0, 0];
        for i in 0..4 {
            let mut carry = 0;
            for j in 0..4 {
                let product = u128::from(self.0[i]) * u128::from(other.0[j]);
                let sum = product + u128::from(words[i + j]) + u128::from(carry);
                (words[i + j], carry) = (sum as u64, (sum >> 64) as u64);
            }
            words[i + 4] = carry;
        }
        let [a, b, c, d, e, f, g, h] = words;
        (U256([a, b, c, d]), U256([e, f, g, h]))
    }

    /// The product modulo 2^256.
    #[inline(always)]
    pub(crate) fn wrapping_mul(self, other: U256) -> U256 {
        self.mul_add(other, U256::ZERO).0
    }

    /// Half of the 257-bit integer whose top bit is `top`, rounded down.
    #[inline]
    pub(crate) fn halve(self, top: bool) -> U256 {
        let high = self.high() >> 1 | u128::from(top) << 127;
        U256::from_halves(high, self.low() >> 1 | self.high() << 127)
    }

    /// The `count` bits from bit `start` up, with `start` below 256 and `count` below 64.
    #[inline]
    pub(crate) fn bits(&self, start: u32, count: u32) -> u64 {
        let word = start as usize / 64;
        let next = self.0.get(word + 1).copied().unwrap_or(0);
        let both = u128::from(next) << 64 | u128::from(self.0[word]);
        (both >> (start % 64)) as u64 & ((1 << count) - 1)
    }

    pub(crate) fn low(self) -> u128 {
        u128::from(self.0[1]) << 64 | u128::from(self.0[0])
    }

    pub(crate) fn high(self) -> u128 {
        u128::from(self.0[3]) << 64 | u128::from(self.0[2])
    }
}

impl Ord for U256 {
    #[inline]
    fn cmp(&self, other: &U256) -> Ordering {
        (self.high(), self.low()).cmp(&(other.high(), other.low()))
    }
}

impl PartialOrd for U256 {
    #[inline]
    fn partial_cmp(&self, other: &U256) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
