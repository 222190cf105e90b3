//! Imports of made-up files. `tests/fork.rs` has those of a real Bitcoin Core.

use std::fs;

use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::constants::genesis_block;
use bitcoin::hashes::Hash;
use bitcoin::hex::DisplayHex;
use bitcoin::secp256k1::constants::GENERATOR_X;
use bitcoin::{
    Amount, BlockHash, CompactTarget, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut,
    absolute, transaction,
};
use coopmint_protocol::{Chain, Event, SigningKey, Timestamp};
use coopmint_sigverify::{Backend, Verifier};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::census::Unspent;
use crate::stages::parse_fork_files;
use crate::{Mint, MintOptions, Options};

const TIP: Height = Height(20);
const PREAMBLE_LEN: usize = 51;
const QUIET: Progress<'static> = &|_, _, _| ();

/// `header`, with a nonce by which it meets its target or fails to.
fn mined(header: Header, meets: bool) -> Header {
    let mut tries = (0..).map(|nonce| Header { nonce, ..header });
    tries.find(|header| header.target().is_met_by(header.block_hash()) == meets).unwrap()
}

fn chain_of_headers() -> Vec<Header> {
    let child = |parent: &Header| {
        let header = Header { prev_blockhash: parent.block_hash(), ..*parent };
        Some(mined(Header { time: parent.time + 600, ..header }, true))
    };
    let genesis = genesis_block(Network::Regtest).header;
    std::iter::successors(Some(genesis), child).take(TIP.0 as usize + 1).collect()
}

fn raw(headers: &[Header]) -> Vec<u8> {
    headers.iter().flat_map(serialize).collect()
}

/// A snapshot in which each transaction has a coin of 1 BTC in each of seven forms.
fn snapshot(block: BlockHash, transactions: u16) -> Vec<u8> {
    let mut bytes = b"utxo\xff\x02\x00\xfa\xbf\xb5\xda".to_vec();
    bytes.extend(serialize(&(block, 7 * u64::from(transactions))));
    for number in 0..transactions {
        bytes.extend(number.to_be_bytes().repeat(16));
        bytes.push(7);
        for (form, len) in (0..).zip([20, 20, 32, 32, 32, 32, 0]) {
            bytes.extend([2 * form, 2 * form, 9, form]);
            bytes.extend(&GENERATOR_X[..len]);
        }
    }
    bytes
}

fn coins_of(snapshot: &[u8]) -> io::Result<Vec<Unspent>> {
    let coins: io::Result<Vec<_>> = Dump::open(snapshot)?.transactions(TIP).collect();
    Ok(coins?.concat())
}

/// A data folder with a base of `transactions`, its chain, and its coins.
fn imported(transactions: u16) -> (TempDir, Chain, Vec<Unspent>) {
    let (dir, headers) = (tempfile::tempdir().unwrap(), chain_of_headers());
    let bytes = snapshot(headers.last().unwrap().block_hash(), transactions);
    let (coins, mut tally) = (coins_of(&bytes).unwrap(), Tally::new(Some(SetHash::Serialized)));
    tally.add(&coins);
    let claim = ForkClaim::Coins(tally.finish().hash.unwrap());
    let files = ForkFiles { snapshot: &dir.path().join("s"), headers: &dir.path().join("h") };
    fs::write(files.snapshot, bytes).unwrap();
    fs::write(files.headers, raw(&headers)).unwrap();
    let mut rules = Chain::regtest().rules().clone();
    rules.fork = Some(import_fork(dir.path(), files, claim, QUIET).unwrap().0);
    (dir, Chain::new(rules).unwrap(), coins)
}

