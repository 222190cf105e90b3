//! The choice of arithmetic, by the names that operators use.

use std::{fmt, str::FromStr};

/// Which arithmetic verifies signatures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// [`Backend::Ifma`] where it works, and otherwise [`Backend::Libsecp`].
    #[default]
    Auto,
    /// libsecp256k1 alone.
    Libsecp,
    /// The lane kernel on AVX-512 IFMA.
    Ifma,
    /// The lane kernel on plain integers, for tests. It is slower than libsecp256k1.
    Portable,
}

impl Backend {
    pub(crate) fn name(self) -> &'static str {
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
        [Backend::Auto, Backend::Libsecp, Backend::Ifma, Backend::Portable]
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
    /// The kernel gave a wrong answer to a known question.
    #[error("the signature kernel failed its self-test")]
    SelfTestFailed,
}
