//! `coopmint demo`: a payment, its receipt, a double spend, a burst and a block.
//!
//! It runs a real node as a separate process, in a folder that it removes.
//! Every line reports what just happened: a step that goes wrong is an error.

use std::env;
use std::fmt::Display;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::consensus::serialize;
use bitcoin::{Amount, Network, Txid};
use coopmint_devnet::{
    Coin, Key, Kind, Load, Mix, NodeProcess, Pace, Recording, Scratch, Target, Wallet, Workload,
    grouped,
};
use coopmint_protocol::{Client, Event, Height, Reason, Receipt};
use serde_json::json;

const PRICE: Amount = Amount::from_sat(150_000_000);
const CONNECTIONS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
const WINDOW: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Watch a payment go through a real node. It needs no files and leaves none.
#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// Payments in the burst; a regtest block holds about 7,000
    #[arg(long, value_name = "N", default_value_t = 6000)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=7000))]
    txs: u16,
}

/// Runs the demo.
pub(super) fn run(args: Args) -> Result<()> {
    let scratch = Scratch::new(None)?;
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let mut node = NodeProcess::spawn(binary, scratch.path(), &["--log-level", "warn"])?;
    let demo = Demo { node: &node, target: Target::of(&node)? };

    let (coin, workload) = demo.set_the_stage(args.txs.into())?;
    let mut client = node.client()?;
    let (txid, height) = demo.pay(&mut client, &coin)?;
    demo.spend_twice(&mut client, &coin)?;
    let burst = demo.burst(&workload)?;
    demo.seal(&burst, txid, height)?;

    node.stop()?;
    step("Done. `coopmint run` starts a mint of your own, and `coopmint bench` measures one.")
}

struct Demo<'a> {
    node: &'a NodeProcess,
    target: Target,
}

impl Demo<'_> {
    fn set_the_stage(&self, burst: usize) -> Result<(Coin, Workload)> {
        writeln!(io::stdout(), "1. A mint starts, on a regtest chain of its own.")?;
        detail("process", format!("{}, listening on {}", self.node.pid(), self.node.listen()))?;
        detail("key", self.target.mint().address(Network::Regtest))?;
        let coin = Wallet::new(self.node.http()).mature_coins(1)?.remove(0);
        detail("Alice", format!("holds {}, a block's reward", coin.output.value))?;
        Ok((coin, self.target.prepare(Mix::P2wpkh, burst)?))
    }

    fn pay(&self, client: &mut Client, coin: &Coin) -> Result<(Txid, Height)> {
        step(&format!("2. Alice pays Bob {} BTC.", PRICE.to_btc()))?;
        let bob = Key::random(Kind::P2tr);
        let payment = serialize(&coin.pay(&bob, PRICE));
        let start = Instant::now();
        let receipt = client.submit(&payment)?;
        let latency_ms = start.elapsed().as_secs_f64() * 1e3;
        let Event::Accepted { txid, height, .. } = receipt.entry.event else {
            bail!("the mint did not accept Alice's payment: {:?}", receipt.entry.event);
        };
        detail("to", bob.address())?;
        detail("txid", txid)?;
        detail(
            "receipt",
            format!("{} after {latency_ms:.1} ms, on disk and signed", receipt.level),
        )?;
        detail("promise", format!("ledger entry {}, to be in block {height}", receipt.index))?;
        self.check_offline(&receipt)?;
        Ok((txid, height))
    }

    /// Bob has only the receipt's text and the mint's key.
    fn check_offline(&self, receipt: &Receipt) -> Result<()> {
        let mut copy = Receipt::from_json(&receipt.to_json())?;
        copy.check(self.target.trust())?;
        detail("checked", "by Bob, offline: the mint's signature and the Merkle proof hold")?;
        copy.entry.time.0 -= 1;
        let refusal = copy.check(self.target.trust()).err().context("an altered receipt passed")?;
        detail("altered", format!("by a microsecond, it fails: {refusal}"))
    }

    fn spend_twice(&self, client: &mut Client, coin: &Coin) -> Result<()> {
        step("3. Alice tries to pay Carol with the same coin.")?;
        let receipt = client.submit(&serialize(&coin.pay(&Key::random(Kind::P2wpkh), PRICE)))?;
        let Event::Rejected { reason: reason @ Reason::MissingOrSpent, .. } = receipt.entry.event
        else {
            bail!("the mint did not refuse a double spend: {:?}", receipt.entry.event);
        };
        receipt.check(self.target.trust())?;
        detail("refused", format!("{reason}. {}", reason.meaning()))?;
        detail("receipt", format!("the refusal is signed too, as ledger entry {}", receipt.index))
    }

    fn burst<'a>(&self, workload: &'a Workload) -> Result<Recording<'a>> {
        let count = grouped(workload.payments().len() as u64);
        step(&format!("4. {count} more payments arrive at once, each under its own key."))?;
        let pace = Pace::Closed { window: WINDOW };
        let load = Load { node: self.node.listen(), connections: CONNECTIONS, pace };
        let recording = load.run(workload.payments())?;
        let tally = recording.check(self.target.trust())?;
        tally.require_all_acked()?;
        let rate = grouped(tally.acked_per_second() as u64);
        detail("accepted", format!("{}, at {rate} a second", grouped(tally.acked())))?;
        let (p50, p99) = (tally.latency_ms(0.5), tally.latency_ms(0.99));
        detail(
            "receipts",
            format!("all checked; half came within {p50:.1} ms, 99% within {p99:.1} ms"),
        )?;
        if cfg!(debug_assertions) {
            detail("note", "this is a debug build, and --release is faster")?;
        }
        Ok(recording)
    }

    fn seal(&self, burst: &Recording<'_>, txid: Txid, height: Height) -> Result<()> {
        step(&format!("5. The mint seals block {height}, as it would every ten minutes."))?;
        let audit = self.target.audit(&[burst])?;
        ensure!(audit.lost == 0, "{} accepted payments are not in their block", audit.lost);
        let block = audit.block(height).context("the burst is not in Alice's block")?;
        let hash = block.header.block_hash();
        let listed = self.node.http().call("getblock", json!([hash, 1]))?;
        ensure!(listed["tx"][1] == json!(txid), "Alice's payment is not first in block {height}");
        detail("hash", hash)?;
        detail("root", format!("{}, recomputed", block.header.merkle_root))?;
        let payments = grouped(block.payments);
        detail("holds", format!("{payments} payments in Bitcoin's format: Alice's, then the burst"))
    }
}

fn step(title: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "\n{title}")?)
}

fn detail(name: &str, text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "   {name:<9} {text}")?)
}
