//! The flags of `coopmint run`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bitcoin::Address;
use bitcoin::address::NetworkUnchecked;
use clap::value_parser;
use coopmint_backbone::agents::Installer;
use coopmint_backbone::{Anchor, Contact, Settings};
use coopmint_engine::{MAX_TAIL, Options};
use coopmint_protocol::NodeKey;
use coopmint_relay::{Limits, Upstream};
use coopmint_sigverify::{Backend, Verifier};
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use crate::commands::install::ON_TRIAL;
use crate::commands::shared::Folder;
use crate::data_dir::DataDir;
use crate::host;
use crate::values::{self, BlockInterval};

const MAX_REJECTIONS: u32 = 500;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// `regtest` or a chain file [default: the data folder's chain, or regtest]
    #[arg(long, value_name = "regtest|FILE")]
    pub(super) chain: Option<PathBuf>,
    #[command(flatten)]
    pub(super) folder: Folder,
    /// Where to take payments by the native protocol
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:18555")]
    #[arg(value_parser = values::socket_address)]
    pub(super) listen: SocketAddr,
    /// Where to serve JSON-RPC and the HTTP API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:18443")]
    #[arg(value_parser = values::socket_address)]
    pub(super) rpc_listen: SocketAddr,
    /// Where to serve Bitcoin's peer-to-peer protocol [default: nowhere]
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    pub(super) p2p_listen: Option<SocketAddr>,
    /// How much to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log_level: LevelFilter,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: host::LogFormat,
    #[command(flatten, next_help_heading = "Relaying")]
    pub(super) relaying: Relaying,
    #[command(flatten, next_help_heading = "Minting")]
    pub(super) minting: Minting,
    #[command(flatten, next_help_heading = "Backbone")]
    pub(super) backbone: Backbone,
    #[command(flatten, next_help_heading = "Releases")]
    pub(super) releases: Releases,
    #[command(flatten, next_help_heading = "Hardware")]
    pub(super) hardware: Hardware,
    #[command(flatten, next_help_heading = "Storage")]
    pub(super) storage: Storage,
    #[command(flatten, next_help_heading = "Limits")]
    pub(super) limits: PeerLimits,
}

#[derive(clap::Args)]
pub(super) struct Relaying {
    /// Be a relay of the node that listens here. Give up to three: a primary and its backups
    #[arg(long, value_name = "[KEY@]ADDR", value_parser = upstream)]
    pub(super) upstream: Vec<Upstream>,
    /// The key that must sign the ledger [default: the chain's founder, or the first one seen]
    #[arg(long, value_name = "KEY")]
    pub(super) mint_key: Option<NodeKey>,
}

fn contact(text: &str) -> Result<Contact> {
    let (key, address) = text.split_once('@').map_or((None, text), |(key, at)| (Some(key), at));
    Ok(Contact { address: values::socket_address(address)?, key: key.map(str::parse).transpose()? })
}

fn upstream(text: &str) -> Result<Upstream> {
    contact(text).map(|Contact { address, key }| Upstream { address, key })
}

#[derive(clap::Args)]
pub(super) struct Backbone {
    /// A node to ask for the others, besides the chain file's. With a key: where that node is
    #[arg(long, value_name = "[KEY@]ADDR", value_parser = contact)]
    pub(super) peer: Vec<Contact>,
    /// A recent point of the ledger, from `coopmint status` on a node that you trust
    #[arg(long, value_name = "SIZE:ROOT")]
    pub(super) checkpoint: Option<Anchor>,
    /// Where other nodes can reach this one [default: --listen]
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    pub(super) advertise: Option<SocketAddr>,
    /// What to call this node, in at most 64 bytes
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true, value_parser = name)]
    pub(super) name: String,
    /// As the mint, take no payments while this many entries are not final
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_TAIL))]
    pub(super) max_tail: u64,
    /// Vote even if this disk may lack votes that this key has cast. It risks signing twice
    #[arg(long)]
    pub(super) vote_at_once: bool,
}

#[derive(clap::Args)]
pub(super) struct Releases {
    /// A shell command that installs or reverts a release which the stake has approved
    #[arg(long, value_name = "COMMAND")]
    pub(super) install_command: Option<String>,
    /// Where you put each release's files, in a folder named by its version [default: DIR/releases]
    #[arg(long, value_name = "DIR")]
    release_dir: Option<PathBuf>,
    /// The program to start after the install command [default: this one's path]
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
}

impl Releases {
    pub(super) fn installer(&self, dir: &DataDir) -> Installer {
        match self.install_command {
            _ if std::env::var_os(ON_TRIAL).is_some() => Installer::OnTrial,
            Some(_) => {
                Installer::From(self.release_dir.clone().unwrap_or(dir.path().join("releases")))
            }
            None => Installer::Declines,
        }
    }

    /// The path as it was typed, where it is one, so that a link that is pointed elsewhere counts.
    pub(super) fn program(&self) -> Result<PathBuf> {
        let typed = std::env::args_os()
            .next()
            .map(PathBuf::from)
            .filter(|path| path.components().count() > 1);
        Ok(std::path::absolute(
            self.program.clone().or(typed).map_or_else(std::env::current_exe, Ok)?,
        )?)
    }
}

