//! Both kinds of signature as one kind of claim: that a·G + b·P has the x coordinate r.
//!
//! | kind | a | b | also |
//! |---|---|---|---|
//! | ECDSA | message / s | r / s | |
//! | BIP 340 | s | -challenge | the sum's y is even |
//!
//! A check yields a claim only if it passes every range test that libsecp256k1 makes, and then
//! a true claim means a valid signature. The converse fails only for an ECDSA signature whose x
//! coordinate is r + n, which libsecp256k1 is left to accept.

use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use crate::check::Check;
use crate::digits::{Digit, GENERATOR_WINDOWS, KEY_WINDOWS, generator_digits, key_digits};
use crate::field::{MODULUS, Pair};
use crate::scalar::Scalar;
use crate::uint::U256;

const EVEN_KEY_PREFIX: u8 = 2;
const ODD_KEY_PREFIX: u8 = 3;

/// SHA-256 after the block that tags a BIP 340 challenge.
static CHALLENGE_MIDSTATE: LazyLock<Sha256> = LazyLock::new(|| {
    let tag = Sha256::digest("BIP0340/challenge");
    Sha256::new().chain_update(tag).chain_update(tag)
});

/// What the lanes must establish for one check.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    /// The check's place in its batch.
    pub(crate) position: usize,
    /// The x coordinate of P, then r. Both are below p.
    pub(crate) key_x_and_r: Pair,
    /// Whether the y coordinate of P is odd.
    pub(crate) key_is_odd: bool,
    /// Whether the y coordinate of the sum must be even.
    pub(crate) needs_even_y: bool,
    /// The scalar a.
    pub(crate) generator_digits: [[Digit; GENERATOR_WINDOWS]; 2],
    /// The scalar b.
    pub(crate) key_digits: [[Digit; KEY_WINDOWS]; 2],
}

/// The claims of the well-formed checks, ECDSA first.
pub(crate) fn claims(checks: &[Check]) -> Vec<Claim> {
    let ecdsa: Vec<_> = checks.iter().enumerate().filter_map(Ecdsa::parse).collect();
    let s_values: Vec<_> = ecdsa.iter().map(|signature| signature.s).collect();
    let s_inverses = Scalar::invert_all(&s_values);

    let mut claims = Vec::with_capacity(checks.len());
    claims.extend(ecdsa.iter().zip(s_inverses).map(|(ecdsa, inverse)| ecdsa.claim(inverse)));
    claims.extend(checks.iter().enumerate().filter_map(schnorr_claim));
    claims
}

/// A well-formed ECDSA check, waiting for the inverse of its `s`.
struct Ecdsa {
    position: usize,
    key_x: U256,
    key_is_odd: bool,
    message: Scalar,
    r: Scalar,
    s: Scalar,
}

impl Ecdsa {
    fn parse((position, check): (usize, &Check)) -> Option<Ecdsa> {
        let Check::Ecdsa { key: [prefix, key_x @ ..], message, signature } = check else {
            return None;
        };
        let key_is_odd = match *prefix {
            EVEN_KEY_PREFIX => false,
            ODD_KEY_PREFIX => true,
            _ => return None,
        };
        let (r, s) = U256::pair_from_be_bytes(signature);
        Some(Ecdsa {
            position,
            key_x: coordinate(U256::from_be_bytes(key_x))?,
            key_is_odd,
            message: Scalar::reduce(U256::from_be_bytes(message)),
            r: Scalar::nonzero(r)?,
            s: Scalar::nonzero(s)?,
        })
    }

    /// A high `s` needs no care: negating it negates the sum, and keeps its x.
    fn claim(&self, s_inverse: Scalar) -> Claim {
        Claim {
            position: self.position,
            key_x_and_r: Pair::new(self.key_x, self.r.value()),
            key_is_odd: self.key_is_odd,
            needs_even_y: false,
            generator_digits: generator_digits(self.message * s_inverse),
            key_digits: key_digits(self.r * s_inverse),
        }
    }
}

fn schnorr_claim((position, check): (usize, &Check)) -> Option<Claim> {
    let Check::Schnorr { key, message, signature } = check else {
        return None;
    };
    let (r, s) = U256::pair_from_be_bytes(signature);
    Some(Claim {
        position,
        key_x_and_r: Pair::new(coordinate(U256::from_be_bytes(key))?, coordinate(r)?),
        key_is_odd: false,
        needs_even_y: true,
        generator_digits: generator_digits(Scalar::new(s)?),
        key_digits: key_digits(-challenge(&signature[..32], key, message)),
    })
}

/// The challenge of BIP 340.
pub(crate) fn challenge(r: &[u8], key: &[u8; 32], message: &[u8; 32]) -> Scalar {
    let hash = CHALLENGE_MIDSTATE.clone().chain_update(r).chain_update(key).chain_update(message);
    Scalar::reduce(U256::from_be_bytes(&hash.finalize().into()))
}

fn coordinate(value: U256) -> Option<U256> {
    (value < MODULUS).then_some(value)
}
