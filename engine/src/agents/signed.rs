//! A statement in JSON, signed by a node key.
//!
//! The signature covers the statement's exact text, and the whole has exactly one encoding, so
//! nobody but the signer can make a second copy that looks new.

use coopmint_protocol::wire::hex;
use coopmint_protocol::{ChainId, NodeKey, SigningKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

const FORMAT: u8 = 1;

/// What may be signed. Each kind has a domain of its own.
pub trait Statement: Serialize + DeserializeOwned {
    /// What its signatures are for.
    const DOMAIN: &'static str;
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
    pub fn open<S: Statement>(&self, chain: ChainId) -> Result<S, String> {
        coopmint_protocol::wire::check_version(self.format.into())
            .map_err(|error| error.to_string())?;
        if !self.signer.has_signed(S::DOMAIN, &message(chain, &self.statement), &self.signature) {
            return Err("its signature is invalid".into());
        }
        self.peek()
    }

    /// The statement, whoever made it.
    pub(crate) fn peek<S: Statement>(&self) -> Result<S, String> {
        serde_json::from_str(self.statement.get())
            .map_err(|error| format!("it is malformed: {error}"))
    }

    /// Its one encoding.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has only string keys")
    }

    /// Reads that encoding, and no other.
    pub fn decode(bytes: &[u8]) -> Result<Signed, String> {
        let signed =
            serde_json::from_slice(bytes).ok().filter(|signed: &Signed| signed.encode() == bytes);
        signed.ok_or_else(|| "it is not signed JSON in its one encoding".into())
    }
}

fn message(chain: ChainId, statement: &RawValue) -> Vec<u8> {
    [&[FORMAT][..], &chain.0.0, statement.get().as_bytes()].concat()
}
