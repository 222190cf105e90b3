//! Finding the backbone from the chain file alone, and choosing whom to follow.
//!
//! A node asks up to ten others for the roster. It need believe none of them: each change is
//! certified by the roster before it, so the longest true answer wins.

pub(crate) mod anchor;
pub(crate) mod directory;
mod discovery;
mod listing;
pub(crate) mod seed;
mod seeder;
pub(crate) mod upstreams;

pub(crate) use discovery::Discovery;
pub(crate) use seeder::{SeedError, Seeder};
