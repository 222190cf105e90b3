//! A token bucket that can run into debt, with a second store for what has been earned.

use std::time::Duration;

use tokio::time::Instant;

/// How fast a bucket fills, and how much it holds.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub(super) per_second: f64,
    pub(super) burst: f64,
}

/// Where an amount was taken from.
#[derive(Clone, Copy, Default)]
pub(super) struct Drawn {
    pub(super) earned: f64,
    pub(super) free: f64,
}

pub(super) struct Bucket {
    pub(super) rate: Rate,
    /// What time has given, as of `at`. It is negative in debt.
    free: f64,
    at: Instant,
    /// What fees have earned. It is spent first.
    pub(super) earned: f64,
}

impl Bucket {
    pub(super) fn full(rate: Rate) -> Bucket {
        Bucket { rate, free: rate.burst, at: Instant::now(), earned: 0.0 }
    }

    /// What time has given by now.
    pub(super) fn free(&mut self) -> f64 {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.at, now);
        self.add(self.rate.per_second * elapsed.as_secs_f64());
        self.free
    }

    /// Adds to what time has given, or with a negative amount takes from it.
    pub(super) fn add(&mut self, amount: f64) {
        self.free = self.rate.burst.min(self.free + amount);
    }

    /// How `amount` would be taken.
    pub(super) fn split(&self, amount: f64) -> Drawn {
        let earned = amount.min(self.earned);
        Drawn { earned, free: amount - earned }
    }

    pub(super) fn draw(&mut self, drawn: Drawn) {
        self.free = self.free() - drawn.free;
        self.earned -= drawn.earned;
    }

    /// How long until time has given `amount`. More than the burst needs only a full bucket.
    pub(super) fn wait_for(&mut self, amount: f64) -> Duration {
        let lacking = amount.min(self.rate.burst) - self.free();
        Duration::from_secs_f64(lacking.max(0.0) / self.rate.per_second)
    }
}
