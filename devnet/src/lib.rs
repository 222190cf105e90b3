//! Nodes as local processes, with a regtest wallet and a load generator to drive them.
//!
//! `coopmint devnet`, `coopmint demo`, the benchmarks and the whole-process tests are built on it.
//!
//! ```no_run
//! use coopmint_devnet::{Load, Mix, NodeProcess, Pace, Scratch, Target};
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

mod block;
mod load;
mod process;
pub mod progress;
mod target;
mod wallet;
mod workload;

pub use block::CheckedBlock;
pub use load::{Finality, Load, Pace, Recording, Tally, crowd, join};
pub use process::{Bitcoind, Devnet, Host, Layout, NodeProcess, Scratch};
pub use progress::grouped;
pub use target::{Audit, Status, Target};
pub use wallet::{Coin, Key, Kind, Wallet, sign, spend};
pub use workload::{Funding, Mix, Payments, Workload};
