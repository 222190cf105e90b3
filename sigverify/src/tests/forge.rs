//! Makes signatures: honest ones, and ones built backwards from the values they must produce.

use rand::Rng;
use secp256k1::{Keypair, Message, PublicKey, SECP256K1, SecretKey};

use super::naive::{MOD_N, small};
use crate::Check;
use crate::claim::challenge;
use crate::digits::Digit;
use crate::scalar::Scalar;
use crate::uint::U256;

/// The cube root of one modulo n that the endomorphism multiplies by.
pub(super) const LAMBDA: U256 =
    U256::from_halves(0x5363ad4c_c05c30e0_a5261c02_8812645a, 0x122e22ea_20816678_df02967c_1b23bd72);

pub(super) fn digit_value(digit: Digit) -> U256 {
    let magnitude = small(2 * digit.index() as u64 + 1);
    if digit.is_negative() { MOD_N.neg(magnitude) } else { magnitude }
}

pub(super) fn random_scalar(rng: &mut impl Rng) -> U256 {
    MOD_N.reduce(U256(rng.r#gen()))
}

/// `a` / `b` modulo n.
pub(super) fn divide(a: U256, b: U256) -> U256 {
    MOD_N.mul(a, Scalar::reduce(b).invert().value())
}

/// `scalar`·G.
pub(super) fn point(scalar: U256) -> PublicKey {
    SecretKey::from_slice(&scalar.to_be_bytes()).unwrap().public_key(SECP256K1)
}

pub(super) fn x_of(point: PublicKey) -> U256 {
    U256::from_be_bytes(&point.x_only_public_key().0.serialize())
}

/// The compressed form of the point with this x and an even y, whether or not there is one.
pub(super) fn even_key(x: U256) -> [u8; 33] {
    let mut key = [2; 33];
    key[1..].copy_from_slice(&x.to_be_bytes());
    key
}

pub(super) fn lift(x: U256) -> Option<PublicKey> {
    PublicKey::from_slice(&even_key(x)).ok()
}

/// `a`·G + `b`·`key`, unless that is infinity. `b` is not zero.
pub(super) fn combine(a: U256, b: U256, key: PublicKey) -> Option<PublicKey> {
    let tweak = |value: U256| secp256k1::Scalar::from_be_bytes(value.to_be_bytes()).unwrap();
    key.mul_tweak(SECP256K1, &tweak(b)).unwrap().add_exp_tweak(SECP256K1, &tweak(a)).ok()
}

pub(super) fn signature(r: U256, s: U256) -> [u8; 64] {
    [r.to_be_bytes(), s.to_be_bytes()].concat().try_into().unwrap()
}

pub(super) fn ecdsa(key: [u8; 33], message: U256, r: U256, s: U256) -> Check {
    Check::Ecdsa { key, message: message.to_be_bytes(), signature: signature(r, s) }
}

/// The ECDSA check which claims that `a`·G + `b`·`key` has the x coordinate `r`.
pub(super) fn ecdsa_claiming(a: U256, b: U256, key: [u8; 33], r: U256) -> Check {
    let s = divide(r, b);
    ecdsa(key, MOD_N.mul(a, s), r, s)
}

/// `scalar` or its negative, whichever gives a point with an even y.
pub(super) fn with_even_y(scalar: U256) -> U256 {
    if point(scalar).serialize()[0] == 2 { scalar } else { MOD_N.neg(scalar) }
}

/// The BIP 340 check with this `r` whose sum is `nonce`·G.
pub(super) fn schnorr_summing_to(nonce: U256, secret: U256, r: U256) -> Check {
    let (key, message) = (x_of(point(secret)).to_be_bytes(), [7; 32]);
    let challenge = challenge(&r.to_be_bytes(), &key, &message).value();
    let s = MOD_N.add(nonce, MOD_N.mul(challenge, with_even_y(secret)));
    Check::Schnorr { key, message, signature: signature(r, s) }
}

/// libsecp256k1's signature of a random message with a fresh key.
pub(super) fn signed(is_schnorr: bool, rng: &mut impl Rng) -> Check {
    let keypair = Keypair::new(SECP256K1, rng);
    let message = rng.r#gen();
    let digest = Message::from_digest(message);
    if is_schnorr {
        let signature = SECP256K1.sign_schnorr_no_aux_rand(&digest, &keypair).serialize();
        Check::Schnorr { key: keypair.x_only_public_key().0.serialize(), message, signature }
    } else {
        let signature = SECP256K1.sign_ecdsa(&digest, &keypair.secret_key()).serialize_compact();
        Check::Ecdsa { key: keypair.public_key().serialize(), message, signature }
    }
}

/// The four integers of a check.
#[derive(Clone, Copy)]
pub(super) enum Part {
    KeyX,
    Message,
    R,
    S,
}

impl Part {
    pub(super) fn of(self, mut check: Check) -> U256 {
        U256::from_be_bytes(self.bytes(&mut check))
    }

    /// `check` with this part changed.
    pub(super) fn map(self, mut check: Check, change: impl FnOnce(U256) -> U256) -> Check {
        let bytes = self.bytes(&mut check);
        *bytes = change(U256::from_be_bytes(bytes)).to_be_bytes();
        check
    }

    fn bytes(self, check: &mut Check) -> &mut [u8; 32] {
        let (Check::Ecdsa { key: [_, key @ ..], message, signature }
        | Check::Schnorr { key, message, signature }) = check;
        match self {
            Part::KeyX => key,
            Part::Message => message,
            Part::R => signature.first_chunk_mut().unwrap(),
            Part::S => signature.last_chunk_mut().unwrap(),
        }
    }
}
