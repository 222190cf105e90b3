//! An honest client beside each of the worst senders, and then beside all of them at once.
//!
//! Each has a new node, with default limits on unpaid work and Bitcoin's block size. The honest
//! client connects once the others are under way, from an address of its own.

mod flood;
mod senders;

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use coopmint_devnet::{Load, Pace};
use serde_json::{Value, json};

use super::figures::mebibytes;
use super::settings::Settings;
use super::site::Site;
use crate::Report;
use crate::usage::{allow_open_files, most_memory};
use senders::{CONNECTIONS, SENDERS, Sender, Stage};

const HONEST_PER_SECOND: f64 = 200.0;
const HEAD_START: Duration = Duration::from_millis(500);

/// The bound that the manual states for the disk, at the default limits.
const ENTRY_LEN: f64 = 400.0;
const ENTRIES_PER_SECOND: f64 = 500.0;
const ENTRIES_AT_ONCE: f64 = 5256.0;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    allow_open_files(4 * CONNECTIONS as u64)?;
    let alone = SENDERS.iter().map(|sender| (sender.name, std::slice::from_ref(sender)));
    let rounds =
        [("nobody", &[][..])].into_iter().chain(alone).chain([("all at once", &SENDERS[..])]);
    let wanted = |name: &str| settings.sender.as_ref().is_none_or(|part| name.contains(part));
    let (connections, mut report, mut rows) = (CONNECTIONS.to_string(), Report::default(), vec![]);
    let flags = ["--max-block-weight", "4000000", "--max-connections", &connections];
    for (name, senders) in rounds.filter(|(name, _)| wanted(name)) {
        let site = Site::start(settings, &[&flags[..], &["--p2p-listen", "127.0.0.1:0"]].concat())?;
        let row = site.run(|site| {
            if rows.is_empty() {
                report = Report::on(&site.target)?;
            }
            measure(settings, site, (name, senders), &mut report)
        });
        rows.push(row.with_context(|| format!("beside {name}"))?);
    }
    let most = |field| rows.iter().filter_map(|row| row[field].as_f64()).reduce(f64::max);
    let [p99, memory, disk] = ["p99_ms", "memory_mib", "disk_share"].map(most);
    report.add("senders", "the honest client beside each sender", rows);
    report.add("p99_ms", "worst honest p99, ms", p99.context("no sender has such a name")?);
    report.add("memory_mib", "most that memory grew, MiB", memory);
    report.add("disk_share", "most that the disk grew, as a share of its bound", disk);
    Ok(report)
}

fn measure(
    settings: &Settings,
    site: &Site<'_>,
    (name, senders): (&str, &[Sender]),
    report: &mut Report,
) -> Result<Value> {
    let (target, per_second) = (&site.target, settings.rate.unwrap_or(HONEST_PER_SECOND));
    let count = (per_second * settings.duration.as_secs_f64()).ceil() as usize;
    let workload = target.prepare(settings.mix, count)?;
    let mut stage = Stage::new(site, settings.duration + HEAD_START)?;
    let floods = senders.iter().map(|sender| (sender.prepare)(&mut stage));
    let floods: Vec<_> = floods.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    let honest = Load {
        node: target.listen(),
        connections: NonZeroUsize::MIN,
        pace: Pace::Open { per_second },
    };

    let (cpu, memory, first) = (target.settled_cpu()?, site.memory()?, target.status()?.log_size);
    let (disk_len, start) = (written_len(site.data_dir())?, Instant::now());
    let ((recording, sent_len), most) = most_memory(site.pid(), || {
        flood::during(floods, || {
            thread::sleep(HEAD_START);
            honest.run(workload.payments())
        })
    })?;
    let (busy, elapsed) = (Duration::from_micros(target.status()?.cpu_us) - cpu, start.elapsed());
    target.settled_cpu()?;
    let (grown_len, status) =
        (written_len(site.data_dir())?.saturating_sub(disk_len), target.status()?);
    let entries = ENTRIES_AT_ONCE + ENTRIES_PER_SECOND * start.elapsed().as_secs_f64();
    let (paid, paid_len) = target.paid_since(first)?;
    let bound_len = paid_len as f64 + ENTRY_LEN * (entries + 2.0 * paid as f64);

    let (tally, lost) = (recording.check(target.trust())?, target.audit(&[&recording])?.lost);
    if let Err(rejections) = tally.require_all_acked() {
        report.fault(format_args!("beside {name}, {rejections}"));
    }
    if lost > 0 {
        report.fault(format_args!("beside {name}, {lost} acked payments are not in their blocks"));
    }
    Ok(json!({
        "acked": tally.acked(),
        "p99_ms": tally.latency_ms(0.99),
        "memory_mib": mebibytes(most.saturating_sub(memory.anonymous)),
        "disk_mib": mebibytes(grown_len),
        "disk_share": grown_len as f64 / bound_len,
        "cores_used": busy.div_duration_f64(elapsed),
        "sent_mib": mebibytes(sent_len),
        "unpaid": status.log_size.0 - first.0 - paid,
        "sender": name,
    }))
}

/// The bytes in a folder's files, less the zeros at their ends, which are room made in advance.
fn written_len(path: &Path) -> Result<u64> {
    if path.is_dir() {
        return fs::read_dir(path)?.map(|entry| written_len(&entry?.path())).sum();
    }
    let bytes = fs::read(path).unwrap_or_default();
    Ok(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1))
}
