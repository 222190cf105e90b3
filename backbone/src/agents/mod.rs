//! What a node does for the agents, whose rules and state are in [`coopmint_engine::agents`].

pub(crate) mod duties;
pub(crate) mod operations;

pub use duties::install::{Installation, Installer};
