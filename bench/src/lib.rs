//! Coopmint's benchmarks. A [`Scenario`] is one of them, and `docs/performance.md` gives the method.

mod baseline;
mod delay;
mod plot;
mod report;
mod scenario;
mod shape;
mod usage;

pub use delay::Delay;
pub use report::Report;
pub use scenario::{Scenario, Settings};
pub use shape::{Shape, Specimen};
pub use usage::Memory;
