//! Coopmint's backbone: stake-weighted finality, a mint that moves, and the agents.
//!
//! ```text
//!  mesh       one link to each other super peer: votes, heartbeats, evidence
//!  voter      runs the state machine of `coopmint-finality` on this node's links, disk and clock
//!  calls      one question and its answer, between any two nodes
//!  agents     the work of an agent's host: probes, audits, dividends, releases and reports
//!  joining    finding peers, choosing upstreams, loading a seed
//! ```
//!
//! The ledger itself travels over the relay crate's links. This crate is a part of the
//! `coopmint` program, not an interface of its own.

pub mod agents;
#[doc(hidden)]
pub mod calls;
mod evidence;
mod joining;
#[doc(hidden)]
pub mod mesh;
mod routes;
mod voter;
mod wiring;

pub use coopmint_engine::agents::{Signed, Statement};
pub use joining::anchor::Anchor;
pub use joining::{Contact, seed};
pub use wiring::{Settings, Station};
