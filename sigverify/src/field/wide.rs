//! Products of field elements, before reduction.
//!
//! Products can be summed in this form and reduced once. As with weights, the count of terms
//! bounds the columns whatever the data.

use std::ops::Add;

use super::Loose;
use super::element::{Element, WRAP_260};
use crate::lanes::{LIMB_BITS, Lanes};

/// A sum of `terms` products, in ten columns 52 bits apart.
///
/// A product puts at most nine 52-bit halves in a column, so each is below 9 × `terms` × 2^52.
/// The last holds only the high halves of two 49-bit limbs: it is below `terms` × 2^46.
#[derive(Clone, Copy)]
pub(crate) struct Wide<L> {
    columns: [L; 10],
    terms: u64,
}

impl<L: Lanes> Wide<L> {
    /// The most terms for which the last column fits the multiplier.
    pub(crate) const MAX_TERMS: u64 = 1 << 6;

    /// `a` × `b`, one term.
    #[inline(always)]
    pub(crate) fn product(Element(a): Element<L>, Element(b): Element<L>) -> Self {
        let mut wide = Self::one_empty_term();
        wide.add_row(0, a[0], &b);
        wide.add_row(1, a[1], &b);
        wide.add_row(2, a[2], &b);
        wide.add_row(3, a[3], &b);
        wide.add_row(4, a[4], &b);
        wide
    }

    /// `a` × `a`, one term, with the same columns as [`Wide::product`] gives.
    #[inline(always)]
    pub(crate) fn square(Element(a): Element<L>) -> Self {
        let mut wide = Self::one_empty_term();
        wide.add_row(1, a[0], &[a[1], a[2], a[3], a[4]]);
        wide.add_row(3, a[1], &[a[2], a[3], a[4]]);
        wide.add_row(5, a[2], &[a[3], a[4]]);
        wide.add_row(7, a[3], &[a[4]]);
        // A doubled limb would not fit the multiplier, so the columns are doubled instead.
        for column in &mut wide.columns {
            *column = *column + *column;
        }
        for (i, &limb) in a.iter().enumerate() {
            wide.add_product(2 * i, limb, limb);
        }
        wide
    }

    /// Reduces to five limbs, of weight 9 × `terms` + 3.
    #[inline(always)]
    pub(crate) fn fold(mut self) -> Loose<L> {
        debug_assert!(self.terms <= Self::MAX_TERMS);
        debug_assert!((self.columns[9] >> LIMB_BITS).equals(0) == L::ALL);
        let wrap = L::splat(WRAP_260);

        // The last column goes first, because its high half lands in column 5.
        self.add_product(4, self.columns[9], wrap);
        for i in 0..4 {
            // The multiplier reads 52 bits of the column. The other 12 give a product below 2^49,
            // which has no high half. Taking them apart spares a serial chain of carries.
            let column = self.columns[i + 5];
            self.add_product(i, column, wrap);
            self.columns[i + 1] = self.columns[i + 1].add_low_product(column >> LIMB_BITS, wrap);
        }
        let [a, b, c, d, e, ..] = self.columns;
        Loose::new([a, b, c, d, e], 9 * self.terms + 3)
    }

    #[inline(always)]
    fn one_empty_term() -> Self {
        Wide { columns: [L::splat(0); 10], terms: 1 }
    }

    /// Adds `a` × `limbs`, starting at column `at`.
    #[inline(always)]
    fn add_row<const N: usize>(&mut self, at: usize, a: L, limbs: &[L; N]) {
        for (i, &limb) in limbs.iter().enumerate() {
            self.add_product(at + i, a, limb);
        }
    }

    /// Adds the halves of `a` × `b` to columns `at` and `at + 1`.
    #[inline(always)]
    fn add_product(&mut self, at: usize, a: L, b: L) {
        self.columns[at] = self.columns[at].add_low_product(a, b);
        self.columns[at + 1] = self.columns[at + 1].add_high_product(a, b);
    }
}

/// Terms add.
impl<L: Lanes> Add for Wide<L> {
    type Output = Self;

    #[inline(always)]
    fn add(mut self, other: Self) -> Self {
        for (column, &other) in self.columns.iter_mut().zip(&other.columns) {
            *column = *column + other;
        }
        self.terms += other.terms;
        self
    }
}
