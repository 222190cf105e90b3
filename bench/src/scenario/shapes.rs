//! How the cost of checking a transaction grows with its size, for each costly shape.
//!
//! The largest transaction that a mint accepts is timed beside one of a tenth of its size. It
//! runs the engine's own stages in this process, so that no fixed cost of a node hides the growth.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use coopmint_engine::stages;
use coopmint_sigverify::Verifier;
use serde_json::json;

use super::{Settings, millis};
use crate::{Report, Shape};

/// The quickest of several tries counts, since a neighbour can only add time.
const MIN_TRIES: usize = 3;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    let backend = settings.node_flags.iter().find_map(|flag| flag.strip_prefix("--sigverify="));
    let verifier = Verifier::new(backend.unwrap_or("auto").parse().map_err(anyhow::Error::msg)?)?;
    let patience = settings.duration / Shape::ALL.len() as u32;
    let (mut rows, mut steepest, mut costliest) = (Vec::new(), 0f64, Duration::ZERO);
    for shape in Shape::ALL {
        let most = shape.most();
        let samples = [most, most.div_ceil(10)].map(|count| shape.with(count));
        let samples = samples.map(|specimen| (specimen.sample(), specimen.coins()));
        let (start, mut tries, mut times) = (Instant::now(), 0, [Duration::MAX; 2]);
        while tries < MIN_TRIES || start.elapsed() < patience {
            for ((bytes, coins), time) in samples.iter().zip(&mut times) {
                let start = Instant::now();
                ensure!(stages::verify(&[(bytes, coins)], &verifier) == 1, "{} fail", shape.name);
                *time = start.elapsed().min(*time);
            }
            tries += 1;
        }
        // The smaller is seldom exactly a tenth.
        let sizes = most as f64 / most.div_ceil(10) as f64;
        let growth = times[0].div_duration_f64(times[1]) * 10.0 / sizes;
        let priced = stages::work(&samples[0].0, &samples[0].1).unwrap_or_default();
        rows.push(json!({
            "most": most,
            "bytes": samples[0].0.len(),
            "ms": millis(times[0]),
            "priced_ms": millis(priced),
            "over_tenth": growth,
            "of": shape.name,
        }));
        (steepest, costliest) = (steepest.max(growth), costliest.max(times[0]));
    }
    let mut report = Report::default();
    report.add("sigverify", "signature back end", verifier.name());
    report.add("shapes", "the largest of each shape that is accepted", rows);
    report.add("most_over_tenth", "most CPU for ten times the size, times", steepest);
    report.add("costliest_ms", "costliest transaction, ms", millis(costliest));
    Ok(report)
}
