//! Every socket of a Coopmint node: native protocol, links, Bitcoin P2P, JSON-RPC and HTTP API.
//!
//! All of them serve one [`Node`], and every payment, however it arrives, goes
//! through the same admission queues to the engine. No threads are started here: each
//! [`Core`] is one thread's job, and the rest are tasks for a shared runtime.
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

mod activity;
mod admission;
mod backbone;
mod budget;
pub mod clock;
mod collateral;
mod http;
mod jobs;
#[doc(hidden)]
pub mod link;
mod listener;
pub mod meters;
mod native;
mod node;
mod p2p;
mod pending;
mod queue;
mod rpc;
mod slots;
mod submissions;
mod tier;

pub use activity::{Action, Activity, ProvenRecord, Record, Stamp, activity_id};
pub use backbone::Backbone;
pub use budget::holder;
pub use http::{Failure, HttpServer};
pub use listener::{Limits, ListenError};
pub use native::{Core, Transport};
pub use node::{Node, Role};
pub use p2p::P2pServer;
pub use rpc::script::with_checksum;
pub use slots::{Slot, Slots, WhenFull};
pub use tier::{Relay, Upstream, keep_links};
