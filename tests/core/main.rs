//! Stock Bitcoin software on top of a node: `bitcoind`, `bitcoin-cli` and a BDK wallet.

mod bdk;
mod cli;
#[path = "../shared/core_programs.rs"]
mod core_programs;
mod envelopes;
mod limits;
mod peer;
mod peer_faults;
mod peer_messages;
mod reading;
mod sending;
mod site;
mod sync;
mod twins;
