//! A node that is offered more than it can take.
//!
//! A closed loop finds the peak rate. Then as many payments again are offered
//! at three times that rate, with no window, while a light client pays on a
//! connection of its own. Last, thousands of connections are held open at once.

use std::num::NonZeroUsize;

use anyhow::{Context, Result};
use coopmint_devnet::{Load, Pace, Recording, crowd};

use super::figures::mebibytes;
use super::settings::Settings;
use super::site::Site;
use crate::Report;
use crate::usage::{allow_open_files, most_memory};

const OVERLOAD_FACTOR: f64 = 3.0;
const FLOOD_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
const LIGHT_PER_SECOND: f64 = 50.0;
/// The light client has payments for a flood that is answered as slowly as this.
const SLOWEST_PER_SECOND: f64 = 1000.0;
/// Descriptors for everything but the crowd.
const SPARE_FILES: usize = 256;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    let limit = settings.open_connections + SPARE_FILES;
    allow_open_files(limit as u64)?;
    let site = Site::start(settings, &["--max-connections", &limit.to_string()])?;
    site.run(|site| measure(settings, site))
}

fn measure(settings: &Settings, site: &Site<'_>) -> Result<Report> {
    let (target, count, crowd_len) = (&site.target, settings.count, settings.open_connections);
    let light_count = ((count as f64 / SLOWEST_PER_SECOND + 10.0) * LIGHT_PER_SECOND) as usize;
    let workload = target.prepare(settings.mix, 2 * count + light_count + crowd_len)?;
    let mut payments = workload.payments();

    target.settled_cpu()?;
    let (load, at_rest) = (settings.closed_loop(target)?, site.memory()?.anonymous);
    let (peak_run, at_peak) = most_memory(site.pid(), || load.run(payments.take(count)))?;
    let peak = peak_run.check(target.trust())?;
    peak.require_all_acked()?;

    let (node, per_second) = (target.listen(), OVERLOAD_FACTOR * peak.acked_per_second());
    let connections = settings.connections.unwrap_or(FLOOD_CONNECTIONS);
    let flood = Load { node, connections, pace: Pace::Open { per_second } };
    let pace = Pace::Open { per_second: LIGHT_PER_SECOND };
    let light = Load { node, connections: NonZeroUsize::MIN, pace };
    target.settled_cpu()?;
    let ((light_run, flood_run), flooded) = most_memory(site.pid(), || {
        light.run_during(payments.take(light_count), || flood.run(payments.take(count)))
    })
    .context("the flood")?;
    let (crowd_run, crowded) = crowd(node, payments, || site.memory())?;

    let check = |run: &Recording<'_>| run.check(target.trust());
    let (flood, light, crowd) = (check(&flood_run)?, check(&light_run)?, check(&crowd_run)?);
    let audit = target.audit(&[&peak_run, &flood_run, &light_run, &crowd_run])?;
    let kept = flood.acked_per_second() / peak.acked_per_second();

    let mut report = Report::on(target)?;
    report.add("kind", "kind", settings.mix.to_string());
    report.add_outcomes([&peak, &flood, &light, &crowd], &audit);
    report.add("peak_per_s", "peak, acked per second", peak.acked_per_second());
    report.add("offered_per_s", "overloaded, offered per second", per_second);
    report.add("kept_per_s", "overloaded, acked per second", flood.acked_per_second());
    report.add("kept_share", "share of the peak kept", kept);
    report.add("light_acked", "light client's acks", light.acked());
    report.add("light_p50_ms", "light client's p50, ms", light.latency_ms(0.5));
    report.add("light_max_ms", "light client's slowest, ms", light.latency_ms(1.0));
    report.add("rest_anon_mib", "anonymous memory at rest, MiB", mebibytes(at_rest));
    report.add("peak_anon_mib", "most at the peak rate, MiB", mebibytes(at_peak));
    report.add("overload_anon_mib", "most when overloaded, MiB", mebibytes(flooded));
    report.add("open_connections", "open connections, each acked", crowd.acked());
    report.add("open_anon_mib", "memory with those open, MiB", mebibytes(crowded.anonymous));
    Ok(report)
}