#[track_caller]
fn assert_refused<T>(result: Result<T, impl ToString>, cause: &str) {
    let error = result.err().expect("it was not refused").to_string();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn a_base_finds_each_of_its_coins_and_no_other() {
    for transactions in [0, 1, 200] {
        let (dir, chain, coins) = imported(transactions);
        let base = Base::open(dir.path(), &chain).unwrap().unwrap();
        let table = base.coins(QUIET).unwrap();
        assert_eq!(table.len(), 7 * u64::from(transactions));
        assert_eq!(base.coin(&[0xff; 36]).unwrap(), None);
        for (mut outpoint, coin) in coins {
            assert_eq!(table.get(&table.key(&outpoint)).as_ref(), Some(&coin));
            assert_eq!(base.coin(&outpoint).unwrap(), Some(coin));
            outpoint[32] += 1;
            assert_eq!(base.coin(&outpoint).unwrap(), None);
        }
    }
}

#[test]
fn a_base_that_is_damaged_or_of_another_fork_is_refused() {
    let ((dir, chain, _), (other_dir, other_chain, _)) = (imported(2), imported(3));
    let load = |chain| Base::open(dir.path(), chain)?.unwrap().coins(QUIET);
    assert_refused(load(&other_chain), "it is of another fork");

    let path = dir.path().join("fork/coins");
    let mut bytes = fs::read(&path).unwrap();
    fs::copy(other_dir.path().join("fork/coins"), &path).unwrap();
    assert_refused(load(&chain), "do not have the txoutset_hash");
    bytes[100] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert_refused(load(&chain), "fails its checksum");
    fs::write(&path, &bytes[..1000]).unwrap();
    assert_refused(load(&chain), "truncated");
}

/// Has `mint` accept a spend of a coin with an empty script, and returns the like coin it makes.
fn pass_on(mint: &Mint, previous_output: OutPoint) -> OutPoint {
    let script_sig = ScriptBuf::from_bytes(vec![0x51]);
    let tx = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn { previous_output, script_sig, ..TxIn::default() }],
        output: vec![TxOut { value: Amount::ONE_SAT, script_pubkey: ScriptBuf::new() }],
    };
    let index = mint.admit(&[&serialize(&tx)], Timestamp::now()).unwrap()[0];
    mint.ledger().block_until(index.next()).unwrap();
    assert!(matches!(mint.ledger().entry(index).unwrap().0.event, Event::Accepted { .. }));
    OutPoint::new(tx.compute_txid(), 0)
}

#[test]
fn sealed_coins_change_only_when_a_block_is_sealed() {
    let ((dir, chain, coins), key) = (imported(1), SigningKey::generate());
    let reward = key.public().address(Network::Regtest);
    let storage = Options::new(dir.path(), Verifier::new(Backend::Auto).unwrap());
    let (mint, committer) =
        Mint::open(chain, storage, MintOptions::new(key), Timestamp::now(), QUIET).unwrap();
    let committer = std::thread::spawn(|| committer.run());
    let ledger = mint.ledger();

    // The first round spends an inherited coin, and the second one that the ledger made.
    let mut outpoint: OutPoint = deserialize(&coins[6].0).unwrap();
    for _ in 0..2 {
        let (coin, census) =
            (ledger.coin(&outpoint).unwrap(), ledger.sealed_coins().census(None).unwrap());
        assert!(coin.is_some());
        assert_eq!(ledger.sealed_coins().get(&outpoint).unwrap(), coin);
        let child = pass_on(&mint, outpoint);
        let grandchild = pass_on(&mint, child);
        let sealed =
            || [outpoint, child, grandchild].map(|at| ledger.sealed_coins().get(&at).unwrap());
        assert_eq!(sealed(), [coin, None, None]);
        assert_eq!(ledger.sealed_coins().census(None).unwrap(), census);

        mint.seal(&reward, Timestamp::now()).unwrap();
        assert_eq!(sealed(), [None, None, ledger.coin(&grandchild).unwrap()]);
        outpoint = grandchild;
    }
    assert_eq!(ledger.sealed_coins().get(&OutPoint::null()).unwrap(), None);
    mint.stop();
    committer.join().unwrap().unwrap();
}

#[test]
fn a_snapshot_cut_anywhere_is_truncated() {
    let whole = snapshot(BlockHash::all_zeros(), 2);
    (0..whole.len()).for_each(|len| assert_refused(coins_of(&whole[..len]), "truncated"));
    assert_refused(coins_of(&[&whole[..], &[0]].concat()), "goes on after the 14 coins");
}

