//! Known answers that a kernel must give before it is used.
//!
//! They catch a miscompiled kernel, or a CPU or emulator that gets an instruction wrong. Every
//! lane sees a valid and an invalid signature of each kind.

use secp256k1::{Keypair, Message, SECP256K1};

use crate::check::Check;
use crate::lanes::Ifma;

/// Whether `prove` proves exactly the valid ones among a fixed set of checks.
pub(crate) fn passes(prove: impl FnOnce(&[Check]) -> Vec<bool>) -> bool {
    let valid = (1..=Ifma::WIDTH as u8).flat_map(signed_pair);
    let mut checks: Vec<_> = valid.collect();
    let valid_count = checks.len();
    checks.extend_from_within(..);
    for Check::Ecdsa { message, .. } | Check::Schnorr { message, .. } in &mut checks[valid_count..]
    {
        message[0] ^= 1;
    }
    prove(&checks).into_iter().eq((0..checks.len()).map(|i| i < valid_count))
}

fn signed_pair(seed: u8) -> [Check; 2] {
    let keypair = Keypair::from_seckey_slice(SECP256K1, &[seed; 32]).expect("the key is in range");
    let message = [!seed; 32];
    let digest = Message::from_digest(message);
    [
        Check::Ecdsa {
            key: keypair.public_key().serialize(),
            message,
            signature: SECP256K1.sign_ecdsa(&digest, &keypair.secret_key()).serialize_compact(),
        },
        Check::Schnorr {
            key: keypair.x_only_public_key().0.serialize(),
            message,
            signature: SECP256K1.sign_schnorr_no_aux_rand(&digest, &keypair).serialize(),
        },
    ]
}
