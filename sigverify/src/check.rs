//! What is verified, and libsecp256k1's verdict on it.
//!
//! [`Check::libsecp_verdict`] is the definition of validity for the whole crate.

use secp256k1::{Message, PublicKey, SECP256K1, XOnlyPublicKey, ecdsa, schnorr};

/// One signature to verify. Any bytes are allowed: a malformed check is merely invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// An ECDSA signature. A high `s` is valid, as in Bitcoin's consensus.
    Ecdsa {
        /// The compressed public key.
        key: [u8; 33],
        /// The digest that was signed.
        message: [u8; 32],
        /// `r` then `s`, each big-endian.
        signature: [u8; 64],
    },
    /// A BIP 340 signature.
    Schnorr {
        /// The x-only public key.
        key: [u8; 32],
        /// The digest that was signed.
        message: [u8; 32],
        /// `r` then `s`, each big-endian.
        signature: [u8; 64],
    },
}

impl Check {
    /// Whether libsecp256k1 parses the key and the signature and accepts them.
    pub(crate) fn libsecp_verdict(&self) -> bool {
        self.libsecp_verify().is_ok()
    }

    fn libsecp_verify(&self) -> Result<(), secp256k1::Error> {
        match self {
            Check::Ecdsa { key, message, signature } => {
                let mut signature = ecdsa::Signature::from_compact(signature)?;
                signature.normalize_s();
                let key = PublicKey::from_slice(key)?;
                SECP256K1.verify_ecdsa(&Message::from_digest(*message), &signature, &key)
            }
            Check::Schnorr { key, message, signature } => {
                let signature = schnorr::Signature::from_slice(signature)?;
                let key = XOnlyPublicKey::from_slice(key)?;
                SECP256K1.verify_schnorr(&signature, &Message::from_digest(*message), &key)
            }
        }
    }
}
