//! The relay tier: latency through it, and what following costs.

use anyhow::Result;
use coopmint_devnet::Load;

use super::figures::{micros_each, millis};
use super::settings::{DEFAULT_RATE, Settings};
use super::site::Site;
use crate::{Delay, Report};

/// Client, relay, relay, mint and back, each of the six hops delayed.
pub(super) fn latency(settings: &Settings) -> Result<Report> {
    Site::start(settings, &[])?.run(|site| {
        let (mint, hop) = (&site.target, settings.hop_delay);
        let workload = mint.prepare(settings.mix, settings.count)?;
        let to_mint = Delay::start(mint.listen(), hop)?;
        let (_inner_node, inner) = site.relay("inner", to_mint.address())?;
        let to_inner = Delay::start(inner.listen(), hop)?;
        let (_outer_node, outer) = site.relay("outer", to_inner.address())?;
        let to_outer = Delay::start(outer.listen(), hop)?;

        let rate = settings.rate.unwrap_or(DEFAULT_RATE);
        let load = Load { node: to_outer.address(), ..settings.open_loop(&outer, rate)? };
        let nodes = [mint, &inner, &outer];
        let before = nodes.map(|node| node.settled_cpu());
        let recording = load.run(workload.payments())?;
        let after = nodes.map(|node| node.settled_cpu());
        let tally = recording.check(mint.trust())?;
        mint.seal(&[&recording])?;
        outer.catch_up_with(mint)?;

        let mut report = Report::on(mint)?;
        report.add("offered_per_s", "offered per second", rate);
        report.add("wire_ms", "added by the six hops, ms", 6.0 * millis(hop));
        report.add_outcomes([&tally], &outer.audit(&[&recording])?);
        report.add_latencies(&tally);
        let names = [
            ("mint_cpu_us_per_tx", "mint CPU per payment, µs"),
            ("inner_cpu_us_per_tx", "inner relay CPU per payment, µs"),
            ("outer_cpu_us_per_tx", "outer relay CPU per payment, µs"),
        ];
        for (((key, label), before), after) in names.into_iter().zip(before).zip(after) {
            report.add(key, label, micros_each(after?.saturating_sub(before?), tally.acked()));
        }
        Ok(report)
    })
}

/// A mint under load and one relay that follows it live, both until the block is sealed.
pub(super) fn follower(settings: &Settings) -> Result<Report> {
    Site::start(settings, &[])?.run(|site| {
        let mint = &site.target;
        let workload = mint.prepare(settings.mix, settings.count)?;
        let (_node, follower) = site.relay("follower", mint.listen())?;
        let load = settings.any_loop(mint)?;
        let before = [mint.settled_cpu()?, follower.settled_cpu()?];
        let recording = load.run(workload.payments())?;
        mint.seal(&[&recording])?;
        follower.catch_up_with(mint)?;
        let after = [mint.settled_cpu()?, follower.settled_cpu()?];
        let tally = recording.check(mint.trust())?;
        let [mint_us, follower_us] =
            [0, 1].map(|node| micros_each(after[node].saturating_sub(before[node]), tally.acked()));

        let mut report = Report::on(mint)?;
        report.add_outcomes([&tally], &follower.audit(&[&recording])?);
        report.add("acked_per_s", "acked per second", tally.acked_per_second());
        report.add("mint_cpu_us_per_tx", "mint CPU per payment, µs", mint_us);
        report.add("follower_cpu_us_per_tx", "follower CPU per payment, µs", follower_us);
        report.add("follower_over_mint", "follower over mint", follower_us / mint_us);
        Ok(report)
    })
}
