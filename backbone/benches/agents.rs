//! A cycle and a dividend for 10,000 nodes and 100 super peers.
//!
//! Each figure is the host's working out of the deeds and one node's check of them, together.

#[path = "../tests/society/town.rs"]
mod town;

use criterion::{BatchSize, Criterion};
use town::Town;

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let mut town = Town::new(10_000, 100, 0);
    town.turn_cycle();
    town.probe(&[]);
    town.pass_day(100 + 144);
    let mut measure = |name, work: fn(&mut Town)| {
        criterion.bench_function(name, |bencher| {
            bencher.iter_batched_ref(|| town.clone(), work, BatchSize::PerIteration)
        });
    };
    measure("cycle", Town::turn_cycle);
    measure("dividend", |town| town.declare_dividend().expect("a day's coinbases have matured"));
    criterion.final_summary();
}
