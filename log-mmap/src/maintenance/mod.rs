//! Work on whole segments, off the path of an acknowledgement.
//!
//! Each job holds one segment in memory at a time, and checks every record that it handles, so
//! damage is never copied under a fresh checksum.

mod audit;
mod copy;
mod prune;
mod set_aside;

pub use set_aside::{set_aside, set_aside_with};
