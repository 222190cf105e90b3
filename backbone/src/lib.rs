//! Coopmint's backbone: stake-weighted finality, a mint that moves, and the agents.
//!
//! ```text
//!  wiring     builds the parts below, and starts their tasks
//!  service    passes each question of the node's sockets to the part that answers it
//!  voter      runs the state machine of `coopmint-finality` on this node's links, disk and clock
//!  mesh       one link to each other super peer: votes, heartbeats, evidence
//!  agents     the work of an agent's host: probes, audits, dividends, releases and reports
//!  joining    finding peers, choosing upstreams, loading and serving seeds
//!  evidence   checking charges against a mint, and keeping those that hold
//!  liveness   which super peers are up
//!  replica    the ledger's rosters, decisions and agents
//!  calls      one question and its answer, between any two nodes
//! ```
//!
//! The ledger itself travels over the relay crate's links. This crate is a part of the
//! `coopmint` program, not an interface of its own.

pub mod agents;
#[doc(hidden)]
pub mod calls;
mod evidence;
mod joining;
mod liveness;
#[doc(hidden)]
pub mod mesh;
mod replica;
mod routes;
mod service;
mod settings;
mod voter;
mod wiring;

pub use coopmint_engine::agents::{Signed, Statement};

pub use joining::anchor::{Anchor, BadAnchor};
pub use joining::directory::Contact;
pub use joining::seed::seed;
pub use settings::Settings;
pub use wiring::{Handle, join};
