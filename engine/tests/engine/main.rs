//! The engine through its public interface: a mint on a real folder, with a clock of our own.

mod blocks;
mod cases;
mod disk;
mod files;
mod forgery;
mod lying_feeds;
mod parallel;
mod power_loss;
mod pruning;
mod rebuilding;
mod receipts;
mod rig;
mod rules;
mod story;
mod toy;
