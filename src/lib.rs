//! The `coopmint` program: every role and every tool. This is no interface for other programs.

mod commands;
mod config;
mod data_dir;
mod host;
mod node;
mod progress;
mod values;

pub use config::configured;

/// Does what the command line asks.
pub fn run() -> anyhow::Result<()> {
    config::parse()?.run()
}
