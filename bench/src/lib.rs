//! Coopmint's load generator and benchmarks, with the processes and the wallet that they need.
//!
//! A [`Scenario`] is one whole benchmark. Its parts also serve the demo and the
//! whole-process tests. `docs/performance.md` gives the method.
//!
//! ```no_run
//! use coopmint_bench::{Load, Mix, NodeProcess, Pace, Scratch, Target};
//!
//! # fn main() -> anyhow::Result<()> {
//! let scratch = Scratch::new(None)?;
//! let node = NodeProcess::spawn("coopmint", scratch.path(), &[])?;
//! let target = Target::of(&node)?;
//! let workload = target.prepare(Mix::P2wpkh, 5000)?;
//!
//! let pace = Pace::Open { per_second: 1000.0 };
//! let load = Load { node: node.listen(), connections: 2.try_into()?, pace };
//! let recording = load.run(workload.payments())?;
//!
//! println!("p99: {} ms", recording.check(target.trust())?.latency_ms(0.99));
//! assert_eq!(target.audit(&[&recording])?.lost, 0);
//! # Ok(())
//! # }
//! ```

mod baseline;
mod block;
mod delay;
mod load;
mod plot;
mod process;
mod progress;
mod report;
mod scenario;
mod shape;
mod target;
mod wallet;
mod workload;

pub use block::CheckedBlock;
pub use delay::Delay;
pub use load::{Load, Pace, Recording, Tally};
pub use process::{Bitcoind, Devnet, Host, Layout, Memory, NodeProcess, Scratch};
pub use report::{Report, grouped};
pub use scenario::{Scenario, Settings};
pub use shape::{Shape, Specimen};
pub use target::{Audit, Target};
pub use wallet::{Coin, Key, Kind, Wallet, sign, spend};
pub use workload::{Funding, Mix, Payments, Workload};
