//! Each stage of a payment's way, alone: `cargo bench --workspace --bench stages`.
//!
//! Every benchmark takes one full batch of real payments, and its throughput is
//! in payments. The folders are made under `TMPDIR`, which should be a real disk.

mod rig;

use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{OutPoint, Transaction, TxOut};
use coopmint_devnet::{Coin, Funding, Key, Kind, Mix, Scratch, Workload};
use coopmint_engine::stages::{self, CoinTable};
use coopmint_log::{Batch, HEADER_LEN, Options, Writer};
use coopmint_protocol::frame::Frame;
use coopmint_protocol::{LogIndex, Trust};
use coopmint_sigverify::{Backend, Verifier};
use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, SamplingMode, Throughput};

use rig::{BATCH_LEN, Rig};

/// Enough coins that a look-up misses the core's own caches.
const COINS: usize = 500_000;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("stage");
    group.throughput(Throughput::Elements(BATCH_LEN as u64)).sampling_mode(SamplingMode::Flat);
    group.sample_size(20).warm_up_time(Duration::from_millis(500));
    group.measurement_time(Duration::from_secs(2));

    let rig = Rig::open(Scratch::new(None).unwrap(), verifier(Backend::Auto)).unwrap();
    let (_, workload) = rig.prepare(Mix::P2wpkh, BATCH_LEN).unwrap();
    parse(&mut group, &workload);
    coins(&mut group);
    for mix in [Mix::P2wpkh, Mix::P2tr, Mix::Mixed] {
        signatures(&mut group, &rig, mix);
    }
    sequencing(&mut group, &rig);
    log(&mut group, &workload);
    receipts(&mut group, &rig, &workload);
    group.finish();
    criterion.final_summary();
}

fn verifier(backend: Backend) -> Verifier {
    Verifier::new(backend).unwrap()
}

/// Decoding, the txid, and the rules that need no coins.
fn parse(group: &mut Group<'_>, workload: &Workload) {
    let parse = |payment| _ = black_box(stages::parse(payment).unwrap());
    group.bench_function("parse", |b| b.iter(|| workload.payments().iter().for_each(parse)));
}

/// A keyed hash and a shard's table, over coins that the last batches did not touch.
fn coins(group: &mut Group<'_>) {
    let key = Key::random(Kind::P2wpkh);
    let output = key.output(Funding::cost(COINS));
    let purse = vec![Coin { outpoint: OutPoint { vout: 0, ..OutPoint::null() }, output, key }];
    let funding = Funding::new(Mix::P2wpkh, COINS, purse);
    let funding: Vec<_> = funding.flatten().collect();
    let table = CoinTable::new(funding.iter().map(Vec::as_slice));
    let encode = |(outpoint, _): (OutPoint, _)| serialize(&outpoint).try_into().unwrap();
    let outpoints: Vec<[u8; 36]> = outputs(&funding).map(encode).collect();
    let mut batches = outpoints.chunks_exact(BATCH_LEN).cycle();
    let look_up = |outpoint| _ = black_box(table.get(outpoint).unwrap());
    group.bench_function("coin look-up", |b| {
        b.iter(|| batches.next().unwrap().iter().for_each(look_up));
    });
}

/// Parsing again, then the signature hashes and the signatures, on each back end.
fn signatures(group: &mut Group<'_>, rig: &Rig, mix: Mix) {
    let (funding, workload) = rig.prepare(mix, BATCH_LEN).unwrap();
    let coins: HashMap<_, _> = outputs(&funding).collect();
    let with_coin = |bytes| {
        let outpoint = deserialize::<Transaction>(bytes).unwrap().input[0].previous_output;
        (bytes, std::slice::from_ref(&coins[&outpoint]))
    };
    let batch: Vec<_> = workload.payments().iter().map(with_coin).collect();
    for backend in [Backend::Auto, Backend::Libsecp] {
        let verifier = verifier(backend);
        group.bench_function(format!("parse and signatures/{mix}/{backend}"), |b| {
            b.iter(|| assert_eq!(stages::verify(&batch, &verifier), BATCH_LEN));
        });
    }
}

/// The time under the sequencer's lock, by the mint's own counter, and all of admission.
fn sequencing(group: &mut Group<'_>, rig: &Rig) {
    let admit = |batches: u64| {
        let (_, workload) = rig.prepare(Mix::P2wpkh, batches as usize * BATCH_LEN).unwrap();
        let (before, start) = (rig.mint.counters().ordering, Instant::now());
        rig.accept(workload.payments().iter()).unwrap();
        (rig.mint.counters().ordering - before, start.elapsed())
    };
    group.bench_function("sequencing", |b| b.iter_custom(|batches| admit(batches).0));
    group.bench_function("admission, end to end", |b| b.iter_custom(|batches| admit(batches).1));
}

/// A core's part, which is to encode and hash, and then the committer's.
fn log(group: &mut Group<'_>, workload: &Workload) {
    let batch =
        |first| Batch::new(first, workload.payments().iter().map(|body| ([1; HEADER_LEN], body)));
    group.bench_function("log batch hashing", |b| b.iter(|| batch(LogIndex(0))));

    let commit = |batches: u64| {
        let scratch = Scratch::new(None).unwrap();
        let mut writer = Writer::open(scratch.path(), Options::default()).unwrap();
        let (mut appending, mut syncing) = (Duration::ZERO, Duration::ZERO);
        for _ in 0..batches {
            let (group, start) = ([batch(writer.head().size)], Instant::now());
            writer.append(&group).unwrap();
            let appended = Instant::now();
            writer.sync().unwrap();
            appending += appended - start;
            syncing += appended.elapsed();
        }
        (appending, syncing)
    };
    group.bench_function("log append", |b| b.iter_custom(|batches| commit(batches).0));
    group.bench_function("log sync", |b| b.iter_custom(|batches| commit(batches).1));
}

/// The node's part, from the log to a frame, and then the client's check.
fn receipts(group: &mut Group<'_>, rig: &Rig, workload: &Workload) {
    let end = rig.accept(workload.payments().iter()).unwrap().next();
    let read = || {
        rig.mint
            .ledger()
            .receipts(LogIndex(end.0 - BATCH_LEN as u64)..end, coopmint_protocol::Level::Final)
            .unwrap()
    };
    let (run, mut frame) = (read(), Vec::new());
    assert_eq!(run.entries.len(), BATCH_LEN);
    group.bench_function("receipts, made", |b| {
        b.iter(|| {
            frame.clear();
            Frame::Receipts(Box::new(read())).encode(black_box(&mut frame));
        });
    });
    let trust = Trust::lone_mint(run.checkpoint.chain_id, run.checkpoint.signer);
    group.bench_function("receipts, checked", |b| b.iter(|| run.check(&trust).unwrap()));
}

fn outputs(transactions: &[Vec<u8>]) -> impl Iterator<Item = (OutPoint, TxOut)> {
    transactions.iter().flat_map(|bytes| {
        let transaction: Transaction = deserialize(bytes).unwrap();
        let txid = transaction.compute_txid();
        (0..).map(move |vout| OutPoint { txid, vout }).zip(transaction.output)
    })
}
