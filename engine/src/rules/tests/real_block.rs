//! Bitcoin's block 866,342.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{Block, Transaction, TxOut};
use coopmint_protocol::LogIndex;
use coopmint_sigverify::{Backend, Verifier};
use serde_json::Value;

use super::{coins, hex, output, report, shared_data};
use crate::blocks::Trees;
use crate::blocks::seal::witness_commitment;
use crate::rules::work::Work;
use crate::rules::{self, Spend, scripts};

/// Each transaction after the coinbase, with the outputs that it spends.
fn transactions() -> Option<Vec<(Vec<u8>, Vec<TxOut>)>> {
    let file = shared_data("mainnet-866342/spends.jsonl")?;
    let spent = |coin: &Value| output(coin["value"].as_u64().unwrap(), hex(&coin["script"]));
    let read = |line: Value| {
        (hex(&line["tx"]), line["spent"].as_array().unwrap().iter().map(spent).collect())
    };
    Some(serde_json::Deserializer::from_slice(&file).into_iter().flatten().map(read).collect())
}

fn spend<'a>((bytes, spent): &'a (Vec<u8>, Vec<TxOut>)) -> Spend<'a> {
    Spend::new(rules::parse(bytes).unwrap(), coins(spent)).unwrap()
}

fn assert_all_valid(backend: Backend) {
    let Some(transactions) = transactions() else { return };
    let spends: Vec<_> = transactions.iter().map(spend).collect();
    let verifier = Verifier::new(backend).unwrap();
    let inputs: usize = spends.iter().map(|spend| spend.coins.len()).sum();
    let batch = spends.iter().map(|spend| (spend.tx(), spend.coins()));
    let proved = inputs - scripts::unproven(batch, &verifier).len();
    report(&format!("{}: the fast path proves {proved} of {inputs} inputs", verifier.name()));
    // Of the 7,725 inputs of the four kinds, 73 have an unusual hash type.
    assert_eq!((proved, inputs), (7725 - 73, 7972));
    assert_eq!(rules::verify(spends, &verifier).flatten().count(), 4863);
}

#[test]
fn every_transaction_is_valid_by_libsecp() {
    assert_all_valid(Backend::Libsecp);
}

#[test]
fn every_transaction_is_valid_by_the_portable_kernel() {
    assert_all_valid(Backend::Portable);
}

#[test]
fn every_transaction_is_valid_by_this_cpus_best_kernel() {
    assert_all_valid(Backend::Auto);
}

#[test]
fn weights_and_sigops_are_rust_bitcoins() {
    for transaction @ (bytes, spent) in &transactions().unwrap_or_default() {
        let (cost, twin) = (spend(transaction).cost(), deserialize::<Transaction>(bytes).unwrap());
        assert_eq!(u64::from(cost.weight), twin.weight().to_wu());
        assert_eq!(usize::from(cost.sigops), super::twins::sigop_cost(&twin, spent));
    }
}

#[test]
fn the_merkle_root_and_the_witness_commitment_are_rebuilt() {
    let Some(file) = shared_data("mainnet-866342/block.bin") else { return };
    let block: Block = deserialize(&file).unwrap();
    let (coinbase, rest) = block.txdata.split_first().unwrap();
    let mut trees = Trees::default();
    for (index, bytes) in (0..).zip(rest.iter().map(serialize)) {
        trees.push(LogIndex(index), rules::parse(&bytes).unwrap().txid, &bytes);
    }
    let root = trees.txids.root(coinbase.compute_txid().to_byte_array());
    assert_eq!(root, block.header.merkle_root.to_byte_array());
    let commitment = witness_commitment(trees.wtxids.root([0; 32]), &coinbase.input[0].witness[0]);
    assert!(coinbase.output.iter().any(|output| output.script_pubkey == commitment));
}

#[test]
fn every_transaction_is_within_the_limits_on_work_and_none_is_priced_for_it() {
    let Some(transactions) = transactions() else { return };
    let is_priced_for_work = |transaction: &&(Vec<u8>, Vec<TxOut>)| {
        let spend = spend(transaction);
        let work = Work::of(spend.tx(), spend.coins());
        assert!(work.is_within_limits(), "{}", spend.tx().txid);
        work.total().as_micros() > spend.cost().weight.into()
    };
    assert_eq!(transactions.iter().filter(is_priced_for_work).count(), 0);
}
