//! Coopmint's load generator, with the processes and the wallet that it needs.

mod process;
mod progress;
mod wallet;
mod workload;

pub use process::{Bitcoind, NodeProcess, Scratch};
pub use wallet::{Coin, Key, Kind, Wallet, sign, spend};
pub use workload::{Funding, Mix, Payments, Workload};
