//! Signatures built to reach the corners that random ones never do.

use secp256k1::PublicKey;

use super::Fate::{Deferred, Proved, Refused, Valid};
use super::assert_fates;
use super::field::value_of;
use super::forge::*;
use super::naive::{MOD_N, MOD_P, around, small};
use super::support::seeded;
use crate::Check;
use crate::claim::claims;
use crate::digits::{HALF_BITS, KEY_WINDOW_BITS, KEY_WINDOWS, generator_digits, key_digits};
use crate::field::{Element, MODULUS, invert_all, square_root_candidates};
use crate::kernel::linear_combination;
use crate::point::Affine;
use crate::scalar::{ORDER, Scalar};
use crate::uint::U256;

/// Nonzero scalars that are tiny, near the order, or at a seam of the digits.
fn extreme_scalars() -> Vec<U256> {
    let half_order = ORDER.halve(false);
    let positive = [small(1), small(2), half_order, LAMBDA, U256::power_of_two(HALF_BITS)];
    positive.into_iter().flat_map(|value| [value, MOD_N.neg(value)]).collect()
}

/// Points on the curve with x at or above `start`.
fn points_from(start: U256) -> impl Iterator<Item = PublicKey> {
    (0..).filter_map(move |i| lift(start.wrapping_add(small(i))))
}

fn plus(check: Check, part: Part, offset: U256) -> Check {
    part.map(check, |value| value.wrapping_add(offset))
}

#[test]
fn tiny_and_near_order_keys_and_scalars() {
    let mut cases = Vec::new();
    let extremes = extreme_scalars();
    for (i, &secret) in extremes.iter().enumerate() {
        let key = point(secret);
        for (j, &b) in extremes.iter().enumerate() {
            for a in [U256::ZERO, extremes[(i + j) % extremes.len()]] {
                let claiming = |r| ecdsa_claiming(a, b, key.serialize(), r);
                cases.push((claiming(small(1)), Refused));
                cases.extend(combine(a, b, key).map(|sum| (claiming(x_of(sum)), Valid)));
            }
            cases.push((schnorr_summing_to(with_even_y(b), secret, x_of(point(b))), Valid));
        }
    }
    assert_fates(&cases);
}

#[test]
fn extreme_scalars_with_an_ordinary_key_need_no_fallback() {
    let key = point(random_scalar(&mut seeded(1)));
    let mut cases = Vec::new();
    for a in extreme_scalars() {
        for b in extreme_scalars() {
            let r = x_of(combine(a, b, key).unwrap());
            cases.push((ecdsa_claiming(a, b, key.serialize(), r), Proved));
        }
    }
    assert_fates(&cases);
}

#[test]
fn sums_at_infinity() {
    let mut rng = seeded(2);
    let mut cases = Vec::new();
    for secret in [small(1), random_scalar(&mut rng), random_scalar(&mut rng)] {
        let b = random_scalar(&mut rng);
        let a = MOD_N.neg(MOD_N.mul(b, secret));
        for r in [small(1), x_of(point(secret)), x_of(point(a))] {
            cases.push((ecdsa_claiming(a, b, point(secret).serialize(), r), Refused));
            cases.push((schnorr_summing_to(U256::ZERO, secret, r), Refused));
        }
        cases.push((schnorr_summing_to(U256::ZERO, secret, U256::ZERO), Refused));
        // A neighbour with Z = 0 must not spoil the inversion that these share with it.
        cases.extend((0..8).map(|_| (signed(true, &mut rng), Proved)));
    }
    assert_fates(&cases);
}

