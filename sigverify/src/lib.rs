//! Batch verification of secp256k1 signatures, with exactly libsecp256k1's verdicts.

mod check;

use std::{fmt, str::FromStr};

pub use check::Check;

/// Which arithmetic verifies signatures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// The fastest that this CPU supports.
    #[default]
    Auto,
    /// libsecp256k1 alone.
    Libsecp,
    /// The lane kernel on AVX-512 IFMA.
    Ifma,
    /// The lane kernel on plain integers, for tests.
    Portable,
}

impl Backend {
    fn name(self) -> &'static str {
        match self {
            Backend::Auto => "auto",
            Backend::Libsecp => "libsecp",
            Backend::Ifma => "ifma",
            Backend::Portable => "portable",
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        [
            Backend::Auto,
            Backend::Libsecp,
            Backend::Ifma,
            Backend::Portable,
        ]
        .into_iter()
        .find(|backend| backend.name() == name)
        .ok_or_else(|| Error::UnknownBackend(name.to_owned()))
    }
}

/// Why a back end cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No back end has this name.
    #[error("unknown signature back end `{0}`: expected auto, libsecp, ifma or portable")]
    UnknownBackend(String),
    /// The CPU lacks the instructions.
    #[error("this CPU lacks AVX-512 IFMA")]
    Unsupported,
}

/// Verifies batches of signatures.
#[derive(Clone, Copy, Debug)]
pub struct Verifier {
    backend: Backend,
}

impl Verifier {
    /// Selects a back end.
    pub fn new(backend: Backend) -> Result<Verifier, Error> {
        match backend {
            Backend::Ifma => Err(Error::Unsupported),
            Backend::Auto => Ok(Verifier {
                backend: Backend::Libsecp,
            }),
            backend => Ok(Verifier { backend }),
        }
    }

    /// The name of the back end in use.
    pub fn name(&self) -> &'static str {
        self.backend.name()
    }

    /// Why [`Backend::Auto`] settled for libsecp256k1, if it did.
    pub fn fallback_reason(&self) -> Option<&'static str> {
        None
    }

    /// One verdict per check, in order. Kinds may be mixed.
    pub fn verify(&self, checks: &[Check]) -> Vec<bool> {
        checks.iter().map(Check::libsecp_verdict).collect()
    }
}
