//! Inputs that skip the interpreter: P2WPKH, P2TR key path, P2PKH and P2SH-P2WPKH.
//!
//! An input in its most ordinary form is reduced to one signature check: if
//! that passes, the interpreter would have accepted the input. Nothing here
//! ever finds an input invalid.

use bitcoin::Script;
use bitcoin::secp256k1::PublicKey;
use coopmint_sigverify::Check;

use super::Input;
use super::sighash::{SIGHASH_ALL, SIGHASH_DEFAULT, Sighashes};
use crate::hashing::hash160;

/// The one signature that decides the input at `position`, if it is of a plain kind.
pub(super) fn reduce(
    input: &Input<'_>,
    spent: &[u8],
    position: usize,
    sighashes: &Sighashes<'_>,
) -> Option<Check> {
    let script = Script::from_bytes(spent);
    let witness_key_hash = |program: &[u8]| {
        let [signature, key] = input.witness.exactly()?;
        let key_hash = &program[2..];
        ecdsa(signature, key, key_hash, || sighashes.segwit(position, key_hash))
    };
    if script.is_p2wpkh() && input.script.is_empty() {
        witness_key_hash(spent)
    } else if script.is_p2tr() && input.script.is_empty() {
        let [signature] = input.witness.exactly()?;
        let (&signature, hash_type) = match signature.split_first_chunk()? {
            (signature, []) => (signature, SIGHASH_DEFAULT),
            (signature, [SIGHASH_ALL]) => (signature, SIGHASH_ALL),
            _ => return None,
        };
        let key = *spent.last_chunk()?;
        Some(Check::Schnorr { key, message: sighashes.taproot(position, hash_type), signature })
    } else if script.is_p2pkh() && input.witness.is_empty() {
        let (signature, rest) = direct_push(input.script)?;
        let (key, []) = direct_push(rest)? else { return None };
        let key_hash = &spent[3..23];
        // The interpreter would cut such a signature out of the script that it hashes.
        if signature == key_hash {
            return None;
        }
        ecdsa(signature, key, key_hash, || sighashes.legacy(position))
    } else if script.is_p2sh() {
        let (program, []) = direct_push(input.script)? else { return None };
        let nested = Script::from_bytes(program).is_p2wpkh() && hash160(program) == spent[2..22];
        nested.then(|| witness_key_hash(program))?
    } else {
        None
    }
}

fn ecdsa(
    signature: &[u8],
    key: &[u8],
    key_hash: &[u8],
    message: impl FnOnce() -> [u8; 32],
) -> Option<Check> {
    let [der @ .., SIGHASH_ALL] = signature else { return None };
    let (signature, is_owner) = (strict_der(der)?, hash160(key) == key_hash);
    let key = compressed(key)?;
    is_owner.then(|| Check::Ecdsa { key, message: message(), signature })
}

/// The short form of a key. Many P2PKH coins have a long one, whose `y` must be on the curve.
fn compressed(key: &[u8]) -> Option<[u8; 33]> {
    match key {
        [4, ..] => PublicKey::from_slice(key).ok().map(|key| key.serialize()),
        _ => key.try_into().ok(),
    }
}

/// Data pushed by a one-byte opcode, and the rest of the script.
fn direct_push(script: &[u8]) -> Option<(&[u8], &[u8])> {
    let [len @ 1..=75, rest @ ..] = script else { return None };
    rest.split_at_checked(usize::from(*len))
}

/// `r` and `s` of a signature that meets BIP 66.
fn strict_der(der: &[u8]) -> Option<[u8; 64]> {
    let [0x30, len, integers @ ..] = der else { return None };
    let mut signature = [0; 64];
    let (r, s) = signature.split_at_mut(32);
    let rest = der_integer(der_integer(integers, r)?, s)?;
    (usize::from(*len) == integers.len() && rest.is_empty()).then_some(signature)
}

/// Reads a positive integer in its shortest form into `out`, and returns what follows it.
fn der_integer<'a>(der: &'a [u8], out: &mut [u8]) -> Option<&'a [u8]> {
    let [0x02, len, rest @ ..] = der else { return None };
    let (integer, rest) = rest.split_at_checked(usize::from(*len))?;
    let digits = match integer {
        [0, 0x80..=0xff, ..] => &integer[1..],
        [1..=0x7f, ..] => integer,
        _ => return None,
    };
    let padding = out.len().checked_sub(digits.len())?;
    out[padding..].copy_from_slice(digits);
    Some(rest)
}
