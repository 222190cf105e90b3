//! One huge block, sealed by the clock while payments keep coming.
//!
//! A rehearsal at a tenth of the size gives the CPU per payment to compare with,
//! and predicts how long the block takes to fill. Slots are multiples of the
//! block interval since 1970, so the interval is set to the very time at which
//! the seal is wanted: the next slot is then that time, and no run waits longer.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use coopmint_devnet::{Load, Payments, Recording, Target, progress};
use coopmint_protocol::Height;
use serde_json::json;

use super::figures::{mebibytes, micros_each, millis};
use super::settings::Settings;
use super::site::Site;
use crate::Report;

const REHEARSAL_DIVISOR: u32 = 10;
/// Unless a rate is given, the steady load is this share of the rehearsal's peak.
const STEADY_SHARE: f64 = 0.25;
/// The steady load starts this long before the slot, and ends as long after the seal.
const SEAL_MARGIN: Duration = Duration::from_secs(2);
const MAX_SEAL_DELAY: Duration = Duration::from_secs(10);
const SNAPSHOT_MARGIN: Duration = Duration::from_millis(250);
/// The steady load has payments for a snapshot that is written as slowly as this.
const SLOWEST_COINS_PER_SECOND: f64 = 500_000.0;
/// For the node to stop, to go quiet twice and to drain its window, whatever the size.
const FIXED_ALLOWANCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// What a run of a tenth the size took.
struct Rehearsal {
    acked_per_second: f64,
    cpu_us_per_payment: f64,
    /// The restart and the load together.
    elapsed: Duration,
}

pub(super) fn run(settings: &Settings) -> Result<Report> {
    let rehearsal = Site::start(settings, &[])?.run(|site| rehearse(settings, site));
    let rehearsal = rehearsal.context("the run of a tenth the size")?;
    Site::start(settings, &[])?.run(|site| measure(settings, site, &rehearsal))
}

fn rehearse(settings: &Settings, site: &mut Site<'_>) -> Result<Rehearsal> {
    let count = settings.count.div_ceil(REHEARSAL_DIVISOR as usize);
    let workload = site.target.prepare(settings.mix, count)?;
    site.snapshot()?;
    let restart = site.restart(&[])?;
    let (recording, cpu) = fill(settings, &site.target, workload.payments(), None)?;
    let tally = recording.check(site.target.trust())?;
    tally.require_all_acked()?;
    Ok(Rehearsal {
        acked_per_second: tally.acked_per_second(),
        cpu_us_per_payment: micros_each(cpu, tally.acked()),
        elapsed: restart + Duration::from_secs_f64(count as f64 / tally.acked_per_second()),
    })
}

fn measure(settings: &Settings, site: &mut Site<'_>, rehearsal: &Rehearsal) -> Result<Report> {
    let rate = settings.rate.unwrap_or((STEADY_SHARE * rehearsal.acked_per_second).ceil());
    let across_seal = (rate * (2 * SEAL_MARGIN + MAX_SEAL_DELAY).as_secs_f64()) as usize;
    let snapshot_seconds = 5.0 + 2.0 * settings.count as f64 / SLOWEST_COINS_PER_SECOND;
    let count = settings.count + across_seal + (rate * snapshot_seconds) as usize;
    let workload = site.target.prepare(settings.mix, count)?;
    let mut payments = workload.payments();

    site.snapshot()?;
    let allowed = (rehearsal.elapsed * REHEARSAL_DIVISOR).mul_f64(settings.slack);
    let slot = schedule_seal(site, allowed + FIXED_ALLOWANCE + SEAL_MARGIN)?;
    let (target, steady_from) = (&site.target, slot - SEAL_MARGIN);
    let height = target.status()?.height.plus(1);
    let (bulk, cpu) = fill(settings, target, payments.take(settings.count), Some(steady_from))?;
    let spare = until(steady_from);
    thread::sleep(spare);

    let steady = settings.open_loop(target, rate)?;
    let seal = steady.run_during(payments.take(across_seal), || watch_seal(target, height, slot));
    let (seal, seal_delay) = seal.context("the load across the seal")?;
    let (snapshot, written) = snapshot_under(&steady, site, payments)?;

    let loads = [bulk, seal, snapshot];
    FullScale { height, loads, rate, cpu, spare, seal_delay, written }
        .report(settings, target, rehearsal)
}

/// What the full-size run did.
struct FullScale<'a> {
    height: Height,
    /// The one that filled the block, the one across the seal, and the one across the snapshot.
    loads: [Recording<'a>; 3],
    /// The steady load's.
    rate: f64,
    /// The node's, while the block was filled.
    cpu: Duration,
    spare: Duration,
    seal_delay: Duration,
    /// The snapshot's bytes, and how long it took.
    written: (u64, Duration),
}

