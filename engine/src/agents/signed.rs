//! A statement in JSON, signed by a node key.
//!
//! The signature covers the statement's exact text, and the whole has exactly one encoding, so
//! nobody but the signer can make a second copy that looks new.

use coopmint_protocol::wire::{check_version, hex};
use coopmint_protocol::{ChainId, DecodeError, NodeKey, SigningKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

const FORMAT: u8 = 1;

/// What may be signed. Each kind has a domain of its own.
pub trait Statement: Serialize + DeserializeOwned {
    /// What its signatures are for.
    const DOMAIN: &'static str;
    /// The longest that its text may be, however that is spelt.
    const MAX_LEN: usize;
}

/// Why a signed statement is not believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignedError {
    #[error("it is not signed JSON in its one encoding")]
    Encoding,
    #[error(transparent)]
    Version(#[from] DecodeError),
    #[error("it is longer than {0} bytes")]
    TooLong(usize),
    #[error("its signature is invalid")]
    Signature,
    #[error("it is malformed: {0}")]
    Malformed(String),
}

/// A statement with its signer's word. Believe none of it before [`Signed::open`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed {
    statement: Box<RawValue>,
    format: u8,
    signer: NodeKey,
    #[serde(with = "hex")]
    signature: [u8; 64],
}

impl Signed {
    /// Signs `statement` for one chain.
    pub fn new<S: Statement>(key: &SigningKey, chain: ChainId, statement: &S) -> Signed {
        let statement =
            serde_json::value::to_raw_value(statement).expect("it has only string keys");
        let signature = key.sign(S::DOMAIN, &message(chain, &statement));
        Signed { statement, format: FORMAT, signer: key.public(), signature }
    }

    /// The key that it claims to be from.
    pub fn signer(&self) -> NodeKey {
        self.signer
    }

    /// The statement, if the signer made it for this chain.
    pub fn open<S: Statement>(&self, chain: ChainId) -> Result<S, SignedError> {
        check_version(self.format.into())?;
        if self.statement.get().len() > S::MAX_LEN {
            return Err(SignedError::TooLong(S::MAX_LEN));
        }
        if !self.signer.has_signed(S::DOMAIN, &message(chain, &self.statement), &self.signature) {
            return Err(SignedError::Signature);
        }
        self.peek()
    }

    /// The statement, whoever made it.
    pub(crate) fn peek<S: Statement>(&self) -> Result<S, SignedError> {
        serde_json::from_str(self.statement.get())
            .map_err(|error| SignedError::Malformed(error.to_string()))
    }

    /// Its one encoding.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has only string keys")
    }

    /// Reads that encoding, and no other.
    pub fn decode(bytes: &[u8]) -> Result<Signed, SignedError> {
        let signed =
            serde_json::from_slice(bytes).ok().filter(|signed: &Signed| signed.encode() == bytes);
        signed.ok_or(SignedError::Encoding)
    }
}

fn message(chain: ChainId, statement: &RawValue) -> Vec<u8> {
    [&[FORMAT][..], &chain.0.0, statement.get().as_bytes()].concat()
}
