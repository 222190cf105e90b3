//! The command line. Each command has a module with its flags and its `run`.

mod backup;
mod bench;
mod demo;
mod devnet;
mod handover;
mod init;
mod install;
mod key;
mod log;
mod manual;
mod run;
mod send;
mod shared;
mod stake;
mod status;
mod trace;
mod verify;
mod vote;

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::host;

/// Bitcoin's transactions and blocks, without mining: a payment in, a signed receipt out.
#[derive(Parser)]
#[command(version, after_help = "Start with `coopmint demo`.")]
pub(crate) struct Cli {
    /// A TOML file of flags, as in `data-dir = "/var/lib/coopmint"`
    #[arg(long, global = true, value_name = "FILE", display_order = 1000)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show a payment, its receipt and its block on a throwaway node
    Demo(demo::Args),
    /// Run a node
    Run(Box<run::Args>),
    /// Run a backbone and its relays on this machine
    Devnet(devnet::Args),
    /// Write the chain file of a new network
    Init(Box<init::Args>),
    /// Print a data folder's node key, making it if need be
    Key(key::Args),
    /// Submit transactions and print their checked receipts
    Send(send::Args),
    /// Check a receipt, evidence against a mint, or every entry of a data folder
    Verify(verify::Args),
    /// Print the ledger's entries
    Log(log::Args),
    /// Follow a payment from its issuer to its block, checking a proof at each hop
    Trace(trace::Args),
    /// Print where a running node stands
    Status(status::Args),
    /// Move a backbone's mint away from a running node
    Handover(handover::Args),
    /// Offer coins as stake on a node's key
    Stake(stake::Args),
    /// Vote with a node's stake on policy, a dispute or a release
    Vote(vote::VoteArgs),
    /// As an officer, name the test nodes and non-profits that share in dividends
    Grant(vote::GrantArgs),
    /// Put evidence against a mint before the audit agent
    Report(vote::ReportArgs),
    #[command(hide = true)]
    Install(install::Args),
    /// Copy a data folder, even while its node runs
    Backup(backup::Args),
    /// Measure throughput and ack latency with real payments
    Bench(Box<bench::Args>),
    /// Write a manual page for the program and for each command
    ManPages(manual::ManPages),
    /// Print a shell's completion script
    Completions(manual::Completions),
}

impl Cli {
    pub(crate) fn run(self) -> Result<()> {
        match &self.command {
            Command::Run(args) => host::start_logs(args.log_level, args.log_format),
            _ => host::start_logs(LevelFilter::INFO, host::LogFormat::Text),
        }
        match self.command {
            Command::Demo(args) => demo::run(args),
            Command::Run(args) => run::run(*args),
            Command::Devnet(args) => devnet::run(args),
            Command::Handover(args) => handover::run(&args),
            Command::Init(args) => init::run(*args),
            Command::Key(args) => key::run(&args),
            Command::Send(args) => send::run(&args),
            Command::Verify(args) => verify::run(&args),
            Command::Log(args) => log::run(&args),
            Command::Trace(args) => trace::run(&args),
            Command::Status(args) => status::run(&args),
            Command::Stake(args) => stake::run(&args),
            Command::Vote(args) => vote::vote(&args),
            Command::Grant(args) => vote::grant(&args),
            Command::Report(args) => vote::report(&args),
            Command::Install(args) => install::run(&args),
            Command::Backup(args) => backup::run(&args),
            Command::Bench(args) => bench::run(*args),
            Command::ManPages(args) => manual::man_pages(&args, Cli::command()),
            Command::Completions(args) => manual::completions(&args, Cli::command()),
        }
    }
}
