//! Eight plain lanes, written straight from the definitions: the twin of the AVX-512 lanes.

use std::array;
use std::ops::{Add, BitAnd, BitOr, Shl, Shr, Sub};

use rand::Rng;

use super::support::{report, seeded};
use crate::lanes::{Ifma, LIMB_BITS, LIMB_MASK, Lanes, Mask, Task, includes};

#[derive(Clone, Copy)]
pub(super) struct Eight([u64; 8]);

// Nothing here is inlined, or each field operation would compile to a hundred loops.
macro_rules! operator {
    ($trait:ident, $method:ident, $operand:ty, |$other:ident, $lane:ident| $value:expr) => {
        impl $trait<$operand> for Eight {
            type Output = Eight;

            #[inline(never)]
            fn $method(mut self, $other: $operand) -> Eight {
                for $lane in 0..8 {
                    self.0[$lane] = self.0[$lane].$method($value);
                }
                self
            }
        }
    };
}

operator!(Add, add, Eight, |other, lane| other.0[lane]);
operator!(Sub, sub, Eight, |other, lane| other.0[lane]);
operator!(BitAnd, bitand, Eight, |other, lane| other.0[lane]);
operator!(BitOr, bitor, Eight, |other, lane| other.0[lane]);
operator!(Shl, shl, u32, |bits, lane| bits);
operator!(Shr, shr, u32, |bits, lane| bits);

fn product(a: u64, b: u64) -> u128 {
    u128::from(a & LIMB_MASK) * u128::from(b & LIMB_MASK)
}

impl Lanes for Eight {
    const WIDTH: usize = 8;

    #[inline(never)]
    fn routine<T>(body: impl FnOnce() -> T) -> T {
        body()
    }

    fn splat(value: u64) -> Eight {
        Eight([value; 8])
    }

    fn from_fn(value: impl Fn(usize) -> u64) -> Eight {
        Eight(array::from_fn(value))
    }

    fn transpose<'a>(row: impl Fn(usize) -> &'a [u64; 8]) -> [Eight; 8] {
        array::from_fn(|column| Eight::from_fn(|lane| row(lane)[column]))
    }

    #[inline(never)]
    fn add_low_product(mut self, a: Eight, b: Eight) -> Eight {
        for lane in 0..8 {
            self.0[lane] += product(a.0[lane], b.0[lane]) as u64 & LIMB_MASK;
        }
        self
    }

    #[inline(never)]
    fn add_high_product(mut self, a: Eight, b: Eight) -> Eight {
        for lane in 0..8 {
            self.0[lane] += (product(a.0[lane], b.0[lane]) >> LIMB_BITS) as u64;
        }
        self
    }

    #[inline(never)]
    fn equals(self, value: u64) -> Mask {
        (0..8).map(|lane| Mask::from(self.0[lane] == value) << lane).sum()
    }

    #[inline(never)]
    fn select(mask: Mask, inside: Eight, outside: Eight) -> Eight {
        Eight::from_fn(|lane| if includes(mask, lane) { inside.0[lane] } else { outside.0[lane] })
    }
}

/// Reads one lane, a bit at a time: the kernel itself has no need to.
pub(super) fn read<L: Lanes>(vector: L, lane: usize) -> u64 {
    let is_set = |bit| includes((vector >> bit & L::splat(1)).equals(1), lane);
    (0..64).map(|bit| u64::from(is_set(bit)) << bit).sum()
}

/// Applies every lane operation to seeded operands, and lists the results by operand.
struct EveryOperation;

impl Task for EveryOperation {
    type Output = Vec<Vec<u64>>;

    fn run<L: Lanes>(self) -> Vec<Vec<u64>> {
        let mut rng = seeded(1);
        let mut word = || match rng.gen_range(0..8) {
            0 => 0,
            1 => LIMB_MASK,
            2 => u64::MAX,
            _ => rng.r#gen(),
        };
        let rows: Vec<[u64; 8]> = (0..256).map(|_| array::from_fn(|_| word())).collect();

        let mut results = Vec::new();
        for rows in rows.chunks(L::WIDTH) {
            let columns = L::transpose(|lane| &rows[lane]);
            let [a, b, c, ..] = columns;
            let mut outputs = columns.to_vec();
            outputs.extend([
                L::from_fn(|lane| rows[lane][7]),
                (a >> 1) + (b >> 1),
                (a | b) - (a & b),
                a << 12,
                (c >> 1).add_low_product(a, b),
                (c >> 1).add_high_product(a, b),
                L::select(c.equals(LIMB_MASK), a, b),
                L::select(L::mask(|lane| rows[lane][3] % 2 == 1), a, L::splat(5)),
            ]);
            for lane in 0..L::WIDTH {
                results.push(outputs.iter().map(|&output| read(output, lane)).collect());
            }
        }
        results
    }
}

#[test]
fn one_plain_lane_follows_the_definitions() {
    assert_eq!(EveryOperation.run::<u64>(), EveryOperation.run::<Eight>());
}

#[test]
fn ifma_lanes_follow_the_definitions() {
    match Ifma::detect() {
        Some(ifma) => assert_eq!(ifma.run(EveryOperation), EveryOperation.run::<Eight>()),
        None => report("skipped: this CPU lacks AVX-512 IFMA, so only plain lanes are tested"),
    }
}
