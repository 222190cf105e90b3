//! How long payments wait for their answers, in buckets.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use coopmint_protocol::Level;
use serde::{Deserialize, Serialize};

use super::stripes::{BOUNDS_US, BUCKETS, Cells, Stripe, ours, total};

fn cells(stripe: &Stripe, level: Level) -> &Cells {
    match level {
        Level::Accepted => &stripe.to_accepted,
        Level::Final => &stripe.to_final,
    }
}

fn bucket(time_us: u64) -> usize {
    BOUNDS_US.partition_point(|&bound| bound < time_us)
}

/// Times a batch, whose payments all wait equally long.
#[derive(Clone, Copy)]
pub(crate) struct Stopwatch {
    start: Instant,
    payments: u64,
}

impl Stopwatch {
    /// Counts `payments` as submitted at `start`.
    pub(crate) fn since(start: Instant, payments: usize) -> Stopwatch {
        ours().submitted.fetch_add(payments as u64, Relaxed);
        Stopwatch { start, payments: payments as u64 }
    }

    pub(crate) fn reached(self, level: Level) {
        let (cells, time_us) = (cells(ours(), level), self.start.elapsed().as_micros() as u64);
        cells.counts[bucket(time_us)].fetch_add(self.payments, Relaxed);
        cells.sum_us.fetch_add(time_us.saturating_mul(self.payments), Relaxed);
    }
}

/// Response times, estimated from their buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quantiles {
    /// The median.
    pub p50_us: u64,
    /// All but one in a hundred were quicker.
    pub p99_us: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Histogram {
    counts: [u64; BUCKETS],
    sum_us: u64,
}

impl Histogram {
    /// All waits for `level` since the start.
    pub(crate) fn read(level: Level) -> Histogram {
        Histogram {
            counts: std::array::from_fn(|at| total(|it| &cells(it, level).counts[at])),
            sum_us: total(|it| &cells(it, level).sum_us),
        }
    }

    pub(super) fn since(&self, earlier: &Histogram) -> Histogram {
        Histogram {
            counts: std::array::from_fn(|at| self.counts[at] - earlier.counts[at]),
            sum_us: self.sum_us.wrapping_sub(earlier.sum_us),
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn sum_seconds(&self) -> f64 {
        self.sum_us as f64 / 1e6
    }

    /// Each bucket's bound in seconds, and its own count. The last bound is `f64::MAX`.
    pub(crate) fn buckets(&self) -> Vec<(f64, u64)> {
        let bounds = BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6).chain([f64::MAX]);
        bounds.zip(self.counts).collect()
    }

    pub(super) fn quantiles(&self) -> Option<Quantiles> {
        Some(Quantiles { p50_us: self.quantile_us(0.5)?, p99_us: self.quantile_us(0.99)? })
    }

    /// Takes a bucket's waits to be spread evenly, as Prometheus does.
    fn quantile_us(&self, share: f64) -> Option<u64> {
        let (mut rank, mut lower) = (share * self.count() as f64, 0);
        for (at, &count) in self.counts.iter().enumerate() {
            let upper = BOUNDS_US.get(at).copied().unwrap_or(lower);
            if count > 0 && rank <= count as f64 {
                return Some(lower + ((upper - lower) as f64 * rank / count as f64) as u64);
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(times_us: impl IntoIterator<Item = u64>) -> Histogram {
        let mut histogram = Histogram::default();
        times_us.into_iter().for_each(|time| histogram.counts[bucket(time)] += 1);
        histogram
    }

    #[test]
    fn quantiles_of_an_even_spread_are_the_true_ones() {
        let Quantiles { p50_us, p99_us } = of(1..=100_000).quantiles().unwrap();
        assert!(p50_us.abs_diff(50_000) <= 1 && p99_us.abs_diff(99_000) <= 1, "{p50_us} {p99_us}");
    }

    #[test]
    fn no_wait_gives_no_quantile_and_an_endless_one_gives_the_last_bound() {
        assert_eq!(of([]).quantiles(), None);
        assert_eq!(of([u64::MAX]).quantiles().unwrap().p50_us, 30_000_000);
    }
}
