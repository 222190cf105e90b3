//! Tests of the kernel's own answers, which the fallback to libsecp256k1 would otherwise hide.
//!
//! They run on one plain lane, on eight plain lanes, and on AVX-512 IFMA where the CPU has it.

mod crafted;
mod differential;
mod eight;
mod field;
mod forge;
mod naive;
mod scalar;
mod support;
mod vectors;
mod verifier;

use crate::kernel::Prove;
use crate::lanes::{Ifma, Task};
use crate::{Backend, Check, Verifier};
use eight::Eight;

/// The kernel's answers, which must be the same on every kind of lane.
fn proved(checks: &[Check]) -> Vec<bool> {
    let proved = Prove(checks).run::<u64>();
    assert_eq!(Prove(checks).run::<Eight>(), proved, "eight plain lanes differ from one");
    if let Some(ifma) = Ifma::detect() {
        assert_eq!(ifma.run(Prove(checks)), proved, "IFMA lanes differ from plain ones");
    }
    proved
}

/// A verifier for each back end that this CPU supports.
fn verifiers() -> Vec<Verifier> {
    let ifma = Ifma::detect().map(|_| Backend::Ifma);
    let backends = [Backend::Libsecp, Backend::Portable].into_iter().chain(ifma);
    backends.map(|backend| Verifier::new(backend).unwrap()).collect()
}

/// What must become of a check.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// Valid, and the kernel proves it.
    Proved,
    /// Valid, but the kernel leaves it to libsecp256k1.
    Deferred,
    /// Valid, whoever finds it so.
    Valid,
    /// Invalid.
    Refused,
}

/// Holds the kernel, libsecp256k1 and every verifier to the fates, with all cases in one batch.
#[track_caller]
fn assert_fates(cases: &[(Check, Fate)]) {
    assert!(!cases.is_empty());
    let checks: Vec<_> = cases.iter().map(|case| case.0).collect();
    for ((check, fate), proved) in cases.iter().zip(proved(&checks)) {
        let right = *fate == Fate::Valid || proved == (*fate == Fate::Proved);
        assert!(right, "expected {fate:?}, but the kernel said {proved}: {check:02x?}");
    }
    for verifier in verifiers() {
        for ((check, fate), valid) in cases.iter().zip(verifier.verify(&checks)) {
            assert_eq!(valid, *fate != Fate::Refused, "{}: {check:02x?}", verifier.name());
        }
    }
}
