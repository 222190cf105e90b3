//! Servers run as child processes, and the folders that they write to.
//!
//! Nothing made here outlives its owner, even one that is killed: a child dies
//! with its parent, and a scratch folder is then removed.

mod bitcoind;
mod child;
mod devnet;
mod node;
mod scratch;

pub use bitcoind::Bitcoind;
pub use devnet::{Devnet, Host, Layout};
pub use node::NodeProcess;
pub use scratch::Scratch;
