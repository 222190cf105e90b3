//! Single stages of a payment's way, for benchmarks and fuzzers.

use std::io;
use std::path::Path;
use std::time::Duration;

use bitcoin::{TxOut, Txid};
use coopmint_log::Reader;
use coopmint_protocol::{Chain, Fork, Reason};
use coopmint_sigverify::Verifier;

use crate::Error;
use crate::coins::{Coin, Coins, Origin};
use crate::fork::{dump::Dump, headers};
use crate::hashing::Salt;
use crate::policy::Price;
use crate::rules::work::Work;
use crate::rules::{self, Output, Spend};
use crate::store::snapshot;

/// Parses a transaction and applies the rules that need no coins. Returns its id and weight.
pub fn parse(bytes: &[u8]) -> Result<(Txid, usize), Reason> {
    rules::parse(bytes).map(|tx| (tx.txid, tx.weight()))
}

/// Checks amounts, sigops and scripts of transactions, each given with one output per input.
///
/// Returns the number that are valid.
pub fn verify(batch: &[(&[u8], &[TxOut])], verifier: &Verifier) -> usize {
    let spends = batch.iter().filter_map(|&(bytes, spent)| spend(bytes, spent).ok());
    rules::verify(spends.collect(), verifier).flatten().count()
}

/// The work that a mint expects of a transaction, unless that is past a limit.
pub fn work(bytes: &[u8], spent: &[TxOut]) -> Result<Duration, Reason> {
    let spend = spend(bytes, spent)?;
    Price::of(&spend, Work::of(spend.tx(), spend.coins())).map(|price| price.work)
}

fn spend<'a>(bytes: &'a [u8], spent: &[TxOut]) -> Result<Spend<'a>, Reason> {
    let coin = |output: &TxOut| {
        let output = Output { value: output.value, script: output.script_pubkey.as_bytes() };
        Coin::new(output, Origin::default())
    };
    let tx = rules::parse(bytes)?;
    if tx.inputs.len() != spent.len() {
        return Err(Reason::MissingOrSpent);
    }
    Spend::new(tx, spent.iter().map(coin).collect())
}

/// Reads a snapshot file as a restart does.
pub fn load_snapshot(path: &Path, chain: &Chain, log: &Reader) -> Result<(), Error> {
    snapshot::load(path, chain, log, &|_, _, _| ()).map(drop)
}

/// Parses a `dumptxoutset` snapshot and its headers. Returns the numbers of coins and of headers.
///
/// Once the snapshot's preamble is read, a fault in one file does not stop the other being parsed.
pub fn parse_fork_files(snapshot: &[u8], headers: &[u8]) -> io::Result<(usize, usize)> {
    let dump = Dump::open(snapshot)?;
    let headers = headers::read(headers, dump.network, dump.block);
    let coins = dump.transactions(Fork::MAX_HEIGHT).map(|coins| Ok(coins?.len()));
    Ok((coins.sum::<io::Result<_>>()?, headers?.len()))
}

/// The sharded coins alone.
pub struct CoinTable(Coins);

impl CoinTable {
    /// The outputs of `transactions`.
    pub fn new<'a>(transactions: impl IntoIterator<Item = &'a [u8]>) -> CoinTable {
        let coins = Coins::new(Salt::random());
        for tx in transactions.into_iter().flat_map(rules::parse) {
            coins.outputs(&tx, Origin::default()).for_each(|(key, coin)| coins.insert(&key, &coin));
        }
        CoinTable(coins)
    }

    /// Looks up a serialised outpoint.
    pub fn get(&self, outpoint: &[u8; 36]) -> Option<Coin> {
        self.0.get(&self.0.key(outpoint))
    }
}
