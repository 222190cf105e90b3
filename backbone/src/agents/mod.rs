//! What a node does for the agents, whose rules and state are in [`coopmint_engine::agents`].

pub(crate) mod duties;
pub(crate) mod operations;
mod queries;

pub(crate) use coopmint_engine::agents::{Agent, Agents, period};
pub use duties::{Installation, Installer};
