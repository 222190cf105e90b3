//! The kernel against libsecp256k1, on seeded signatures and mutations of them.
//!
//! `COOPMINT_SIG_CASES` sets the number of cases. A longer run extends a shorter one.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::SliceRandom;

use super::forge::{Part, signed};
use super::naive::{MOD_N, awkward, small};
use super::support::{report, seeded};
use crate::Check;
use crate::field::MODULUS;
use crate::kernel::{MAX_BATCH, Prove};
use crate::lanes::{Ifma, Task};
use crate::scalar::ORDER;
use crate::uint::U256;

const DEFAULT_CASES: usize = 4_000;
const CASES_PER_PROGRESS_LINE: usize = 250_000;
const MUTATIONS_PER_SIGNATURE: usize = 4;
const PARTS: [Part; 4] = [Part::KeyX, Part::Message, Part::R, Part::S];

/// A named change to `check`. `other` is another valid check.
fn mutate(check: Check, other: Check, rng: &mut impl Rng) -> (&'static str, Check) {
    let part = *PARTS.choose(rng).unwrap();
    match rng.gen_range(0..10) {
        0..=2 => {
            let flip = |mut value: U256| {
                value.0[rng.gen_range(0..4)] ^= 1 << rng.gen_range(0..64);
                value
            };
            ("one bit flipped", part.map(check, flip))
        }
        3 => ("s negated", Part::S.map(check, |s| MOD_N.neg(s))),
        4 => ("part from another", part.map(check, |_| part.of(other))),
        5 => ("runs of bits", part.map(check, |_| awkward(rng))),
        6 | 7 => {
            let edge = [U256::ZERO, ORDER, MODULUS].choose(rng).unwrap();
            let value = edge.wrapping_add(small(rng.gen_range(0..4))).wrapping_sub(small(1));
            ("near 0, n or p", part.map(check, |_| value))
        }
        8 => {
            let value = MODULUS.wrapping_add(small(rng.r#gen::<u32>().into()));
            ("out of range", part.map(check, |_| value))
        }
        _ => change_encoding(check, rng),
    }
}

fn change_encoding(check: Check, rng: &mut impl Rng) -> (&'static str, Check) {
    match check {
        Check::Ecdsa { mut key, message, signature } => {
            key[0] ^= if rng.r#gen() { 1 } else { rng.gen_range(2..=u8::MAX) };
            ("key prefix", Check::Ecdsa { key, message, signature })
        }
        Check::Schnorr { mut signature, key, message } => {
            signature.rotate_left(32);
            ("r and s swapped", Check::Schnorr { key, message, signature })
        }
    }
}

/// `size` cases of both kinds, shuffled.
fn batch(size: usize, rng: &mut impl Rng) -> Vec<(&'static str, Check)> {
    let mut cases = Vec::new();
    let mut previous = signed(rng.r#gen(), rng);
    while cases.len() < size {
        let check = signed(rng.r#gen(), rng);
        cases.push(("as signed", check));
        cases.extend((0..MUTATIONS_PER_SIGNATURE).map(|_| mutate(check, previous, rng)));
        previous = check;
    }
    cases.truncate(size);
    cases.shuffle(rng);
    cases
}

#[derive(Default)]
struct Tally {
    cases: usize,
    valid: usize,
}

/// None of these cases is exceptional, so the kernel must prove exactly the valid ones.
#[test]
fn the_kernel_agrees_with_libsecp() {
    let wanted = std::env::var("COOPMINT_SIG_CASES").ok();
    let total = wanted.as_ref().map_or(DEFAULT_CASES, |count| count.parse().unwrap());
    let ifma = Ifma::detect();
    let mut rng = seeded(340);
    let mut tallies = BTreeMap::<_, Tally>::new();

    let mut done = 0;
    while done < total {
        let mut cases = batch(rng.gen_range(1..=MAX_BATCH + 32), &mut rng);
        cases.truncate(total - done);
        let checks: Vec<_> = cases.iter().map(|case| case.1).collect();
        let proved = Prove(&checks).run::<u64>();
        if let Some(ifma) = ifma {
            assert_eq!(ifma.run(Prove(&checks)), proved, "IFMA differs after {done} cases");
        }

        for ((class, check), proved) in cases.into_iter().zip(proved) {
            let valid = check.libsecp_verdict();
            assert_eq!(proved, valid, "case {done}, {class}: {check:02x?}");
            let kind = if matches!(check, Check::Ecdsa { .. }) { "ECDSA" } else { "Schnorr" };
            let tally = tallies.entry((kind, class)).or_default();
            tally.cases += 1;
            tally.valid += usize::from(valid);
            done += 1;
            if done % CASES_PER_PROGRESS_LINE == 0 {
                report(&format!("{done} of {total} cases agree"));
            }
        }
    }

    if wanted.is_some() {
        for ((kind, class), Tally { cases, valid }) in &tallies {
            report(&format!("{kind:8} {class:18} {cases:9} cases {valid:9} valid and proved"));
        }
        let lanes = if ifma.is_some() { "plain and IFMA" } else { "plain" };
        report(&format!("all {done} cases agree with libsecp256k1, on {lanes} lanes"));
    }
}