/// For every addition that computes a·G + b·P, the secret keys that make its operands equal or
/// opposite. Points are followed as pairs (g, p), standing for g·G + p·P.
fn secrets_that_collide(a: U256, b: U256) -> Vec<U256> {
    let (of_g, of_p) = (generator_digits(Scalar::reduce(a)), key_digits(Scalar::reduce(b)));
    let (mut g, mut p) = (U256::ZERO, U256::ZERO);
    let mut secrets = Vec::new();
    for window in (0..KEY_WINDOWS).rev() {
        [g, p] = [g, p].map(|value| MOD_N.mul(value, small(1 << KEY_WINDOW_BITS)));
        let mut addends = vec![
            (U256::ZERO, digit_value(of_p[0][window])),
            (U256::ZERO, MOD_N.mul(digit_value(of_p[1][window]), LAMBDA)),
        ];
        if window % 2 == 0 {
            let [low, high] = of_g.map(|half| digit_value(half[window / 2]));
            addends.push((low, U256::ZERO));
            addends.push((MOD_N.mul(high, U256::power_of_two(HALF_BITS)), U256::ZERO));
        }
        for (add_g, add_p) in addends {
            secrets.push(divide(MOD_N.sub(add_g, g), MOD_N.sub(p, add_p)));
            (g, p) = (MOD_N.add(g, add_g), MOD_N.add(p, add_p));
            secrets.push(divide(MOD_N.neg(g), p));
        }
    }
    assert_eq!((g, p), (a, b));
    // Until a multiple of G is added, no key makes a collision.
    secrets.retain(|&secret| secret != U256::ZERO);
    secrets
}

/// Adding a point to itself gives X = Z = 0, which would match any r at all.
#[test]
fn each_addition_as_a_doubling_and_as_a_cancellation() {
    let mut rng = seeded(3);
    let (a, b) = (random_scalar(&mut rng), random_scalar(&mut rng));
    let secrets = secrets_that_collide(a, b);
    assert_eq!(secrets.len(), 2 * 74);

    let mut cases = Vec::new();
    for key in secrets.into_iter().map(point) {
        let claiming = |r| ecdsa_claiming(a, b, key.serialize(), r);
        cases.push((claiming(random_scalar(&mut rng)), Refused));
        cases.extend(combine(a, b, key).map(|sum| (claiming(x_of(sum)), Deferred)));
    }
    assert_fates(&cases);
}

#[test]
fn x_coordinates_that_equal_r_only_modulo_something() {
    let mut rng = seeded(4);
    let (a, b) = (random_scalar(&mut rng), random_scalar(&mut rng));
    let claiming = |sum, r| {
        let key = combine(MOD_N.neg(divide(a, b)), divide(small(1), b), sum).unwrap();
        ecdsa_claiming(a, b, key.serialize(), r)
    };

    let mut cases = Vec::new();
    let above_order = points_from(ORDER.wrapping_add(small(1))).take(4);
    for sum in above_order.chain(points_from(MODULUS.wrapping_sub(small(20))).take(2)) {
        // x = r + n is valid, but r may not be written as x.
        let check = claiming(sum, x_of(sum).wrapping_sub(ORDER));
        cases.extend([(check, Deferred), (plus(check, Part::R, ORDER), Refused)]);
    }
    for sum in points_from(small(1)).take(4) {
        let check = claiming(sum, x_of(sum));
        cases.push((check, Proved));
        cases.extend([ORDER, MODULUS].map(|offset| (plus(check, Part::R, offset), Refused)));
        // Here r + n = x + p.
        cases.push((claiming(sum, MOD_P.sub(x_of(sum), ORDER)), Refused));
    }
    // x = n is on the curve, and makes r zero.
    let check = claiming(lift(ORDER).unwrap(), small(1));
    cases.push((Part::R.map(check, |_| U256::ZERO), Refused));
    assert_fates(&cases);
}

#[test]
fn s_must_be_below_the_order_but_the_message_need_not() {
    let nonce = random_scalar(&mut seeded(5));
    let r = x_of(point(nonce));
    let mut cases = Vec::new();
    for s in [small(1), small(2), MOD_N.neg(small(1))] {
        for message in [small(0), small(1), MOD_N.reduce(U256([u64::MAX; 4]))] {
            let secret = divide(MOD_N.sub(MOD_N.mul(s, nonce), message), r);
            let check = ecdsa(point(secret).serialize(), message, r, s);
            cases.extend([
                (check, Proved),
                (plus(check, Part::Message, ORDER), Proved),
                (Part::S.map(check, |s| MOD_N.neg(s)), Proved),
                (plus(check, Part::S, ORDER), Refused),
                (Part::S.map(check, |_| U256::ZERO), Refused),
            ]);
        }
    }
    assert_fates(&cases);
}

