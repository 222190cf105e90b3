//! The yardstick: what libsecp256k1 takes to parse a key and verify a signature.
//!
//! It is timed by the thread's own CPU clock, which other load on the machine
//! does not advance, just as the node is timed by its process's.

use std::time::Duration;

use anyhow::{Context, Result};
use bitcoin::hashes::{Hash as _, sha256};
use coopmint_devnet::{Key, Kind, Mix};
use rustix::time::{ClockId, clock_gettime};
use secp256k1::{Message, PublicKey, XOnlyPublicKey, ecdsa, schnorr};

const SAMPLES: usize = 2000;

enum Sample {
    Ecdsa([u8; 33], Message, ecdsa::Signature),
    Schnorr([u8; 32], Message, schnorr::Signature),
}

impl Sample {
    fn new(key: Key) -> Sample {
        let public = key.public.serialize();
        let message = Message::from_digest(sha256::Hash::hash(&public).to_byte_array());
        if key.kind.is_schnorr() {
            let public = key.public.x_only_public_key().0.serialize();
            Sample::Schnorr(public, message, key.schnorr(message))
        } else {
            Sample::Ecdsa(public, message, key.secret.sign_ecdsa(message))
        }
    }

    fn verify(&self) -> Result<(), secp256k1::Error> {
        match self {
            Sample::Ecdsa(key, message, signature) => {
                signature.verify(message, &PublicKey::from_slice(key)?)
            }
            Sample::Schnorr(key, message, signature) => {
                signature.verify(message, &XOnlyPublicKey::from_slice(key)?)
            }
        }
    }
}

/// Runs `work`, and gives the mean microseconds for one of `mix`'s signatures before and after.
pub(crate) fn around<T>(mix: Mix, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let keys = mix.keys(&Key::random(Kind::P2wpkh), 0);
    let samples: Vec<_> = keys.take(SAMPLES).map(Sample::new).collect();
    let before = time(&samples)?;
    let outcome = work()?;
    let total = before + time(&samples)?;
    Ok((outcome, total.as_secs_f64() * 1e6 / (2 * SAMPLES) as f64))
}

fn time(samples: &[Sample]) -> Result<Duration> {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
    let start = now()?;
    samples
        .iter()
        .try_for_each(Sample::verify)
        .context("libsecp256k1 refuses its own signature")?;
    Ok(now()? - start)
}
