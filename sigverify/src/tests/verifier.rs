//! Batches of every shape, the choice of back end, and the self-test.

use super::forge::{Part, signed};
use super::naive::small;
use super::support::seeded;
use super::{Fate, assert_fates, proved, verifiers};
use crate::kernel::MAX_BATCH;
use crate::lanes::Ifma;
use crate::uint::U256;
use crate::{Backend, Check, Error, Verifier, self_test};

/// Valid checks, of which every third is a Schnorr one.
fn valid(count: usize) -> Vec<Check> {
    let mut rng = seeded(1);
    (0..count).map(|i| signed(i % 3 == 0, &mut rng)).collect()
}

/// Invalid, but well-formed, so that it takes a lane.
fn spoiled(check: Check) -> Check {
    Part::Message.map(check, |message| message.wrapping_add(small(1)))
}

#[test]
fn every_lane_position_and_batch_remainder() {
    let verifiers = verifiers();
    for count in 0..=2 * Ifma::WIDTH + 1 {
        let valid = valid(count);
        // In the last round, none is bad.
        for bad in 0..=count {
            let spoil = |i| if i == bad { spoiled(valid[i]) } else { valid[i] };
            let checks: Vec<_> = (0..count).map(spoil).collect();
            let expected: Vec<_> = (0..count).map(|i| i != bad).collect();
            assert_eq!(proved(&checks), expected);
            for verifier in &verifiers {
                assert_eq!(verifier.verify(&checks), expected, "{}", verifier.name());
            }
        }
    }
}

#[test]
fn a_long_batch_with_malformed_checks_keeps_its_order() {
    let fate = |(i, check)| match i % 5 {
        0 => (Part::S.map(check, |_| U256([u64::MAX; 4])), Fate::Refused),
        2 => (spoiled(check), Fate::Refused),
        _ => (check, Fate::Proved),
    };
    let cases: Vec<_> = valid(MAX_BATCH + 11).into_iter().enumerate().map(fate).collect();
    assert_fates(&cases);
    assert_fates(&[cases[0]; 9]);
}

#[test]
fn the_self_test_rejects_a_kernel_that_is_wrong_in_any_place() {
    let truth = |checks: &[Check]| checks.iter().map(Check::libsecp_verdict).collect::<Vec<_>>();
    assert!(self_test::passes(truth));
    for place in 0..4 * Ifma::WIDTH {
        assert!(!self_test::passes(|checks| {
            let mut answers = truth(checks);
            answers[place] ^= true;
            answers
        }));
    }
}

#[test]
fn auto_takes_ifma_or_says_why_not() {
    let auto = Verifier::new(Backend::default()).unwrap();
    let ifma = Verifier::new(Backend::Ifma).map(|verifier| verifier.name());
    if Ifma::detect().is_some() {
        assert_eq!((auto.name(), auto.fallback_reason(), ifma), ("ifma", None, Ok("ifma")));
    } else {
        assert_eq!((auto.name(), ifma), ("libsecp", Err(Error::Unsupported)));
        assert_eq!(auto.fallback_reason(), Some("this CPU lacks AVX-512 IFMA"));
    }
}

#[test]
fn back_ends_go_by_their_names() {
    for name in ["auto", "libsecp", "ifma", "portable"] {
        assert_eq!(name.parse::<Backend>().unwrap().to_string(), name);
    }
    for name in ["libsecp", "portable"] {
        let verifier = Verifier::new(name.parse().unwrap()).unwrap();
        assert_eq!((verifier.name(), verifier.fallback_reason()), (name, None));
    }
    assert_eq!("gpu".parse::<Backend>(), Err(Error::UnknownBackend("gpu".to_owned())));
}
