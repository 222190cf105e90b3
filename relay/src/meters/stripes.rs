//! The counters behind the meters: a stripe for each thread, summed when they are read.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Threads beyond this many share stripes, which is still correct.
const STRIPES: usize = 32;

pub(super) const PURPOSES: usize = 6;
pub(super) const LISTENERS: usize = 3;

/// Each bucket's upper bound. One more bucket takes the rest.
pub(super) const BOUNDS_US: [u64; 24] = [
    250, 500, 1000, 2000, 3000, 5000, 7500, 10_000, 15_000, 20_000, 30_000, 50_000, 75_000,
    100_000, 150_000, 200_000, 300_000, 500_000, 750_000, 1_000_000, 2_000_000, 5_000_000,
    10_000_000, 30_000_000,
];

pub(super) const BUCKETS: usize = BOUNDS_US.len() + 1;

#[derive(Default)]
pub(super) struct Cells {
    pub(super) counts: [AtomicU64; BUCKETS],
    pub(super) sum_us: AtomicU64,
}

#[repr(align(128))]
#[derive(Default)]
pub(super) struct Stripe {
    pub(super) received: [AtomicU64; PURPOSES],
    pub(super) sent: [AtomicU64; PURPOSES],
    pub(super) opened: [AtomicU64; LISTENERS],
    pub(super) closed: [AtomicU64; LISTENERS],
    pub(super) turned_away: [AtomicU64; LISTENERS],
    pub(super) throttled: AtomicU64,
    pub(super) submitted: AtomicU64,
    pub(super) to_accepted: Cells,
    pub(super) to_final: Cells,
}

static ALL: std::sync::LazyLock<[Stripe; STRIPES]> = std::sync::LazyLock::new(Default::default);

pub(super) fn ours() -> &'static Stripe {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static OURS: &'static Stripe = &ALL[THREADS.fetch_add(1, Relaxed) % STRIPES]);
    OURS.with(|stripe| *stripe)
}

pub(super) fn total(cell: impl Fn(&Stripe) -> &AtomicU64) -> u64 {
    ALL.iter().map(|stripe| cell(stripe).load(Relaxed)).sum()
}
