//! The relay tier, as real processes: following, failing over, tracing, and catching a liar.

mod events;
mod failover;
mod following;
mod golden;
mod liar;
mod lies;
mod links;
mod network;
mod tracing;
