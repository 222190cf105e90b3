//! Every socket of a Coopmint node: the native protocol, Bitcoin P2P, JSON-RPC and the HTTP API.
//!
//! All of them serve one [`Node`], and every payment, however it arrives, goes
//! through the same lanes to the engine. No threads are started here: each
//! [`Core`] is one thread's job, and the rest are tasks for a shared runtime.
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

mod door;
mod http;
mod lane;
mod native;
mod node;
mod p2p;
mod rpc;
mod submissions;

pub use door::{Limits, ListenError};
pub use http::HttpServer;
pub use native::{Core, Transport};
pub use node::Node;
pub use p2p::P2pServer;
