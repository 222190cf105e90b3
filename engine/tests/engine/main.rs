//! The engine through its public interface: a mint on a real folder, with a clock of our own.

mod blocks;
mod cases;
mod disk;
mod files;
mod forgery;
mod parallel;
mod power_loss;
mod pruning;
mod rebuilding;
mod receipts;
mod rig;
mod rules;
mod toy;
