//! Seeded randomness, and lines that show even when a test passes.

use std::io::Write;

use rand::SeedableRng;
use rand::rngs::StdRng;

pub(super) fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

/// Prints past the test harness, which would swallow the output of a test that passes.
pub(super) fn report(line: &str) {
    writeln!(std::io::stderr(), "{line}").unwrap();
}
