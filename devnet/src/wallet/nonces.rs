//! Quick ECDSA for keys that guard nothing.
//!
//! Nearly all the cost of signing is making the nonce's point, so that ten million payments
//! would take longer to sign than to measure. Here signatures share a pool of nonces, which
//! **gives away their keys**. They are ordinary, valid signatures, and cost a verifier the same.

use std::sync::OnceLock;

use secp256k1::constants::CURVE_ORDER;
use secp256k1::ecdsa::Signature;
use secp256k1::{Message, SECP256K1, Scalar, SecretKey};

const POOL_LEN: usize = 256;

struct Nonce {
    /// The x coordinate of its point.
    r: Scalar,
    inverse: Scalar,
}

static POOL: [OnceLock<Option<Nonce>>; POOL_LEN] = [const { OnceLock::new() }; POOL_LEN];

pub(super) fn sign(secret: SecretKey, message: Message) -> Signature {
    let digest: [u8; 32] = *message.as_ref();
    let quick = || {
        let Nonce { r, inverse } = POOL[usize::from(digest[0])].get_or_init(Nonce::new).as_ref()?;
        let sum = secret.mul_tweak(r).ok()?.add_tweak(&Scalar::from_be_bytes(digest).ok()?).ok()?;
        let s = sum.mul_tweak(inverse).ok()?.secret_bytes();
        let mut signature = Signature::from_compact([r.to_be_bytes(), s].as_flattened()).ok()?;
        signature.normalize_s();
        Some(signature)
    };
    // It fails only for a number that is zero or past the order: about once in 2^127.
    quick().unwrap_or_else(|| secret.sign_ecdsa(message))
}

impl Nonce {
    fn new() -> Option<Nonce> {
        let nonce = SecretKey::new(&mut secp256k1::rand::thread_rng());
        let r = Scalar::from_be_bytes(nonce.x_only_public_key(SECP256K1).0.serialize()).ok()?;
        // By Fermat, the inverse is the power of the order less two, whose top bit is set.
        let mut exponent = CURVE_ORDER;
        exponent[31] -= 2;
        let mut power = nonce;
        for bit in 1..256 {
            power = power.mul_tweak(&power.into()).ok()?;
            if exponent[bit / 8] >> (7 - bit % 8) & 1 == 1 {
                power = power.mul_tweak(&nonce.into()).ok()?;
            }
        }
        Some(Nonce { r, inverse: power.into() })
    }
}
