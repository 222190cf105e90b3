//! The rules against public vectors, a real block, and slow twins.

mod arbitrary;
mod assembly;
mod core_vectors;
mod fast_path;
mod locks;
mod real_block;
mod twins;

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use bitcoin::{Amount, ScriptBuf, TxOut};
use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey};
use coopmint_sigverify::{Backend, Verifier};
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use super::{Output, Tx, scripts};
use crate::coins::{Coin, Origin};

/// Prints past the test harness's capture.
fn report(line: &str) {
    io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}

/// A file of the public test data beside the checkout.
fn shared_data(name: &str) -> Option<Vec<u8>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(name);
    if !path.exists() {
        report(&format!("skipped: there is no ../shared/data/{name}"));
        return None;
    }
    Some(fs::read(path).unwrap())
}

fn hex(value: &Value) -> Vec<u8> {
    const_hex::decode(value.as_str().unwrap()).unwrap()
}

fn output(sats: u64, script: Vec<u8>) -> TxOut {
    TxOut { value: Amount::from_sat(sats), script_pubkey: ScriptBuf::from_bytes(script) }
}

fn coins(spent: &[TxOut]) -> Vec<Coin> {
    let coin = |spent: &TxOut| {
        let output = Output { value: spent.value, script: spent.script_pubkey.as_bytes() };
        Coin::new(output, Origin::default())
    };
    spent.iter().map(coin).collect()
}

fn libsecp() -> Verifier {
    Verifier::new(Backend::Libsecp).unwrap()
}

/// The inputs that the fast path leaves to the interpreter.
fn unproven(tx: &Tx<'_>, spent: &[TxOut]) -> Vec<usize> {
    let places = scripts::unproven([(tx, &coins(spent)[..])].into_iter(), &libsecp());
    places.iter().map(|place| place.input).collect()
}

/// Bitcoin Core's verdict on one input under `flags`, reached through none of the engine's code.
fn core_accepts(bytes: &[u8], spent: &[TxOut], input: usize, flags: u32) -> bool {
    let script = |spent: &TxOut| ScriptPubkey::new(spent.script_pubkey.as_bytes()).unwrap();
    let sats = |spent: &TxOut| spent.value.to_sat().cast_signed();
    let outputs: Vec<_> =
        spent.iter().map(|spent| bitcoinkernel::TxOut::new(&script(spent), sats(spent))).collect();
    let tx = bitcoinkernel::Transaction::new(bytes).unwrap();
    let data = PrecomputedTransactionData::new(&tx, &outputs).unwrap();
    let (script, sats) = (script(&spent[input]), sats(&spent[input]));
    bitcoinkernel::verify(&script, Some(sats), &tx, input, Some(flags), &data).is_ok()
}

/// The same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
