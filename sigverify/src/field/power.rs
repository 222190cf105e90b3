//! Square roots and inverses, by exponentiation.
//!
//! A chain of squarings keeps the multiplier waiting on its own results. So each step is taken
//! for a whole slice of elements before the next, and the CPU overlaps their chains.

use super::element::Element;
use crate::lanes::Lanes;
use crate::uint::U256;

/// Each value to the power (p + 1) / 4, which is its square root if it has one.
pub(crate) fn square_root_candidates<L: Lanes>(values: &[Element<L>]) -> Vec<Element<L>> {
    let Prefix { power, cubes } = Prefix::of(values);
    let mut roots = append(&power, 6, &cubes);
    square_each(&mut roots, 2);
    roots
}

/// The inverse of each value, for one exponentiation in all. Zero is taken for one, so that it
/// does not spoil the other values of its lane.
pub(crate) fn invert_all<L: Lanes>(values: &[Element<L>]) -> Vec<Element<L>> {
    L::routine(
        #[inline(always)]
        || {
            let one = Element::splat(U256::ONE);
            let mut factors = values.to_vec();
            let mut inverses = Vec::with_capacity(values.len());
            let mut product = one;
            for factor in &mut factors {
                *factor = Element::select(factor.is_zero(), &one, factor);
                inverses.push(product);
                product = product * *factor;
            }

            // Each slot holds the product of the factors before it; `rest` is the inverse of the
            // product of those and its own.
            let mut rest = invert(product);
            for (slot, &factor) in inverses.iter_mut().zip(&factors).rev() {
                *slot = *slot * rest;
                rest = rest * factor;
            }
            inverses
        },
    )
}

/// `value` to the power p - 2.
fn invert<L: Lanes>(value: Element<L>) -> Element<L> {
    let value = [value];
    let Prefix { power, cubes } = Prefix::of(&value);
    let power = append(&power, 5, &value);
    let power = append(&power, 3, &cubes);
    append(&power, 2, &value)[0]
}

/// The start that both exponents share: in binary, 223 ones, a zero and 22 ones.
struct Prefix<L> {
    power: Vec<Element<L>>,
    cubes: Vec<Element<L>>,
}

impl<L: Lanes> Prefix<L> {
    fn of(ones_1: &[Element<L>]) -> Self {
        let ones_2 = append(ones_1, 1, ones_1);
        let ones_3 = append(&ones_2, 1, ones_1);
        let ones_6 = append(&ones_3, 3, &ones_3);
        let ones_9 = append(&ones_6, 3, &ones_3);
        let ones_11 = append(&ones_9, 2, &ones_2);
        let ones_22 = append(&ones_11, 11, &ones_11);
        let ones_44 = append(&ones_22, 22, &ones_22);
        let ones_88 = append(&ones_44, 44, &ones_44);
        let ones_176 = append(&ones_88, 88, &ones_88);
        let ones_220 = append(&ones_176, 44, &ones_44);
        let ones_223 = append(&ones_220, 3, &ones_3);
        Prefix { power: append(&ones_223, 23, &ones_22), cubes: ones_2 }
    }
}

/// Shifts the exponent of each head left by `bits`, and adds the exponent of its tail.
fn append<L: Lanes>(heads: &[Element<L>], bits: u32, tails: &[Element<L>]) -> Vec<Element<L>> {
    let mut powers = heads.to_vec();
    square_each(&mut powers, bits);
    L::routine(
        #[inline(always)]
        || {
            for (power, &tail) in powers.iter_mut().zip(tails) {
                *power = *power * tail;
            }
        },
    );
    powers
}

fn square_each<L: Lanes>(values: &mut [Element<L>], times: u32) {
    L::routine(
        #[inline(always)]
        || {
            for _ in 0..times {
                for value in values.iter_mut() {
                    *value = value.square();
                }
            }
        },
    );
}
