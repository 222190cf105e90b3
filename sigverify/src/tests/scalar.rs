//! Scalar arithmetic and digits against their naive twin.

use super::forge::{LAMBDA, digit_value};
use super::naive::{MOD_N, around, awkward};
use super::support::seeded;
use crate::digits::{
    Digit, GENERATOR_WINDOW_BITS, HALF_BITS, KEY_WINDOW_BITS, generator_digits, key_digits,
};
use crate::scalar::{ORDER, Scalar};
use crate::uint::U256;

fn edges() -> Vec<U256> {
    let powers = [64, 127, 128, 129, 130, 192, 255].map(U256::power_of_two);
    let others = [U256::ZERO, ORDER, ORDER.halve(false), LAMBDA, MOD_N.neg(LAMBDA)];
    powers.into_iter().chain(others).flat_map(around).collect()
}

fn samples(count: usize) -> Vec<Scalar> {
    let mut rng = seeded(1);
    let mut values = edges();
    values.resize_with(count, || awkward(&mut rng));
    values.into_iter().map(Scalar::reduce).collect()
}

#[test]
fn only_integers_below_the_order_are_scalars() {
    let accepted: Vec<_> = around(ORDER).map(|value| Scalar::new(value).is_some()).collect();
    assert_eq!(accepted, [true, true, false, false, false]);
    assert_eq!(Scalar::nonzero(U256::ZERO), None);
    for value in edges() {
        assert_eq!(Scalar::reduce(value).value(), MOD_N.reduce(value));
    }
}

#[test]
fn products_and_differences() {
    let samples = samples(120);
    for &a in &samples {
        for &b in &samples {
            assert_eq!((a * b).value(), MOD_N.mul(a.value(), b.value()));
            assert_eq!((a - b).value(), MOD_N.sub(a.value(), b.value()));
        }
    }
}

/// Random products almost never wrap in the last round of reduction. Those that come out just
/// above 2^256 - n do.
#[test]
fn products_that_land_near_a_wrap() {
    let wrap = U256::ZERO.wrapping_sub(ORDER);
    for a in samples(200).into_iter().filter(|&a| a != Scalar::ZERO) {
        for target in around(wrap).chain(around(ORDER)).map(Scalar::reduce) {
            let b = Scalar::reduce(MOD_N.mul(target.value(), a.invert().value()));
            assert_eq!(a * b, target);
        }
    }
}

#[test]
fn inverses() {
    let mut scalars = samples(500);
    scalars.retain(|&scalar| scalar != Scalar::ZERO);
    for (scalar, inverse) in scalars.iter().zip(Scalar::invert_all(&scalars)) {
        assert_eq!(MOD_N.mul(scalar.value(), inverse.value()), U256::ONE);
        assert_eq!(scalar.invert(), inverse);
    }
    assert_eq!(Scalar::invert_all(&[]), []);
}

/// low + high × `radix`, for halves whose digits must all have a place in a table.
fn recombine<const N: usize>(halves: [[Digit; N]; 2], bits: u32, radix: U256) -> U256 {
    assert!(halves.as_flattened().iter().all(|digit| digit.index() < 1 << (bits - 1)));
    let [low, high] = halves.map(|half| MOD_N.evaluate(&half.map(digit_value), bits));
    MOD_N.add(low, MOD_N.mul(high, radix))
}

#[test]
fn digits_spell_their_scalar() {
    for scalar in samples(5_000) {
        assert_eq!(recombine(key_digits(scalar), KEY_WINDOW_BITS, LAMBDA), scalar.value());
        let (digits, radix) = (generator_digits(scalar), U256::power_of_two(HALF_BITS));
        assert_eq!(recombine(digits, GENERATOR_WINDOW_BITS, radix), scalar.value());
    }
}