fn name(text: &str) -> Result<String> {
    ensure!(
        text.len() <= Settings::MAX_NAME_LEN,
        "expected at most {} bytes",
        Settings::MAX_NAME_LEN
    );
    Ok(text.into())
}

#[derive(clap::Args)]
pub(super) struct Minting {
    /// The time between blocks, or `manual` to seal only on generatetoaddress
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::block_interval)]
    pub(super) block_interval: BlockInterval,
    /// The weight to fill blocks to. Above 4000000, a new regtest chain gets larger blocks
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(4000..))]
    pub(super) max_block_weight: Option<u64>,
    /// The address that a lone mint's blocks pay [default: the node's key]
    #[arg(long, value_name = "ADDRESS")]
    pub(super) reward_address: Option<Address<NetworkUnchecked>>,
    /// Start this epoch, which this key has never signed in. A restored backup needs it
    #[arg(long, value_name = "N")]
    pub(super) new_epoch: Option<u32>,
}

#[derive(clap::Args)]
pub(super) struct Hardware {
    /// Threads that verify payments [default: one per CPU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub(super) cores: Option<u16>,
    /// Do not pin cores to CPUs: for machines shared with other nodes
    #[arg(long)]
    pub(super) no_pin: bool,
    /// Use epoll even where io_uring is allowed
    #[arg(long)]
    pub(super) epoll: bool,
    /// What verifies signatures: auto, ifma or libsecp
    #[arg(long, value_name = "BACKEND", default_value = "auto")]
    pub(super) sigverify: Backend,
    /// Believe the system clock, though it jumped while this node last ran
    #[arg(long)]
    pub(super) trust_clock: bool,
}

#[derive(clap::Args)]
pub(super) struct Storage {
    /// The least growth of the ledger between two snapshots of the coins
    #[arg(long, value_name = "BYTES", default_value = "256MiB", value_parser = values::byte_count)]
    pub(super) snapshot_after: u64,
    /// Drop the bodies of transactions older than this many blocks. Receipts and proofs stay
    #[arg(long, value_name = "BLOCKS")]
    pub(super) prune: Option<u32>,
    /// The size of the log's files
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = segment_size)]
    pub(super) segment_size: u64,
    /// How many entries the transaction index gathers in memory before it writes them
    #[arg(long, value_name = "N", default_value_t = 1 << 19)]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 22))]
    pub(super) index_batch: u64,
}

fn segment_size(text: &str) -> Result<u64> {
    let size = values::byte_count(text)?;
    ensure!((4 << 10..=1 << 30).contains(&size), "expected from 4KiB to 1GiB");
    Ok(size)
}

#[derive(clap::Args)]
pub(super) struct PeerLimits {
    /// Native connections at once
    #[arg(long, value_name = "N", default_value_t = 16_384, value_parser = value_parser!(u32).range(1..))]
    pub(super) max_connections: u32,
    /// HTTP connections at once
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = value_parser!(u32).range(1..))]
    pub(super) max_http_connections: u32,
    /// How long a peer may send nothing, or read nothing, before it is dropped
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    pub(super) idle_timeout: Duration,
    /// Rejections and other unpaid entries per second from one address, past which it waits
    #[arg(long, value_name = "PER_S", default_value_t = MAX_REJECTIONS, value_parser = value_parser!(u32).range(1..))]
    pub(super) max_rejections: u32,
    /// The same for all addresses together [default: --max-rejections, and at least 500]
    #[arg(long, value_name = "PER_S", value_parser = value_parser!(u32).range(1..))]
    pub(super) max_total_rejections: Option<u32>,
    /// An address or network that may connect. Repeat for more [default: all]
    #[arg(long, value_name = "CIDR", value_parser = values::network)]
    pub(super) allow: Vec<IpNet>,
    /// Nodes that may follow this one at once
    #[arg(long, value_name = "N", default_value_t = 256)]
    pub(super) max_followers: u16,
    /// A node that may follow this one. Repeat for more [default: all]
    #[arg(long, value_name = "KEY")]
    pub(super) allow_key: Vec<NodeKey>,
    /// A node that always has a place as a follower, and meters its own clients. Repeat for more
    #[arg(long, value_name = "KEY")]
    pub(super) known_follower: Vec<NodeKey>,
}

impl Storage {
    pub(super) fn options(&self, dir: &DataDir, verifier: Verifier) -> Options {
        let mut options = dir.storage(verifier);
        options.snapshot_after = self.snapshot_after;
        options.keep_blocks = self.prune;
        options.log.segment_bytes = self.segment_size;
        options.index_run_len = self.index_batch;
        options
    }
}

impl PeerLimits {
    pub(super) fn limits(self) -> Limits {
        Limits {
            connections: host::room_for_connections(self.max_connections as usize),
            http_connections: self.max_http_connections as usize,
            idle: self.idle_timeout,
            rejections_per_second: self.max_rejections,
            total_rejections_per_second: self
                .max_total_rejections
                .unwrap_or(self.max_rejections.max(MAX_REJECTIONS)),
            allow: self.allow,
            links: self.max_followers.into(),
            allow_keys: self.allow_key,
            known_followers: self.known_follower,
        }
    }
}
