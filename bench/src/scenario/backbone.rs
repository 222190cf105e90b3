//! A backbone at work: both latencies, near and far, and what a super peer's part costs.

use anyhow::{Result, ensure};
use coopmint_devnet::Load;

use super::cluster::Cluster;
use super::figures::{micros_each, millis};
use super::settings::Settings;
use super::site::Site;
use crate::{Delay, Report};

/// Payments a second over delayed hops, unless a rate is given.
const DISTANT_RATE: f64 = 2000.0;

/// Load at the mint, in a closed loop or at a fixed rate.
pub(super) fn payments(settings: &Settings) -> Result<Report> {
    measure(settings).map(|(report, _)| report)
}

/// Also returns the CPU per payment of the super peer that used most, be it the mint or not.
fn measure(settings: &Settings) -> Result<(Report, f64)> {
    Cluster::plan(settings, 0)?.run(|cluster| {
        cluster.devnet.start()?;
        let at = cluster.devnet.settle()?;
        let mint = cluster.target(at)?;
        let workload = mint.prepare(settings.mix, settings.count)?;
        let (load, before) = (settings.any_loop(&mint)?, cluster.settled_cpu()?);
        let recording = load.run(workload.payments())?;
        cluster.mint()?.seal(&[&recording])?;
        let after = cluster.settled_cpu()?;
        let tally = recording.check(mint.trust())?;
        let used = after.iter().zip(before).map(|(after, before)| after.saturating_sub(before));
        let mut each_us: Vec<_> = used.map(|cpu| micros_each(cpu, tally.acked())).collect();
        let mint_us = each_us.remove(at);

        let mut report = Report::on(&mint)?;
        report.add("super_peers", "super peers", settings.super_peers);
        report.add("kind", "kind", settings.mix.to_string());
        if let Some(rate) = settings.rate {
            report.add("offered_per_s", "offered per second", rate);
        }
        let witness = (at + 1) % settings.super_peers;
        report.add_outcomes([&tally], &cluster.audit(witness, &recording)?);
        report.add_latencies(&tally);
        report.require_unbroken(&tally);
        report.add("mint_cpu_us_per_tx", "mint CPU per payment, µs", mint_us);
        let peer_us = each_us.into_iter().reduce(f64::max);
        report.add("peer_cpu_us_per_tx", "most of another super peer, µs", peer_us);
        Ok((report, mint_us.max(peer_us.unwrap_or(0.0))))
    })
}

/// The same between two runs of a lone mint, so that a drift in the host's speed cancels out.
pub(super) fn cost(settings: &Settings) -> Result<Report> {
    let before = lone_mint_us(settings)?;
    let (mut report, dearest_us) = measure(settings)?;
    let lone_us = (before + lone_mint_us(settings)?) / 2.0;
    report.add("lone_cpu_us_per_tx", "a lone mint's CPU per payment, µs", lone_us);
    report.add("super_peer_over_lone", "dearest super peer over lone mint", dearest_us / lone_us);
    Ok(report)
}

fn lone_mint_us(settings: &Settings) -> Result<f64> {
    Site::start(settings, &[])?.run(|site| {
        let mint = &site.target;
        let workload = mint.prepare(settings.mix, settings.count)?;
        let (load, before) = (settings.any_loop(mint)?, mint.settled_cpu()?);
        let recording = load.run(workload.payments())?;
        mint.seal(&[&recording])?;
        let cpu = mint.settled_cpu()?.saturating_sub(before);
        let tally = recording.check(mint.trust())?;
        tally.require_all_acked().map(|()| micros_each(cpu, tally.acked()))
    })
}

/// Client, relay, super peer, mint and back, with every hop delayed, and those of the votes too.
pub(super) fn distant(settings: &Settings) -> Result<Report> {
    let (relay, hop) = (settings.super_peers, settings.hop_delay);
    ensure!(relay > 1, "this scenario needs a super peer besides the mint");
    Cluster::plan(settings, 1)?.run(|cluster| {
        let devnet = &mut cluster.devnet;
        let wires = devnet.hosts().iter().map(|host| Delay::start(host.listen, hop));
        let wires: Vec<_> = wires.collect::<Result<_, _>>()?;
        let far = devnet.hosts().iter().zip(&wires);
        let far: Vec<_> =
            far.map(|(host, wire)| format!("{}@{}", host.key, wire.address())).collect();
        devnet.set_bootstrap(wires[..relay].iter().map(Delay::address).collect())?;
        for (host, wire) in devnet.hosts_mut().iter_mut().zip(&wires) {
            host.flags.push(format!("--advertise={}", wire.address()));
            host.flags.extend(far[..relay].iter().map(|peer| format!("--peer={peer}")));
        }
        devnet.launch(0..relay)?;
        let workload = cluster.mint()?.prepare(settings.mix, settings.count)?;
        let at = cluster.devnet.settle()?;
        let upstream = format!("--upstream={}", far[(at + 1) % relay]);
        cluster.devnet.hosts_mut()[relay].flags.push(upstream);
        cluster.devnet.start()?;

        let (entrance, rate) = (cluster.target(relay)?, settings.rate.unwrap_or(DISTANT_RATE));
        let load = Load { node: wires[relay].address(), ..settings.open_loop(&entrance, rate)? };
        cluster.settled_cpu()?;
        let recording = load.run(workload.payments())?;
        let tally = recording.check(entrance.trust())?;

        let mut report = Report::on(&entrance)?;
        report.add("super_peers", "super peers", settings.super_peers);
        report.add("offered_per_s", "offered per second", rate);
        report.add("hop_ms", "added to each hop, ms", millis(hop));
        report.add_outcomes([&tally], &cluster.audit(relay, &recording)?);
        report.add_latencies(&tally);
        report.require_unbroken(&tally);
        if cluster.devnet.settle()? != at {
            report.fault("the mint has moved, so the payments have not all taken the longest way");
        }
        Ok(report)
    })
}
