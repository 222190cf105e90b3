//! What a fork of Bitcoin is made from: a `dumptxoutset` snapshot, and a file of headers.

#![no_main]

use bitcoin::Network;
use bitcoin::consensus::serialize;
use bitcoin::constants::genesis_block;
use coopmint_engine::stages::parse_fork_files;

/// The start of a regtest snapshot of an unknown block.
fn preamble(coins: u8) -> Vec<u8> {
    let magic = Network::Regtest.magic().to_bytes();
    [&b"utxo\xff\x02\0"[..], &magic, &[7; 32], &u64::from(coins).to_le_bytes()].concat()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = parse_fork_files(bytes, &[]);
    let Some((&coins, rest)) = bytes.split_first() else { return };
    // No headers can lead to that block.
    assert!(parse_fork_files(&[&preamble(coins), rest].concat(), rest).is_err());
    let headers = [&serialize(&genesis_block(Network::Regtest).header), bytes].concat();
    assert!(parse_fork_files(&preamble(0), &headers).is_err());
});
