//! Modular arithmetic a bit at a time: the slow, obvious twin of the field and of the scalars.

use rand::Rng;

use crate::field::MODULUS;
use crate::scalar::ORDER;
use crate::uint::U256;

/// The integers modulo an odd number above 2^255.
#[derive(Clone, Copy)]
pub(super) struct Modulo(U256);

pub(super) const MOD_P: Modulo = Modulo(MODULUS);
pub(super) const MOD_N: Modulo = Modulo(ORDER);

pub(super) fn small(value: u64) -> U256 {
    U256([value, 0, 0, 0])
}

impl Modulo {
    pub(super) fn reduce(self, a: U256) -> U256 {
        if a < self.0 { a } else { a.wrapping_sub(self.0) }
    }

    pub(super) fn add(self, a: U256, b: U256) -> U256 {
        match self.reduce(a).overflowing_add(self.reduce(b)) {
            (sum, true) => sum.wrapping_sub(self.0),
            (sum, false) => self.reduce(sum),
        }
    }

    pub(super) fn neg(self, a: U256) -> U256 {
        self.reduce(self.0.wrapping_sub(self.reduce(a)))
    }

    pub(super) fn sub(self, a: U256, b: U256) -> U256 {
        self.add(a, self.neg(b))
    }

    pub(super) fn mul(self, a: U256, b: U256) -> U256 {
        (0..256).rev().fold(U256::ZERO, |product, bit| {
            let doubled = self.add(product, product);
            if b.bits(bit, 1) == 1 { self.add(doubled, a) } else { doubled }
        })
    }

    /// The value of digits, least significant first, that are `bits` apart.
    pub(super) fn evaluate(self, digits: &[U256], bits: u32) -> U256 {
        digits.iter().rev().fold(U256::ZERO, |value, &digit| {
            self.add((0..bits).fold(value, |value, _| self.add(value, value)), digit)
        })
    }
}

/// An integer made largely of runs of zeros and ones, which is where carries go wrong.
pub(super) fn awkward(rng: &mut impl Rng) -> U256 {
    U256(std::array::from_fn(|_| match rng.gen_range(0..5) {
        0 => 0,
        1 => u64::MAX,
        2 => u64::MAX << rng.gen_range(0..64),
        3 => u64::MAX >> rng.gen_range(0..64),
        _ => rng.r#gen(),
    }))
}

/// `centre` - 2 to `centre` + 2, modulo 2^256.
pub(super) fn around(centre: U256) -> impl Iterator<Item = U256> {
    (0..5).map(move |i| centre.wrapping_sub(small(2)).wrapping_add(small(i)))
}
