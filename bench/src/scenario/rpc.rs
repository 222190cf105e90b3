//! The same signed payments over batched JSON-RPC, to Coopmint and then to Bitcoin Core.
//!
//! Core first takes Coopmint's blocks, so both hold the same coins. Both get the
//! same requests from one client, and the kernel's accounts give both their CPU.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bitcoin::consensus::deserialize;
use bitcoin::{Transaction, Txid};
use coopmint_devnet::{Bitcoind, Payments, Wallet, progress};
use coopmint_protocol::HttpClient;
use serde_json::{Value, json};

use super::figures::micros_each;
use super::settings::Settings;
use super::site::Site;
use crate::usage::cpu_time;
use crate::{Report, baseline};

/// Core must evict nothing, and must not spend its time on a log.
const CORE_FLAGS: [&str; 2] = ["-maxmempool=16000", "-printtoconsole=0"];

/// What one node took to accept every payment.
struct Cost {
    elapsed: Duration,
    cpu: Duration,
}

pub(super) fn run(settings: &Settings) -> Result<Report> {
    let binary = settings.bitcoind.as_ref().context("the rpc scenario needs --bitcoind PATH")?;
    Site::start(settings, &[])?.run(|site| {
        let core = Bitcoind::spawn(binary, site.scratch.path().join("bitcoind"), &CORE_FLAGS)?;
        measure(settings, site, &core)
    })
}

fn measure(settings: &Settings, site: &Site<'_>, core: &Bitcoind) -> Result<Report> {
    let target = &site.target;
    let workload = target.prepare(settings.mix, settings.count)?;
    let (payments, count) = (workload.payments(), settings.count as u64);
    let txid = |payment| Ok(deserialize::<Transaction>(payment)?.compute_txid());
    let txids: Vec<Txid> = payments.iter().map(txid).collect::<Result<_>>()?;
    core.follow(target.http())?;

    let send = |http| submit(http, payments, &txids, settings.batch.get());
    let ((ours, theirs), libsecp_us) = baseline::around(settings.mix, || {
        let before = target.settled_cpu()?;
        let elapsed = send(target.http()).context("coopmint")?;
        let ours = Cost { elapsed, cpu: target.settled_cpu()?.saturating_sub(before) };
        let before = cpu_time(core.pid())?;
        let elapsed = send(core.http()).context("bitcoind")?;
        Ok((ours, Cost { elapsed, cpu: cpu_time(core.pid())? - before }))
    })?;
    let lost = seal_and_count_lost(target.http(), &txids)?;

    let row = |node: &str, cost: &Cost| {
        json!({
            "node": node,
            "acked_per_s": count as f64 / cost.elapsed.as_secs_f64(),
            "cpu_us_per_tx": micros_each(cost.cpu, count),
        })
    };
    let mut report = Report::on(target)?;
    report.add("kind", "kind", settings.mix.to_string());
    report.add(
        "bitcoind",
        "bitcoind",
        core.http().call("getnetworkinfo", json!([]))?["subversion"].take(),
    );
    report.add("batch", "calls in a batch", settings.batch.get());
    report.add("acked", "acked by each", count);
    report.add("lost", "lost", lost);
    report.add("nodes", "Side by side", vec![row("coopmint", &ours), row("bitcoind", &theirs)]);
    report.add("libsecp_verify_us", "libsecp256k1 per signature, µs", libsecp_us);
    report.add("cpu_over_bitcoind", "CPU over bitcoind's", ours.cpu.div_duration_f64(theirs.cpu));
    if lost > 0 {
        report.fault(format_args!("{lost} acked payments are not in the sealed block"));
    }
    Ok(report)
}

/// Sends one batch at a time. Each call must return its payment's txid.
fn submit(
    http: &HttpClient,
    mut payments: Payments<'_>,
    txids: &[Txid],
    batch: usize,
) -> Result<Duration> {
    let (bar, mut elapsed) = (progress::bar("sending", payments.len()), Duration::ZERO);
    for txids in txids.chunks(batch) {
        let call = |payment| ("sendrawtransaction", json!([const_hex::encode(payment)]));
        let calls: Vec<(&str, Value)> = payments.take(txids.len()).iter().map(call).collect();
        let start = Instant::now();
        let results = http.batch(calls)?;
        elapsed += start.elapsed();
        for (result, txid) in results.into_iter().zip(txids) {
            let result = result.with_context(|| format!("payment {txid} was refused"))?;
            ensure!(result == json!(txid), "payment {txid} was answered with {result}");
        }
        bar.inc(txids.len() as u64);
    }
    Ok(elapsed)
}

fn seal_and_count_lost(http: &HttpClient, txids: &[Txid]) -> Result<usize> {
    let hash = Wallet::new(http).generate(1)?.pop();
    let mut block = http.call("getblock", json!([hash, 1]))?;
    let sealed: HashSet<Txid> = serde_json::from_value(block["tx"].take())?;
    Ok(txids.iter().filter(|txid| !sealed.contains(*txid)).count())
}