impl FullScale<'_> {
    fn report(
        &self,
        settings: &Settings,
        target: &Target,
        rehearsal: &Rehearsal,
    ) -> Result<Report> {
        let [bulk, seal, snapshot] = self.loads.each_ref().map(|load| load.check(target.trust()));
        let (bulk, seal, snapshot) = (bulk?, seal?, snapshot?);
        let audit = target.audit(&self.loads.each_ref())?;
        let block = audit.block(self.height).context("no receipt names the big block")?;
        let (cpu_us, tenth_us) =
            (micros_each(self.cpu, bulk.acked()), rehearsal.cpu_us_per_payment);

        let mut report = Report::on(target)?;
        report.add("kind", "kind", settings.mix.to_string());
        report.add_outcomes([&bulk, &seal, &snapshot], &audit);
        report.add("block_payments", "payments in the block", block.payments);
        report.add("acked_per_s", "filled at, per second", bulk.acked_per_second());
        report.add("spare_s", "filled with time to spare, s", self.spare.as_secs_f64());
        report.add("node_cpu_us_per_tx", "node CPU per payment, µs", cpu_us);
        report.add("tenth_cpu_us_per_tx", "at a tenth the size, µs", tenth_us);
        report.add("cpu_over_tenth", "full size over a tenth", cpu_us / tenth_us);
        report.add("steady_per_s", "steady load, per second", self.rate);
        report.add("seal_delay_ms", "from slot to seal, ms", millis(self.seal_delay));
        report.add("seal_p99_ms", "ack p99 across the seal, ms", seal.latency_ms(0.99));
        report.add("seal_max_ms", "slowest across the seal, ms", seal.latency_ms(1.0));
        report.add("snapshot_mib", "snapshot, MiB", mebibytes(self.written.0));
        report.add("snapshot_s", "snapshot written in, s", self.written.1.as_secs_f64());
        report.add("snapshot_p99_ms", "ack p99 across the snapshot, ms", snapshot.latency_ms(0.99));
        report.add("snapshot_max_ms", "slowest across the snapshot, ms", snapshot.latency_ms(1.0));
        report.add("merkle_root", "Merkle root, recomputed", block.header.merkle_root.to_string());
        if self.loads[0].sent() < settings.count || self.spare.is_zero() {
            report.fault("the slot came before the block was full; raise --slack");
        }
        Ok(report)
    }
}

/// Restarts the node so that its next slot is the first whole second after `delay`.
fn schedule_seal(site: &mut Site<'_>, delay: Duration) -> Result<SystemTime> {
    let seconds = (SystemTime::now() + delay).duration_since(UNIX_EPOCH)?.as_secs() + 1;
    site.restart(&["--block-interval", &format!("{seconds}s")])?;
    Ok(UNIX_EPOCH + Duration::from_secs(seconds))
}

/// Sends at the peak rate, until `deadline` at the latest. Also gives the node's CPU time.
fn fill<'a>(
    settings: &Settings,
    target: &Target,
    payments: Payments<'a>,
    deadline: Option<SystemTime>,
) -> Result<(Recording<'a>, Duration)> {
    let (load, before) = (settings.closed_loop(target)?, target.settled_cpu()?);
    let (stop, (filling, done)) = (&AtomicBool::new(false), mpsc::channel::<()>());
    let recording = thread::scope(|scope| {
        scope.spawn(move || {
            // Either the time is up or the load is over.
            let _ = done.recv_timeout(deadline.map_or(Duration::MAX, until));
            stop.store(true, Ordering::Relaxed);
        });
        let _filling = filling;
        load.run_until(payments, stop, progress::bar("filling", payments.len()))
    })?;
    Ok((recording, target.settled_cpu()?.saturating_sub(before)))
}

/// The time from `slot` until a client sees block `height`.
fn watch_seal(target: &Target, height: Height, slot: SystemTime) -> Result<Duration> {
    let is_sealed = || {
        let tip: Height = serde_json::from_value(target.http().call("getblockcount", json!([]))?)?;
        anyhow::Ok(tip >= height)
    };
    ensure!(until(slot).is_zero() || !is_sealed()?, "block {height} was sealed before its slot");
    thread::sleep(until(slot));
    let deadline = Instant::now() + MAX_SEAL_DELAY;
    while !is_sealed()? {
        ensure!(Instant::now() < deadline, "block {height} is {MAX_SEAL_DELAY:?} late");
        thread::sleep(POLL_INTERVAL);
    }
    let delay = slot.elapsed().context("the system clock stepped back")?;
    thread::sleep(SEAL_MARGIN);
    Ok(delay)
}

fn snapshot_under<'a>(
    load: &Load,
    site: &Site<'_>,
    payments: Payments<'a>,
) -> Result<(Recording<'a>, (u64, Duration))> {
    let snapshot = || {
        thread::sleep(SNAPSHOT_MARGIN);
        site.snapshot().inspect(|_| thread::sleep(SNAPSHOT_MARGIN))
    };
    load.run_during(payments, snapshot).context("the load across the snapshot")
}

fn until(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::now()).unwrap_or_default()
}
