//! Field arithmetic against its naive twin, with limbs and weights at their bounds.

use std::array;

use rand::Rng;

use super::eight::{Eight, read};
use super::naive::{MOD_P, around, awkward, small};
use super::support::seeded;
use crate::field::{Element, Loose, MODULUS, Pair, Wide, invert_all, square_root_candidates};
use crate::lanes::{Ifma, LIMB_BITS, LIMB_MASK, Lanes, Task, includes};
use crate::uint::U256;

type Limbs = [u64; 5];

const LARGEST: Limbs = [LIMB_MASK, LIMB_MASK, LIMB_MASK, LIMB_MASK, (1 << 49) - 1];

/// Makes a test that runs a generic function on every kind of lane.
macro_rules! on_all_lanes {
    ($($name:ident),*) => {
        mod on_all_lanes {
            use super::*;
            $(#[test]
            fn $name() {
                struct Test;
                impl Task for Test {
                    type Output = ();
                    fn run<L: Lanes>(self) {
                        super::$name::<L>();
                    }
                }
                Test.run::<u64>();
                Test.run::<Eight>();
                if let Some(ifma) = Ifma::detect() {
                    ifma.run(Test);
                }
            })*
        }
    };
}

on_all_lanes!(products, sums, comparisons, loading, roots_and_inverses);

fn value(limbs: Limbs) -> U256 {
    MOD_P.evaluate(&limbs.map(small), LIMB_BITS)
}

/// Elements near 0, p, 2^256 and 2p, and others whose limbs are often at a bound.
fn samples(count: usize, seed: u64) -> Vec<Limbs> {
    let split = |value: U256| array::from_fn(|i| value.bits(i as u32 * LIMB_BITS, LIMB_BITS));
    let plus_2_256 = |[a, b, c, d, e]: Limbs| [a, b, c, d, e + (1 << 48)];
    let mut samples = vec![LARGEST];
    for edge in around(U256::ZERO).chain(around(MODULUS)).map(split) {
        samples.extend([edge, plus_2_256(edge)]);
    }
    samples.extend(around(MODULUS.wrapping_add(MODULUS)).map(split).map(plus_2_256));

    let mut rng = seeded(seed);
    samples.resize_with(count, || {
        LARGEST.map(|max| match rng.gen_range(0..4) {
            0 => 0,
            1 => max,
            _ => rng.gen_range(0..=max),
        })
    });
    samples
}

fn vectors<L: Lanes>(lanes: &[Limbs]) -> [L; 5] {
    array::from_fn(|limb| L::from_fn(|lane| lanes[lane][limb]))
}

fn element<L: Lanes>(lanes: &[Limbs]) -> Element<L> {
    Element::from_limbs(vectors(lanes))
}

/// The value of a lane, whose canonical limbs must spell it out exactly.
pub(super) fn value_of<L: Lanes>(element: Element<L>, lane: usize) -> U256 {
    let limbs = element.canonical().map(|limb| read(limb, lane));
    let value = value(limbs);
    assert_eq!(limbs, array::from_fn(|i| value.bits(i as u32 * LIMB_BITS, LIMB_BITS)));
    value
}

#[track_caller]
fn assert_lanes<L: Lanes>(actual: Element<L>, expected: impl Fn(usize) -> U256) {
    for lane in 0..L::WIDTH {
        assert_eq!(value_of(actual, lane), expected(lane));
    }
}

fn products<L: Lanes>() {
    let (left, right) = (samples(512, 1), samples(512, 2));
    for (a, b) in left.chunks(L::WIDTH).zip(right.chunks(L::WIDTH)) {
        let (x, y) = (element::<L>(a), element::<L>(b));
        let product = |lane: usize| MOD_P.mul(value(a[lane]), value(b[lane]));
        assert_lanes(x * y, product);
        assert_lanes(x.square(), |lane| MOD_P.mul(value(a[lane]), value(a[lane])));

        let (term, terms) = (Wide::product(x, y), Wide::<L>::MAX_TERMS);
        let sum = (1..terms).fold(term, |sum, _| sum + term);
        assert_lanes(sum.fold().carry(), |lane| MOD_P.mul(product(lane), small(terms)));
    }
}

