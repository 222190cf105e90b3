//! What it costs a mint to stream its ledger to many followers.
//!
//! Half of the payments are sent with no subscriber and half with all of them.
//! A subscriber is a real, authenticated link that reads the whole feed. It does
//! not validate, since a hundred validating relays need a hundred machines.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use coopmint_protocol::{ChainId, Checkpoint, LogIndex, SigningKey};
use coopmint_relay::link::{Identity, Link, Message};
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::figures::{micros_each, millis};
use super::settings::{DEFAULT_RATE, Settings};
use super::site::Site;
use crate::Report;

const MAX_LAG: Duration = Duration::from_secs(60);

pub(super) fn run(settings: &Settings) -> Result<Report> {
    Site::start(settings, &[])?.run(|site| {
        let (mint, count) = (&site.target, settings.subscribers);
        let workload = mint.prepare(settings.mix, settings.count.max(2))?;
        let rate = settings.rate.unwrap_or(DEFAULT_RATE);
        let (load, mut payments) = (settings.open_loop(mint, rate)?, workload.payments());
        let start = mint.settled_cpu()?;
        let alone = load.run(payments.take(payments.len() / 2))?;
        let cpu_alone = mint.settled_cpu()?.saturating_sub(start);

        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let from = mint.status()?.log_size;
        let join = |_| runtime.block_on(subscribe(mint.listen(), mint.trust().chain_id(), from));
        let subscribers: Vec<_> = (0..count).map(join).collect::<Result<_>>()?;
        let start = mint.settled_cpu()?;
        let fanned = load.run(payments)?;
        let (last_ack, size) = (Instant::now(), mint.status()?.log_size);
        for mut reached in subscribers {
            let all =
                async { tokio::time::timeout(MAX_LAG, reached.wait_for(|&at| at >= size)).await };
            runtime
                .block_on(all)
                .ok()
                .and_then(Result::ok)
                .context("a subscriber was left behind")?;
        }
        let (lag, cpu_fanned) = (last_ack.elapsed(), mint.settled_cpu()?.saturating_sub(start));

        let tallies = [alone.check(mint.trust())?, fanned.check(mint.trust())?];
        let alone_us = micros_each(cpu_alone, tallies[0].acked());
        let fanned_us = micros_each(cpu_fanned, tallies[1].acked());
        let mut report = Report::on(mint)?;
        report.add("subscribers", "subscribers", count);
        report.add("offered_per_s", "offered per second", rate);
        report.add_outcomes(&tallies, &mint.audit(&[&alone, &fanned])?);
        report.add("alone_p99_ms", "ack p99 with none, ms", tallies[0].latency_ms(0.99));
        report.add("p99_ms", "ack p99 with all, ms", tallies[1].latency_ms(0.99));
        report.add("lag_ms", "last ack to last subscriber, ms", millis(lag));
        report.add("alone_cpu_us_per_tx", "mint CPU per payment with none, µs", alone_us);
        report.add("node_cpu_us_per_tx", "mint CPU per payment with all, µs", fanned_us);
        let each = (fanned_us - alone_us) / count as f64;
        report.add("cpu_us_per_subscriber", "more for each subscriber, µs", each);
        Ok(report)
    })
}

/// Subscribes from entry `from`. Gives the size of the last checkpoint that has arrived.
async fn subscribe(
    node: SocketAddr,
    chain_id: ChainId,
    from: LogIndex,
) -> Result<watch::Receiver<LogIndex>> {
    let us =
        Identity { key: SigningKey::generate(), chain_id, api: (Ipv4Addr::LOCALHOST, 0).into() };
    let mut link = Link::join(TcpStream::connect(node).await?, &us).await?;
    link.writer.send(&Message::Subscribe(from)).await?;
    let (arrived, reached) = watch::channel(from);
    tokio::spawn(async move {
        let Link { mut reader, writer: _kept_open, .. } = link;
        while let Ok(message) = reader.receive().await {
            if let Message::Feed(piece) = message
                && let Some(end) = piece.last_chunk::<{ Checkpoint::LEN }>()
                && let Ok(checkpoint) = Checkpoint::decode(end)
                && checkpoint.chain_id == chain_id
            {
                arrived.send_replace(checkpoint.size);
            }
        }
    });
    Ok(reached)
}
