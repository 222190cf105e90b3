//! The mint changing hosts again and again, while a client pays through a relay at a fixed rate.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use coopmint_devnet::{Devnet, Host, Recording, Tally};
use serde_json::{Value, json};

use super::cluster::Cluster;
use super::figures::millis;
use super::settings::Settings;
use crate::Report;

/// Payments a second, unless a rate is given.
const RATE: f64 = 1000.0;
/// How long the load runs undisturbed before the first change, and after each.
const CALM: Duration = Duration::from_secs(1);
const MAX_OUTAGE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(50);

/// The mint is killed. It is started again only once another has taken its place.
pub(super) fn failover(settings: &Settings) -> Result<Report> {
    ensure!(settings.super_peers >= 4, "it takes four super peers to do without one");
    let kill = |devnet: &mut Devnet, mint: usize| {
        let killed = Instant::now();
        devnet.hosts_mut()[mint].kill();
        let is_mint = |host: &Host| host.status().is_ok_and(|status| status["role"] == "mint");
        while !devnet.hosts().iter().any(is_mint) {
            ensure!(killed.elapsed() < MAX_OUTAGE, "no super peer has taken the mint over");
            thread::sleep(POLL);
        }
        thread::sleep(CALM);
        devnet.start()
    };
    run(settings, kill, |report, recording, _, deaths| {
        let outage = |&death| recording.final_again(death).context("nothing was final again");
        let mut outages: Vec<_> = deaths.iter().map(outage).collect::<Result<_>>()?;
        let rows = outages.iter().map(|&outage| json!({ "final_again_ms": millis(outage) }));
        report.add(
            "deaths",
            "From each death until a new payment is final",
            Value::from_iter(rows),
        );
        outages.sort();
        report.add("final_again_max_ms", "the longest, ms", outages.pop().map(millis));
        Ok(())
    })
}

/// The mint's operator asks it to hand over.
pub(super) fn planned(settings: &Settings) -> Result<Report> {
    ensure!(settings.super_peers >= 2, "the mint needs another super peer to move to");
    let hand_over = |devnet: &mut Devnet, mint: usize| {
        devnet.hosts()[mint].process()?.http().call("handover", json!([]))?;
        ensure!(devnet.settle()? != mint, "the mint has not moved");
        Ok(())
    };
    run(settings, hand_over, |report, recording, tally, _| {
        report.add(
            "longest_pause_ms",
            "longest pause in acks, ms",
            millis(recording.longest_pause()),
        );
        report.require_unbroken(tally);
        Ok(())
    })
}

/// `change` takes the mint from the host that has it. `conclude` is told when each change began.
fn run(
    settings: &Settings,
    change: impl Fn(&mut Devnet, usize) -> Result<()>,
    conclude: impl FnOnce(&mut Report, &Recording<'_>, &Tally, &[Instant]) -> Result<()>,
) -> Result<Report> {
    Cluster::plan(settings, 1)?.run(|cluster| {
        cluster.devnet.start()?;
        let workload = cluster.mint()?.prepare(settings.mix, settings.count)?;
        let (relay, rate) = (cluster.target(settings.super_peers)?, settings.rate.unwrap_or(RATE));
        let load = settings.open_loop(&relay, rate)?;
        cluster.settled_cpu()?;
        let (recording, starts) = load.run_during(workload.payments(), || {
            let mut starts = Vec::new();
            thread::sleep(CALM);
            for _ in 0..settings.moves {
                let mint = cluster.devnet.settle()?;
                starts.push(Instant::now());
                change(&mut cluster.devnet, mint)?;
                thread::sleep(CALM);
            }
            Ok(starts)
        })?;
        let tally = recording.check(relay.trust())?;

        let mut report = Report::on(&relay)?;
        report.add("super_peers", "super peers", settings.super_peers);
        report.add("offered_per_s", "offered per second", rate);
        report.add("moves", "changes of mint", starts.len());
        report.add_outcomes([&tally], &cluster.audit(settings.super_peers, &recording)?);
        report.add_latencies(&tally);
        conclude(&mut report, &recording, &tally, &starts).map(|()| report)
    })
}