#[test]
fn a_snapshot_that_core_could_not_have_written_is_refused() {
    const COUNT: usize = PREAMBLE_LEN + 32;
    let edits: [(usize, &[u8], &str); 10] = [
        (5, &[3], "version 3 is not supported"),
        (7, &[0], "unknown network"),
        (PREAMBLE_LEN, &[0xff], "out of order"),
        (COUNT, &[0], "cannot have 0 coins"),
        (COUNT, &[0xfe, 0, 0, 0, 0x7f], "cannot have 2130706432 coins"),
        (COUNT, &[0xfd, 7, 0], "shortest form"),
        (COUNT + 1, &[2], "an outpoint is repeated"),
        (COUNT + 2, &[42], "height of 21 is above"),
        (COUNT + 3, &[0xff, 0xff, 0xff, 0x08], "over 21 million"),
        (COUNT + 4, &[0xff, 0x7f], "too long to be a coin's"),
    ];
    for (at, edit, cause) in edits {
        let mut bytes = snapshot(BlockHash::all_zeros(), 2);
        bytes[at..at + edit.len()].copy_from_slice(edit);
        assert_refused(coins_of(&bytes), cause);
    }
}

#[test]
fn headers_are_read_raw_or_as_any_text_and_only_as_far_as_needed() {
    let all = chain_of_headers();
    let lines: Vec<_> = all.iter().map(|header| serialize(header).to_lower_hex_string()).collect();
    let windows = format!("\u{feff}{}", lines.join("\r\n").to_uppercase());
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [raw(&all), lines.join("\n").into(), lines.concat().into(), windows.into(), utf16] {
        for wanted in [&all[..1], &all[..9], &all] {
            let last = wanted.last().unwrap().block_hash();
            assert_eq!(headers::read(&file[..], Network::Regtest, last).unwrap(), wanted);
        }
    }
}

#[test]
fn headers_that_are_no_chain_to_the_block_are_refused() {
    let all = chain_of_headers();
    let read = |file: &[u8]| headers::read(file, Network::Regtest, all[20].block_hash());
    let ending_in = |last| raw(&[&all[..5], &[last]].concat());
    assert_refused(read(&raw(&all[1..])), "not the genesis block");
    assert_refused(read(&raw(&all[..20])), "ends after 20 headers");
    assert_refused(read(&raw(&all)[..200]), "truncated");
    assert_refused(read(b"01\n0x"), "line 2 is not hex");
    assert_refused(read(&ending_in(all[6])), "height 5 does not link");
    assert_refused(read(&ending_in(mined(all[5], false))), "height 5 does not meet its target");
    let bits = CompactTarget::from_consensus(0x2100_ffff);
    assert_refused(read(&ending_in(mined(Header { bits, ..all[5] }, true))), "easier");
}

fn mutated(mut bytes: Vec<u8>, random: &mut StdRng) -> Vec<u8> {
    for _ in 0..random.gen_range(0..4) {
        let at = random.gen_range(0..=bytes.len());
        let end = bytes.len().min(at + random.gen_range(1..12));
        match random.gen_range(0..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => bytes.insert(at, random.r#gen()),
            3 => bytes[at..end].fill([0, 0x80, 0xfd, 0xfe, 0xff][random.gen_range(0..5)]),
            4 => random.fill(&mut bytes[at..end]),
            _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte = random.r#gen()),
        }
    }
    bytes
}

#[test]
fn no_mutation_of_either_file_causes_a_panic() {
    let (all, mut random) = (chain_of_headers(), StdRng::seed_from_u64(5));
    let (snapshot, headers) = (snapshot(all[3].block_hash(), 2), raw(&all[..4]));
    let forms = [headers.to_lower_hex_string().into_bytes(), headers];
    assert_eq!(parse_fork_files(&snapshot, &forms[0]).unwrap(), (14, 4));
    let parses = |round: &usize| {
        let headers = mutated(forms[round % 2].clone(), &mut random);
        parse_fork_files(&mutated(snapshot.clone(), &mut random), &headers).is_ok()
    };
    let parsed = (0..20_000).filter(parses).count();
    assert!((1000..10_000).contains(&parsed), "{parsed} were parsed: the mutations are lopsided");
}
