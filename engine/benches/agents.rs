//! A cycle and a dividend for 10,000 nodes and 100 super peers.
//!
//! Each figure is the host's working out of the deeds and one node's check of them, together.

#[path = "../tests/agent_rules/harness.rs"]
mod harness;

use criterion::{BatchSize, Criterion};
use harness::Harness;

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let mut harness = Harness::new(10_000, 100, 0);
    harness.turn_cycle();
    harness.probe(&[]);
    harness.pass_day(100 + 144);
    let mut measure = |name, work: fn(&mut Harness)| {
        criterion.bench_function(name, |bencher| {
            bencher.iter_batched_ref(|| harness.clone(), work, BatchSize::PerIteration)
        });
    };
    measure("cycle", Harness::turn_cycle);
    measure("dividend", |harness| {
        harness.declare_dividend().expect("a day's coinbases have matured")
    });
    criterion.final_summary();
}
