//! Stock Bitcoin software on top of a node: `bitcoind`, `bitcoin-cli` and a BDK wallet.
//!
//! Core's programs are taken from the folder `COOPMINT_BITCOIND_DIR`, or else built
//! once by `scripts/build-bitcoind`.

mod bdk;
mod cli;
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
