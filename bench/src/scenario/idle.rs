//! The CPU that a node uses while nobody pays. The node has served payments, and has a client.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use coopmint_devnet::Target;
use coopmint_protocol::Client;

use super::figures::millis;
use super::settings::Settings;
use super::site::Site;
use crate::Report;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    Site::any(settings, |target| measure(settings, target))
}

fn measure(settings: &Settings, target: &Target) -> Result<Report> {
    let workload = target.prepare(settings.mix, settings.count)?;
    let recording = settings.closed_loop(target)?.run(workload.payments())?;
    let mut report = Report::on(target)?;
    report.add_outcomes([&recording.check(target.trust())?], &target.audit(&[&recording])?);

    let _silent = Client::connect(target.listen(), None)?;
    let (before, start) = (target.settled_cpu()?, Instant::now());
    thread::sleep(settings.duration);
    let cpu = Duration::from_micros(target.status()?.cpu_us).saturating_sub(before);
    let watched = start.elapsed();

    report.add("idle_s", "idle for, s", watched.as_secs_f64());
    report.add("idle_cpu_ms", "CPU used, ms", millis(cpu));
    report.add("idle_cpu_percent", "share of one core, %", 100.0 * cpu.div_duration_f64(watched));
    Ok(report)
}
