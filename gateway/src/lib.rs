//! Bitcoin Core's interfaces to a Coopmint node: JSON-RPC and the peer-to-peer protocol.
//!
//! Both translate for a [`Node`](coopmint_relay::Node): payments join its admission queues, and
//! all work is charged to its budgets. `docs/bitcoin.md` gives every difference from Core.
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

mod p2p;
mod rpc;

pub use p2p::P2pServer;
pub use rpc::rpc_routes;
pub use rpc::script::with_checksum;
