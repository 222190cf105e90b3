//! Ack latency against load: a closed loop finds the peak, then open loops offer shares of it.

use anyhow::Result;
use coopmint_devnet::Target;
use serde_json::{Value, json};

use super::figures::micros_each;
use super::settings::Settings;
use super::site::Site;
use crate::{Report, plot};

const SHARES_OF_PEAK: [f64; 8] = [0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9];

pub(super) fn run(settings: &Settings) -> Result<Report> {
    Site::any(settings, |target| measure(settings, target))
}

fn measure(settings: &Settings, target: &Target) -> Result<Report> {
    let workload = target.prepare(settings.mix, settings.count)?;
    target.settled_cpu()?;
    let mut recordings = vec![settings.closed_loop(target)?.run(workload.payments())?];
    let peak = recordings[0].check(target.trust())?;
    peak.require_all_acked()?;

    let rates = SHARES_OF_PEAK.map(|share| (share * peak.acked_per_second()).ceil());
    let count = |rate: f64| (rate * settings.duration.as_secs_f64()).ceil() as usize;
    let workload = target.prepare(settings.mix, rates.map(count).iter().sum())?;
    let (mut payments, mut steps, mut rows) = (workload.payments(), Vec::new(), Vec::new());
    for rate in rates {
        let (load, before) = (settings.open_loop(target, rate)?, target.settled_cpu()?);
        let recording = load.run(payments.take(count(rate)))?;
        let cpu = target.settled_cpu()?.saturating_sub(before);
        let tally = recording.check(target.trust())?;
        rows.push(json!({
            "offered_per_s": rate as u64,
            "acked_per_s": tally.acked_per_second(),
            "p50_ms": tally.latency_ms(0.5),
            "p99_ms": tally.latency_ms(0.99),
            "p999_ms": tally.latency_ms(0.999),
            "max_ms": tally.latency_ms(1.0),
            "node_cpu_us_per_tx": micros_each(cpu, tally.acked()),
        }));
        recordings.push(recording);
        steps.push((rate, tally));
    }

    let mut report = Report::on(target)?;
    report.add("kind", "kind", settings.mix.to_string());
    let audit = target.audit(&recordings.iter().collect::<Vec<_>>())?;
    report.add_outcomes(steps.iter().map(|(_, tally)| tally).chain([&peak]), &audit);
    report.add("peak_per_s", "peak, acked per second", peak.acked_per_second());
    report.add("steps", "Latency against load", Value::Array(rows));
    if let Some(path) = &settings.plot {
        plot::against_load(path, &format!("Latency against load, {}", settings.mix), &steps)?;
    }
    Ok(report)
}
