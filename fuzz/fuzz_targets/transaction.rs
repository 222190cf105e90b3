//! A transaction, through the parser, the rules and the fast path.
//!
//! The parser must agree with rust-bitcoin, and nothing may pass that Bitcoin Core refuses.

#![no_main]

use bitcoin::consensus::deserialize;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, PubkeyHash, Script, ScriptBuf, Transaction, TxIn, TxOut, WPubkeyHash};
use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey, VERIFY_ALL};
use coopmint_engine::stages;
use coopmint_protocol::Reason;
use coopmint_sigverify::{Backend, Verifier};

/// A script that `input` may be meant to spend. A fuzzer could never guess the hash in it.
fn lock_for(input: &TxIn) -> ScriptBuf {
    let pushed = input.script_sig.instructions().flatten().last();
    let pushed = pushed.as_ref().and_then(|last| last.push_bytes()).map(|bytes| bytes.as_bytes());
    match (pushed, input.witness.last()) {
        (Some(key @ [2..=7, ..]), _) => ScriptBuf::new_p2pkh(&PubkeyHash::hash(key)),
        (Some(redeem), _) => Script::from_bytes(redeem).to_p2sh(),
        (_, Some(key @ [2..=7, ..])) => ScriptBuf::new_p2wpkh(&WPubkeyHash::hash(key)),
        (_, Some(item)) if item.len() >= 64 => [&[0x51, 32], &item[..32]].concat().into(),
        (_, item) => Script::from_bytes(item.unwrap_or_default()).to_p2wsh(),
    }
}

fn core_accepts(bytes: &[u8], spent: &[TxOut]) -> bool {
    let parts = |spent: &TxOut| {
        (ScriptPubkey::new(spent.script_pubkey.as_bytes()).unwrap(), spent.value.to_sat() as i64)
    };
    let coins: Vec<_> = spent.iter().map(parts).collect();
    let outputs: Vec<_> =
        coins.iter().map(|(lock, sats)| bitcoinkernel::TxOut::new(lock, *sats)).collect();
    let tx = bitcoinkernel::Transaction::new(bytes).unwrap();
    let data = PrecomputedTransactionData::new(&tx, &outputs).unwrap();
    coins.iter().enumerate().all(|(input, (lock, sats))| {
        bitcoinkernel::verify(lock, Some(*sats), &tx, input, Some(VERIFY_ALL), &data).is_ok()
    })
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (ours, twin) = (stages::parse(bytes), deserialize::<Transaction>(bytes));
    let Some(twin) = twin.ok().filter(|twin| !twin.input.is_empty()) else {
        return assert!(matches!(ours, Err(Reason::Malformed | Reason::NoInputs)));
    };
    match ours {
        Ok(ours) => assert_eq!(ours, (twin.compute_txid(), twin.weight().to_wu() as usize)),
        Err(reason) => return assert_ne!(reason, Reason::Malformed),
    }
    let value = Amount::MAX_MONEY / twin.input.len() as u64;
    let spent: Vec<_> =
        twin.input.iter().map(|input| TxOut { value, script_pubkey: lock_for(input) }).collect();
    let valid = stages::verify(&[(bytes, &spent)], &Verifier::new(Backend::Libsecp).unwrap());
    assert!(valid == 0 || core_accepts(bytes, &spent));
});
