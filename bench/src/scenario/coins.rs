//! Memory per coin, and the time to restart from a snapshot.
//!
//! Nothing is subtracted: the whole process's memory is charged to the coins.

use anyhow::{Result, ensure};

use super::figures::mebibytes;
use super::settings::Settings;
use super::site::Site;
use crate::Report;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    Site::start(settings, &[])?.run(|site| measure(settings, site))
}

fn measure(settings: &Settings, site: &mut Site<'_>) -> Result<Report> {
    let empty = site.memory()?;
    site.target.fund(settings.mix, settings.count)?;
    site.target.settled_cpu()?;
    let (full, before) = (site.memory()?, site.target.status()?);
    ensure!(before.coins >= settings.count as u64, "the node holds only {} coins", before.coins);

    let (snapshot_bytes, snapshot_time) = site.snapshot()?;
    let restart_time = site.restart(&[])?;
    site.target.settled_cpu()?;
    let (restarted, after) = (site.memory()?, site.target.status()?);
    let [held, holds] = [&before, &after].map(|status| (status.coins, status.height.0));
    ensure!(
        held == holds,
        "the restart changed the coins and the height from {held:?} to {holds:?}"
    );

    let per_coin = |bytes: u64| bytes as f64 / before.coins as f64;
    let mut report = Report::on(&site.target)?;
    report.add("kind", "kind", settings.mix.to_string());
    report.add("coins", "coins", before.coins);
    report.add("empty_anon_mib", "anonymous memory with no coins, MiB", mebibytes(empty.anonymous));
    report.add("anon_mib", "anonymous memory, MiB", mebibytes(full.anonymous));
    report.add("rss_mib", "resident with mapped files, MiB", mebibytes(full.resident));
    report.add("anon_bytes_per_coin", "anonymous bytes per coin", per_coin(full.anonymous));
    report.add("rss_bytes_per_coin", "resident bytes per coin", per_coin(full.resident));
    report.add("snapshot_mib", "snapshot, MiB", mebibytes(snapshot_bytes));
    report.add("snapshot_s", "snapshot written in, s", snapshot_time.as_secs_f64());
    report.add("restart_s", "ready after a restart in, s", restart_time.as_secs_f64());
    let label = "anonymous bytes per coin after it";
    report.add("restarted_anon_bytes_per_coin", label, per_coin(restarted.anonymous));
    Ok(report)
}