fn sums<L: Lanes>() {
    let max_weight = Loose::<L>::MAX_WEIGHT;
    for weight in [1, 2, 12, max_weight / 2, max_weight - 1, max_weight] {
        let bound = weight << LIMB_BITS;
        // Every way to put each limb at zero or at its bound.
        let corners: Vec<Limbs> =
            (0..32).map(|bits| array::from_fn(|i| (bits >> i & 1) * bound)).collect();
        for lanes in corners.chunks(L::WIDTH) {
            let a = Loose::<L>::new(vectors(lanes), weight);
            let value = |lane: usize| value(lanes[lane]);
            assert_lanes(a.carry(), value);
            if weight < max_weight {
                assert_lanes((-a).carry(), |lane| MOD_P.neg(value(lane)));
            }
            if 2 * weight < max_weight {
                assert_lanes((a + a).carry(), |lane| MOD_P.add(value(lane), value(lane)));
                assert_lanes(a.doubled().carry(), |lane| MOD_P.add(value(lane), value(lane)));
                let one = Element::splat(U256::ONE).loose();
                assert_lanes((one - a).carry(), |lane| MOD_P.sub(U256::ONE, value(lane)));
            }
        }
    }
}

fn comparisons<L: Lanes>() {
    let samples = samples(64, 3);
    let values: Vec<_> = samples.iter().copied().map(value).collect();
    for (lanes, lane_values) in samples.chunks(L::WIDTH).zip(values.chunks(L::WIDTH)) {
        let a = element::<L>(lanes);
        assert_lanes(a, |lane| lane_values[lane]);
        for (lane, &value) in lane_values.iter().enumerate() {
            assert_eq!(includes(a.is_zero(), lane), value == U256::ZERO);
            assert_eq!(includes(a.is_odd(), lane), value.is_odd());
            for (&other, &other_value) in samples.iter().zip(&values) {
                assert_eq!(includes(a.equals(element(&[other; 8])), lane), value == other_value);
            }
        }
    }
}

fn loading<L: Lanes>() {
    let mut rng = seeded(4);
    for _ in 0..32 {
        let values: [_; 8] = array::from_fn(|_| (awkward(&mut rng), awkward(&mut rng)));
        let pairs = values.map(|(x, y)| Pair::new(x, y));
        let (x, y) = Element::<L>::load(|lane| &pairs[lane]);
        assert_lanes(x, |lane| MOD_P.reduce(values[lane].0));
        assert_lanes(y, |lane| MOD_P.reduce(values[lane].1));
    }
}

fn roots_and_inverses<L: Lanes>() {
    let samples = samples(64, 5);
    let elements: Vec<_> = samples.chunks(L::WIDTH).map(element::<L>).collect();
    let (roots, inverses) = (square_root_candidates(&elements), invert_all(&elements));
    for (i, value) in samples.iter().copied().map(value).enumerate() {
        // -1 is no square, so exactly one of a nonzero value and its negative is.
        let root = value_of(roots[i / L::WIDTH], i % L::WIDTH);
        assert!([value, MOD_P.neg(value)].contains(&MOD_P.mul(root, root)));

        let inverse = value_of(inverses[i / L::WIDTH], i % L::WIDTH);
        assert_eq!(MOD_P.mul(inverse, value.max(U256::ONE)), U256::ONE);
    }
}

#[cfg(debug_assertions)]
mod checking_builds_catch {
    use super::*;

    #[test]
    #[should_panic = "assertion failed"]
    fn a_limb_too_wide_to_multiply() {
        Element::<u64>::from_limbs([0, 0, LIMB_MASK + 1, 0, 0]);
    }

    #[test]
    #[should_panic = "is_within_weight"]
    fn a_limb_above_its_weight() {
        Loose::<u64>::new([0, (3 << LIMB_BITS) + 1, 0, 0, 0], 3).carry();
    }

    #[test]
    #[should_panic = "MAX_WEIGHT"]
    fn a_formula_that_could_overflow_on_other_data() {
        Loose::<u64>::new([0; 5], Loose::<u64>::MAX_WEIGHT).doubled();
    }
}
