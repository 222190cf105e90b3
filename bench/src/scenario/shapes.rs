//! How the cost of checking a transaction grows with its size, for each costly shape.
//!
//! The largest transaction that a mint accepts is timed beside one of a tenth of its size. It
//! runs the engine's own stages in this process, so that no fixed cost of a node hides the growth.

use std::time::Instant;

use anyhow::{Result, ensure};
use coopmint_engine::stages;
use coopmint_sigverify::Verifier;
use serde_json::json;

use super::figures::millis;
use super::settings::Settings;
use crate::{Report, Shape};

/// The large one and ten small ones take turns, so that a neighbour slows both alike.
const MIN_PAIRS: usize = 3;

pub(super) fn run(settings: &Settings) -> Result<Report> {
    let backend = settings.node_flags.iter().find_map(|flag| flag.strip_prefix("--sigverify="));
    let verifier = Verifier::new(backend.unwrap_or("auto").parse().map_err(anyhow::Error::msg)?)?;
    let patience = settings.duration / Shape::ALL.len() as u32;
    let (mut rows, mut steepest, mut costliest) = (Vec::new(), 0f64, 0f64);
    for shape in Shape::ALL {
        let most = shape.most();
        let samples = [most, most.div_ceil(10)].map(|count| shape.with(count));
        let samples = samples.map(|specimen| (specimen.sample(), specimen.coins()));
        let time = |(bytes, coins): &(Vec<u8>, Vec<_>), times: usize| {
            let start = Instant::now();
            let valid = (0..times).map(|_| stages::verify(&[(bytes, coins)], &verifier));
            ensure!(valid.sum::<usize>() == times, "{} fail", shape.name);
            Ok(start.elapsed())
        };
        let (start, mut pairs) = (Instant::now(), Vec::new());
        while pairs.len() < MIN_PAIRS || start.elapsed() < patience {
            pairs.push((time(&samples[0], 1)?, time(&samples[1], 10)?));
        }
        // The smaller is seldom exactly a tenth.
        let sizes = most as f64 / most.div_ceil(10) as f64;
        let growth =
            median(pairs.iter().map(|(one, ten)| one.div_duration_f64(*ten) * 100.0 / sizes));
        let ms = median(pairs.iter().map(|pair| millis(pair.0)));
        let priced = stages::work(&samples[0].0, &samples[0].1).unwrap_or_default();
        rows.push(json!({
            "most": most,
            "bytes": samples[0].0.len(),
            "ms": ms,
            "priced_ms": millis(priced),
            "over_tenth": growth,
            "of": shape.name,
        }));
        (steepest, costliest) = (steepest.max(growth), costliest.max(ms));
    }
    let mut report = Report::default();
    report.add("sigverify", "signature back end", verifier.name());
    report.add("shapes", "the largest of each shape that is accepted", rows);
    report.add("most_over_tenth", "most CPU for ten times the size, times", steepest);
    report.add("costliest_ms", "costliest transaction, ms", costliest);
    Ok(report)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