#[test]
fn keys_with_limbs_at_their_bounds() {
    let mut rng = seeded(6);
    let seams = [52, 104, 156, 208, 255].map(U256::power_of_two);
    let xs = seams.into_iter().chain([small(2), MODULUS.wrapping_sub(small(3))]).flat_map(around);
    let mut cases = Vec::new();
    for key in xs.filter_map(lift) {
        let (a, b) = (random_scalar(&mut rng), random_scalar(&mut rng));
        let check = ecdsa_claiming(a, b, key.serialize(), x_of(combine(a, b, key).unwrap()));
        // For a tiny x, adding p names the same point.
        cases.extend([(check, Proved), (plus(check, Part::KeyX, MODULUS), Refused)]);
    }
    assert_fates(&cases);
}

#[test]
fn only_two_key_prefixes_exist() {
    let mut rng = seeded(7);
    let mut cases = Vec::new();
    for _ in 0..4 {
        let Check::Ecdsa { key, message, signature } = signed(false, &mut rng) else { panic!() };
        for prefix in 0..=u8::MAX {
            let mut changed = key;
            changed[0] = prefix;
            let fate = if changed == key { Proved } else { Refused };
            cases.push((Check::Ecdsa { key: changed, message, signature }, fate));
        }
    }
    assert_fates(&cases);
}

/// The formulas compute something even for a key off the curve, and a forger can make r match it.
#[test]
fn keys_off_the_curve_whose_sum_matches() {
    let mut rng = seeded(8);
    let mut cases = Vec::new();
    for x in (0..16).map(small).filter(|&x| lift(x).is_none()) {
        let y_squared = MOD_P.add(MOD_P.mul(x, MOD_P.mul(x, x)), small(7));
        let root = square_root_candidates(&[Element::<u64>::splat(y_squared)])[0];
        let key = Affine { x: Element::splat(x), y: root.negate_in(root.is_odd()) };

        let (a, b) = (random_scalar(&mut rng), random_scalar(&mut rng));
        let claiming = |r| ecdsa_claiming(a, b, even_key(x), r);
        let sum = linear_combination(&claims(&[claiming(small(1))]), &key);
        let r = value_of(sum.x * invert_all(&[sum.z])[0].square(), 0);
        cases.push((claiming(r), Refused));
    }
    assert_fates(&cases);
}

#[test]
fn a_schnorr_sum_must_have_an_even_y() {
    let mut rng = seeded(9);
    let mut cases = Vec::new();
    for _ in 0..12 {
        let (nonce, secret) = (with_even_y(random_scalar(&mut rng)), random_scalar(&mut rng));
        let r = x_of(point(nonce));
        cases.push((schnorr_summing_to(nonce, secret, r), Proved));
        cases.push((schnorr_summing_to(MOD_N.neg(nonce), secret, r), Refused));
        cases.push((signed(false, &mut rng), Proved));
    }
    assert_fates(&cases);
}

/// These pairs would pass a verifier that summed its equations.
#[test]
fn errors_that_cancel_across_a_batch() {
    let mut rng = seeded(10);
    let mut cases = Vec::new();
    for error in [small(1), random_scalar(&mut rng)] {
        for error in [error, MOD_N.neg(error)] {
            let (nonce, secret) = (with_even_y(random_scalar(&mut rng)), random_scalar(&mut rng));
            let (r, missed) = (x_of(point(nonce)), MOD_N.add(nonce, error));
            cases.push((schnorr_summing_to(missed, secret, r), Refused));

            let b = random_scalar(&mut rng);
            let a = MOD_N.sub(missed, MOD_N.mul(b, secret));
            cases.push((ecdsa_claiming(a, b, point(secret).serialize(), r), Refused));
        }
    }
    assert_fates(&cases);
}
