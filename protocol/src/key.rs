//! The secp256k1 key that a node is known by.
//!
//! A key is shown as the Taproot address whose output key it is. The address
//! thus holds the whole key, and coins sent to it belong to the node.

use std::fmt;
use std::str::FromStr;

use bitcoin::key::TweakedPublicKey;
use bitcoin::{Address, Network, ScriptBuf};
use secp256k1::{Keypair, Message, SECP256K1, XOnlyPublicKey, schnorr};
use serde::{Deserialize, Serialize};

/// Why text or bytes are not a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// Neither form of a public key.
    #[error("a node key is a Taproot address (bc1p..., bcrt1p...) or 64 hex digits")]
    Format,
    /// The right form, but no such key exists.
    #[error("the node key is not a point of secp256k1")]
    NotOnCurve,
    /// Not a secret key.
    #[error("a secret key is 64 hex digits, above zero and below the order of secp256k1")]
    Secret,
}

/// A node's public key. It parses from an address or from hex, and displays as hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NodeKey([u8; 32]);

impl NodeKey {
    /// Reads a BIP 340 public key.
    pub fn from_bytes(bytes: &[u8]) -> Result<NodeKey, KeyError> {
        let point = XOnlyPublicKey::from_slice(bytes).map_err(|_| KeyError::NotOnCurve)?;
        Ok(NodeKey(point.serialize()))
    }

    /// A key is kept as its bytes, since it is compared far more often than it is used.
    fn point(self) -> XOnlyPublicKey {
        XOnlyPublicKey::from_slice(&self.0).expect("it was on the curve when it was made")
    }

    /// The key in BIP 340's form.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0
    }

    /// The key as an address of `network`.
    pub fn address(self, network: Network) -> Address {
        Address::p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(self.point()), network)
    }

    /// The output script that pays this key.
    pub fn script(self) -> ScriptBuf {
        self.address(Network::Bitcoin).script_pubkey()
    }

    /// Whether this key signed `message` for the purpose that `domain` names.
    pub fn has_signed(self, domain: &str, message: &[u8], signature: &[u8; 64]) -> bool {
        let digest = blake3::derive_key(domain, message);
        schnorr::Signature::from_slice(signature)
            .and_then(|signature| signature.verify(&Message::from_digest(digest), &self.point()))
            .is_ok()
    }
}

impl FromStr for NodeKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<NodeKey, KeyError> {
        let text = text.trim();
        if let Ok(bytes) = const_hex::decode_to_array::<_, 32>(text) {
            return NodeKey::from_bytes(&bytes);
        }
        let address = Address::from_str(text).map_err(|_| KeyError::Format)?;
        match address.assume_checked().script_pubkey() {
            script if script.is_p2tr() => NodeKey::from_bytes(&script.as_bytes()[2..]),
            _ => Err(KeyError::Format),
        }
    }
}

impl TryFrom<String> for NodeKey {
    type Error = KeyError;

    fn try_from(text: String) -> Result<NodeKey, KeyError> {
        text.parse()
    }
}

impl From<NodeKey> for String {
    fn from(key: NodeKey) -> String {
        key.to_string()
    }
}

impl fmt::Display for NodeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(const_hex::Buffer::<32>::new().format(&self.0))
    }
}

impl fmt::Debug for NodeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NodeKey({self})")
    }
}

/// A node's secret key.
#[derive(Clone)]
pub struct SigningKey(Keypair);

impl SigningKey {
    /// A new key from the operating system's randomness.
    pub fn generate() -> SigningKey {
        SigningKey(Keypair::new_global(&mut secp256k1::rand::rngs::OsRng))
    }

    /// The public half.
    pub fn public(&self) -> NodeKey {
        NodeKey(self.0.x_only_public_key().0.serialize())
    }

    /// The secret as 64 hex digits, which [`FromStr`] reads back.
    pub fn reveal(&self) -> String {
        const_hex::encode(self.0.secret_bytes())
    }

    /// Signs `message` for the one purpose that `domain` names.
    ///
    /// Deterministic, so that a checkpoint signed again after a crash is the same bytes.
    pub fn sign(&self, domain: &str, message: &[u8]) -> [u8; 64] {
        let digest = blake3::derive_key(domain, message);
        SECP256K1.sign_schnorr_no_aux_rand(&Message::from_digest(digest), &self.0).serialize()
    }
}

impl FromStr for SigningKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<SigningKey, KeyError> {
        let secret: [u8; 32] =
            const_hex::decode_to_array(text.trim()).map_err(|_| KeyError::Secret)?;
        Keypair::from_seckey_slice(SECP256K1, &secret).map(SigningKey).map_err(|_| KeyError::Secret)
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey(for {})", self.public())
    }
}
