//! Signing and checking, as functions, so that a simulation can use cheap stand-ins.

use std::sync::Arc;

use coopmint_protocol::certificate::Verify;
use coopmint_protocol::{ChainId, NodeKey, SigningKey};

type Sign = dyn Fn(&str, &[u8]) -> [u8; 64] + Send + Sync;

/// A node's key on one chain, and the check of others' signatures.
#[derive(Clone)]
pub struct Keys {
    /// The chain.
    pub chain: ChainId,
    /// The node's public key.
    pub public: NodeKey,
    /// Signs a message for a domain.
    pub sign: Arc<Sign>,
    /// Checks a signature.
    pub verify: Verify,
}

impl Keys {
    /// BIP 340 signatures by `key`.
    pub fn new(key: SigningKey, chain: ChainId) -> Keys {
        let public = key.public();
        let sign = Arc::new(move |domain: &str, message: &[u8]| key.sign(domain, message));
        Keys { chain, public, sign, verify: NodeKey::has_signed }
    }
}
