//! Arithmetic modulo n, the order of the group.
//!
//! A [`Scalar`] is always below n. Running time depends on the values, which are all public.

use std::ops::{Mul, Neg, Sub};

use crate::uint::U256;

/// The order of the group, n.
pub(crate) const ORDER: U256 =
    U256::from_halves(0xffffffff_ffffffff_ffffffff_fffffffe, 0xbaaedce6_af48a03b_bfd25e8c_d0364141);

/// 2^256 - n. It has 129 bits.
const WRAP: U256 = U256::from_halves(1, 0x45512319_50b75fc4_402da173_2fc9bebf);

/// An integer below n.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scalar(U256);

impl Scalar {
    pub(crate) const ZERO: Scalar = Scalar(U256::ZERO);
    pub(crate) const ONE: Scalar = Scalar(U256::ONE);

    /// `value`, if it is below n.
    pub(crate) fn new(value: U256) -> Option<Scalar> {
        (value < ORDER).then_some(Scalar(value))
    }

    /// `value`, if it is below n and not zero.
    pub(crate) fn nonzero(value: U256) -> Option<Scalar> {
        Scalar::new(value).filter(|&scalar| scalar != Scalar::ZERO)
    }

    /// `value` modulo n. One subtraction is enough, since 2^256 < 2n.
    pub(crate) fn reduce(value: U256) -> Scalar {
        Scalar::new(value).unwrap_or_else(|| Scalar(value.wrapping_sub(ORDER)))
    }

    pub(crate) fn value(self) -> U256 {
        self.0
    }

    /// The inverses of nonzero scalars, for one inversion and three products each.
    pub(crate) fn invert_all(scalars: &[Scalar]) -> Vec<Scalar> {
        let mut inverses = Vec::with_capacity(scalars.len());
        let mut product = Scalar::ONE;
        for &scalar in scalars {
            inverses.push(product);
            product = product * scalar;
        }

        // Each slot holds the product of the scalars before it; `rest` is the inverse of the
        // product of those and its own.
        let mut rest = product.invert();
        for (slot, &scalar) in inverses.iter_mut().zip(scalars).rev() {
            *slot = *slot * rest;
            rest = rest * scalar;
        }
        inverses
    }

    /// The inverse of a nonzero scalar, by the binary Euclidean algorithm.
    pub(crate) fn invert(self) -> Scalar {
        assert_ne!(self, Scalar::ZERO, "zero has no inverse");
        // Throughout: a = a_factor × self and b = b_factor × self modulo n, b is odd, and a and b
        // are coprime. Each round at least halves a × b.
        let (mut a, mut a_factor) = (self.0, Scalar::ONE);
        let (mut b, mut b_factor) = (ORDER, Scalar::ZERO);
        loop {
            while !a.is_odd() {
                (a, a_factor) = (a.halve(false), a_factor.halve());
            }
            if a == U256::ONE {
                return a_factor;
            }
            if a < b {
                (a, a_factor, b, b_factor) = (b, b_factor, a, a_factor);
            }
            (a, a_factor) = (a.wrapping_sub(b), a_factor - b_factor);
        }
    }

    fn halve(self) -> Scalar {
        let (even, top) = self.0.overflowing_add(order_if(self.0.is_odd()));
        Scalar(even.halve(top))
    }
}

/// n or zero, without a branch that no predictor could learn.
fn order_if(condition: bool) -> U256 {
    let mask = u64::from(condition).wrapping_neg();
    U256(ORDER.0.map(|word| word & mask))
}

impl Sub for Scalar {
    type Output = Scalar;

    fn sub(self, other: Scalar) -> Scalar {
        Scalar(self.0.wrapping_sub(other.0).wrapping_add(order_if(self.0 < other.0)))
    }
}

impl Neg for Scalar {
    type Output = Scalar;

    fn neg(self) -> Scalar {
        Scalar::ZERO - self
    }
}

impl Mul for Scalar {
    type Output = Scalar;

    fn mul(self, other: Scalar) -> Scalar {
        // Each round replaces 2^256 by `WRAP`, and so takes 127 bits off the high half.
        let (low, high) = self.0.mul_add(other.0, U256::ZERO);
        let (low, high) = WRAP.mul_add(high, low); // high <= 2^129
        let (low, high) = WRAP.mul_add(high, low); // high <= 4
        debug_assert!(high <= U256([4, 0, 0, 0]));
        let (low, wrapped) = low.overflowing_add(WRAP.wrapping_mul(U256([high.0[0], 0, 0, 0])));
        // A sum that wrapped is below 2^131, and has room for one more.
        Scalar::reduce(if wrapped { low.wrapping_add(WRAP) } else { low })
    }
}
