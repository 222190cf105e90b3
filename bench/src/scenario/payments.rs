//! Throughput, ack latency and CPU per payment, in a closed loop or at a fixed rate.
//!
//! The node's CPU time runs from before the first payment until their block is
//! sealed and the node has gone quiet, so work off the ack path is counted too.

use anyhow::Result;
use coopmint_devnet::{Target, grouped};

use super::figures::micros_each;
use super::settings::Settings;
use super::site::Site;
use crate::{Report, baseline, plot};

pub(super) fn run(settings: &Settings) -> Result<Report> {
    Site::any(settings, |target| measure(settings, target))
}

fn measure(settings: &Settings, target: &Target) -> Result<Report> {
    let workload = target.prepare(settings.mix, settings.count)?;
    let load = settings.any_loop(target)?;
    let ((recording, cpu), libsecp_us) = baseline::around(settings.mix, || {
        let before = target.settled_cpu()?;
        let recording = load.run(workload.payments())?;
        target.seal(&[&recording])?;
        Ok((recording, target.settled_cpu()?.saturating_sub(before)))
    })?;
    let tally = recording.check(target.trust())?;
    let cpu_us = micros_each(cpu, tally.acked());

    let mut report = Report::on(target)?;
    report.add("kind", "kind", settings.mix.to_string());
    report.add("connections", "connections", load.connections.get());
    if let Some(rate) = settings.rate {
        report.add("offered_per_s", "offered per second", rate);
    }
    report.add_outcomes([&tally], &target.audit(&[&recording])?);
    report.add_latencies(&tally);
    report.add("node_cpu_us_per_tx", "node CPU per payment, µs", cpu_us);
    report.add("libsecp_verify_us", "libsecp256k1 per signature, µs", libsecp_us);
    report.add("node_cpu_over_libsecp", "node CPU over libsecp256k1", cpu_us / libsecp_us);

    if let Some(path) = &settings.plot {
        let (count, rate) = (grouped(tally.acked()), grouped(tally.acked_per_second() as u64));
        let title = format!("{count} {} payments at {rate} a second", settings.mix);
        plot::percentiles(path, &title, &tally)?;
    }
    Ok(report)
}
