//! The `coopmint` program as real processes, on loopback, with real clients.

// The engine's tests and these share their coins and their cases.
#[path = "../../engine/tests/engine/cases.rs"]
#[expect(dead_code, reason = "only replay needs to know what a case spends")]
mod cases;
#[path = "../../engine/tests/engine/files.rs"]
mod files;
#[path = "../../engine/tests/engine/toy.rs"]
mod toy;

mod api;
mod backup;
mod bad_input;
mod bitcoind;
mod budgets;
mod buffers;
mod commands;
mod config;
#[path = "../shared/core_programs.rs"]
mod core_programs;
mod golden;
mod health;
mod home;
mod kills;
mod lifecycle;
mod limits;
mod payments;
mod peers;
mod prices;
mod sandbox;
mod saved_files;
mod storage;
mod user;
mod window;
mod wire;
