//! A Coopmint node's own sockets: the native protocol, links between nodes, and the HTTP API.
//!
//! All of them serve one [`Node`], and every payment, however it arrives, goes
//! through the same admission queues to the engine. No threads are started here: each
//! [`Core`] is one thread's job, and the rest are tasks for a shared runtime.
//!
//! Servers in other crates take connections from a [`listener`], keep within a [`budget`], stream
//! long answers as a [`body`], and hand payments to [`Node::submit`].
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

mod activity;
mod admission;
mod backbone;
pub mod body;
pub mod budget;
pub mod clock;
mod collateral;
mod http;
mod jobs;
mod limits;
#[doc(hidden)]
pub mod link;
pub mod listener;
pub mod meters;
mod native;
mod node;
mod pending;
mod queue;
mod readers;
mod slots;
mod submissions;
mod tier;
mod window;

pub use activity::{Action, Activity, ProvenRecord, Record, Stamp, activity_id};
pub use backbone::{Backbone, FollowerRefusal};
pub use budget::holder;
pub use http::auxpow::{BadChainId, NotCommitted, aux_chain, describe_proof};
pub use http::{Failure, HttpServer};
pub use limits::Limits;
pub use listener::ListenError;
pub use native::{Core, Transport};
pub use node::{Node, Role};
pub use slots::{Slot, Slots, WhenFull};
pub use submissions::{Submissions, verdicts};
pub use tier::{Forwarding, Relay, Upstream, keep_links};
