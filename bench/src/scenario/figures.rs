//! The figures that many benchmarks report, and their units.

use std::time::Duration;

use anyhow::Result;
use coopmint_devnet::{Audit, Tally, Target};

use crate::Report;

impl Report {
    /// A report that opens with what the node runs on.
    pub(super) fn on(target: &Target) -> Result<Report> {
        let (status, mut report) = (target.status()?, Report::default());
        report.add("sigverify", "signature back end", status.sigverify);
        report.add("transport", "transport", status.transport);
        report.add("cores", "cores", status.cores);
        Ok(report)
    }

    pub(super) fn add_latencies(&mut self, tally: &Tally) {
        self.add("acked_per_s", "acked per second", tally.acked_per_second());
        self.add("p50_ms", "ack p50, ms", tally.latency_ms(0.5));
        self.add("p99_ms", "ack p99, ms", tally.latency_ms(0.99));
        self.add("p999_ms", "ack p99.9, ms", tally.latency_ms(0.999));
        self.add("max_ms", "slowest ack, ms", tally.latency_ms(1.0));
        if let Some(finality) = tally.finality() {
            self.add("final_p50_ms", "final p50, ms", finality.latency_ms(0.5));
            self.add("final_p99_ms", "final p99, ms", finality.latency_ms(0.99));
            self.add("final_p999_ms", "final p99.9, ms", finality.latency_ms(0.999));
            self.add("final_max_ms", "slowest final, ms", finality.latency_ms(1.0));
            self.add("broken", "accepted receipts broken", finality.broken);
        }
    }

    /// Only a mint that fails may break an accepted receipt.
    pub(super) fn require_unbroken(&mut self, tally: &Tally) {
        if let Some(broken @ 1..) = tally.finality().map(|finality| finality.broken) {
            self.fault(format_args!("{broken} accepted receipts differ from their final ones"));
        }
    }

    /// Adds what became of the payments. Every one is valid, so any but an ack is a fault.
    pub(super) fn add_outcomes<'a>(
        &mut self,
        tallies: impl IntoIterator<Item = &'a Tally>,
        audit: &Audit,
    ) {
        let (mut acked, mut rejected) = (0, 0);
        for tally in tallies {
            (acked, rejected) = (acked + tally.acked(), rejected + tally.rejected());
            if let Err(rejections) = tally.require_all_acked() {
                self.fault(rejections);
            }
        }
        self.add("acked", "acked", acked);
        self.add("rejected", "rejected", rejected);
        self.add("lost", "lost", audit.lost);
        if audit.lost > 0 {
            self.fault(format_args!("{} acked payments are not in their blocks", audit.lost));
        }
    }
}

pub(super) fn micros_each(total: Duration, count: u64) -> f64 {
    total.as_secs_f64() * 1e6 / count.max(1) as f64
}

pub(super) fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

pub(super) fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
