//! Chooses a kernel, and has libsecp256k1 decide whatever the kernel does not prove.
//!
//! So every "invalid" is libsecp256k1's own, and no kernel runs before it passes the self-test.

use crate::backend::{Backend, Error};
use crate::check::Check;
use crate::kernel::Prove;
use crate::lanes::{Ifma, Task};
use crate::self_test;

/// A vector costs the same however few of its lanes are in use: about one verification by
/// libsecp256k1. It pays from this many checks on.
const MIN_LANES_IN_USE: usize = 2;

/// Verifies batches of signatures. It holds no state, so copy it freely.
#[derive(Clone, Copy, Debug)]
pub struct Verifier {
    kernel: Option<Kernel>,
    fallback_reason: Option<&'static str>,
}

impl Verifier {
    /// Selects a back end. A kernel is first put through a self-test of a few milliseconds.
    ///
    /// # Errors
    ///
    /// If the kernel asked for is unsupported or fails the test. [`Backend::Auto`] never fails:
    /// it falls back to libsecp256k1, and [`Verifier::fallback_reason`] says why.
    pub fn new(backend: Backend) -> Result<Verifier, Error> {
        let ifma = || Kernel::Ifma(Ifma::detect().ok_or(Error::Unsupported)?).tested();
        let (kernel, fallback_reason) = match backend {
            Backend::Libsecp => (None, None),
            Backend::Portable => (Some(Kernel::Portable.tested()?), None),
            Backend::Ifma => (Some(ifma()?), None),
            Backend::Auto => match ifma() {
                Ok(kernel) => (Some(kernel), None),
                Err(Error::Unsupported) => (None, Some("this CPU lacks AVX-512 IFMA")),
                Err(_) => (None, Some("the IFMA kernel failed its self-test")),
            },
        };
        Ok(Verifier { kernel, fallback_reason })
    }

    /// The name of the back end in use: `libsecp`, `ifma` or `portable`.
    pub fn name(&self) -> &'static str {
        match self.kernel {
            None => Backend::Libsecp.name(),
            Some(Kernel::Ifma(_)) => Backend::Ifma.name(),
            Some(Kernel::Portable) => Backend::Portable.name(),
        }
    }

    /// Why [`Backend::Auto`] settled for libsecp256k1, if it did.
    pub fn fallback_reason(&self) -> Option<&'static str> {
        self.fallback_reason
    }

    /// One verdict per check, in order: exactly libsecp256k1's. Kinds may be mixed.
    ///
    /// The cost per check falls as the batch grows, up to 256 checks.
    pub fn verify(&self, checks: &[Check]) -> Vec<bool> {
        let mut verdicts = match self.kernel {
            Some(kernel) => kernel.prove(&checks[..kernel.share_of(checks.len())]),
            None => Vec::new(),
        };
        verdicts.resize(checks.len(), false);
        for (verdict, check) in verdicts.iter_mut().zip(checks) {
            *verdict = *verdict || check.libsecp_verdict();
        }
        verdicts
    }
}

#[derive(Clone, Copy, Debug)]
enum Kernel {
    Ifma(Ifma),
    Portable,
}

impl Kernel {
    fn tested(self) -> Result<Kernel, Error> {
        let passes = self_test::passes(|checks| self.prove(checks));
        passes.then_some(self).ok_or(Error::SelfTestFailed)
    }

    /// How many of `count` checks are worth giving to the kernel.
    fn share_of(self, count: usize) -> usize {
        match (self, count % Ifma::WIDTH) {
            (Kernel::Ifma(_), remainder) if remainder < MIN_LANES_IN_USE => count - remainder,
            _ => count,
        }
    }

    fn prove(self, checks: &[Check]) -> Vec<bool> {
        match self {
            Kernel::Ifma(ifma) => ifma.run(Prove(checks)),
            Kernel::Portable => Prove(checks).run::<u64>(),
        }
    }
}
