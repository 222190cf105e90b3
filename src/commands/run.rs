//! `coopmint run`: from flags to an open ledger, which [`crate::node`] then serves.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Address;
use bitcoin::address::NetworkUnchecked;
use clap::value_parser;
use coopmint_engine::{Follower, Mint, MintOptions, Options};
use coopmint_protocol::{Chain, Epoch, NodeKey, SigningKey, Timestamp};
use coopmint_relay::{Activity, Limits, Node, Relay, Role, Transport, Upstream};
use coopmint_sigverify::{Backend, Verifier};
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use super::Folder;
use crate::data_dir::DataDir;
use crate::host;
use crate::node::{self, Plan};
use crate::progress::Meter;
use crate::values::{self, BlockInterval};

const MAX_UPSTREAMS: usize = 3;

#[derive(clap::Args)]
pub(super) struct Args {
    /// `regtest` or a chain file [default: the data folder's chain, or regtest]
    #[arg(long, value_name = "regtest|FILE")]
    chain: Option<PathBuf>,
    #[command(flatten)]
    folder: Folder,
    /// Where to take payments by the native protocol
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:18555")]
    #[arg(value_parser = values::socket_address)]
    listen: SocketAddr,
    /// Where to serve JSON-RPC and the HTTP API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:18443")]
    #[arg(value_parser = values::socket_address)]
    rpc_listen: SocketAddr,
    /// Where to serve Bitcoin's peer-to-peer protocol [default: nowhere]
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    p2p_listen: Option<SocketAddr>,
    /// How much to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(super) log_level: LevelFilter,
    #[command(flatten, next_help_heading = "Relaying")]
    relaying: Relaying,
    #[command(flatten, next_help_heading = "Minting")]
    minting: Minting,
    #[command(flatten, next_help_heading = "Hardware")]
    hardware: Hardware,
    #[command(flatten, next_help_heading = "Storage")]
    storage: Storage,
    #[command(flatten, next_help_heading = "Limits")]
    limits: PeerLimits,
}

#[derive(clap::Args)]
struct Relaying {
    /// Be a relay of the node that listens here. Give up to three: a primary and its backups
    #[arg(long, value_name = "[KEY@]ADDR", value_parser = upstream)]
    upstream: Vec<Upstream>,
    /// The key that must sign the ledger [default: the chain's founder, or the first one seen]
    #[arg(long, value_name = "KEY")]
    mint_key: Option<NodeKey>,
}

fn upstream(text: &str) -> Result<Upstream> {
    let (key, address) = text.split_once('@').map_or((None, text), |(key, at)| (Some(key), at));
    Ok(Upstream {
        address: values::socket_address(address)?,
        key: key.map(str::parse).transpose()?,
    })
}

#[derive(clap::Args)]
struct Minting {
    /// The time between blocks, or `manual` to seal only on generatetoaddress
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::block_interval)]
    block_interval: BlockInterval,
    /// The weight to fill blocks to. Above 4000000, a new regtest chain gets larger blocks
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(4000..))]
    max_block_weight: Option<u64>,
    /// The address that blocks pay [default: the node's key]
    #[arg(long, value_name = "ADDRESS")]
    reward_address: Option<Address<NetworkUnchecked>>,
    /// Start this epoch, which this key has never signed in. A restored backup needs it
    #[arg(long, value_name = "N")]
    new_epoch: Option<u32>,
}

#[derive(clap::Args)]
struct Hardware {
    /// Threads that verify payments [default: one per CPU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    cores: Option<u16>,
    /// Do not pin cores to CPUs: for machines shared with other nodes
    #[arg(long)]
    no_pin: bool,
    /// Use epoll even where io_uring is allowed
    #[arg(long)]
    epoll: bool,
    /// What verifies signatures: auto, ifma or libsecp
    #[arg(long, value_name = "BACKEND", default_value = "auto")]
    sigverify: Backend,
}

#[derive(clap::Args)]
struct Storage {
    /// The least growth of the ledger between two snapshots of the coins
    #[arg(long, value_name = "BYTES", default_value = "256MiB", value_parser = values::byte_count)]
    snapshot_after: u64,
    /// Drop the bodies of transactions older than this many blocks. Receipts and proofs stay
    #[arg(long, value_name = "BLOCKS")]
    prune: Option<u32>,
    /// The size of the log's files
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = segment_size)]
    segment_size: u64,
    /// How many entries the transaction index gathers in memory before it writes them
    #[arg(long, value_name = "N", default_value_t = 1 << 19)]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 22))]
    index_batch: u64,
}

fn segment_size(text: &str) -> Result<u64> {
    let size = values::byte_count(text)?;
    ensure!((4 << 10..=1 << 30).contains(&size), "expected from 4KiB to 1GiB");
    Ok(size)
}

#[derive(clap::Args)]
struct PeerLimits {
    /// Native connections at once
    #[arg(long, value_name = "N", default_value_t = 16_384, value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,
    /// HTTP connections at once
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = value_parser!(u32).range(1..))]
    max_http_connections: u32,
    /// How long a peer may send nothing, or read nothing, before it is dropped
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    idle_timeout: Duration,
    /// Rejections per second from one address, past which its connections are slowed
    #[arg(long, value_name = "PER_S", default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
    max_rejections: u32,
    /// An address or network that may connect. Repeat for more [default: all]
    #[arg(long, value_name = "CIDR", value_parser = values::network)]
    allow: Vec<IpNet>,
    /// Nodes that may follow this one at once
    #[arg(long, value_name = "N", default_value_t = 256)]
    max_followers: u16,
    /// A node that may follow this one. Repeat for more [default: all]
    #[arg(long, value_name = "KEY")]
    allow_key: Vec<NodeKey>,
}

pub(super) fn run(args: Args) -> Result<()> {
    host::abort_on_panic();
    let Args { relaying, minting, hardware, storage, limits, .. } = args;
    ensure!(relaying.upstream.len() <= MAX_UPSTREAMS, "give at most {MAX_UPSTREAMS} upstreams");
    let (dir, named) = (args.folder.dir(), args.chain.as_deref().map(values::chain).transpose()?);
    let (verifier, cpus) = (Verifier::new(hardware.sigverify)?, host::cpus());
    let cores = hardware.cores.map_or(cpus.len().max(1), usize::from);
    rayon::ThreadPoolBuilder::new()
        .num_threads(cores)
        .thread_name(|_| "replay".into())
        .build_global()?;

    let key = dir.key_or_new()?;
    let _lock = dir.lock()?;
    dir.withdraw();
    let chain = choose_chain(&dir, named, minting.max_block_weight)?;
    let (chain_id, rules) = (chain.id(), chain.rules());
    let name = key.public().address(rules.addresses);
    tracing::info!("node {name} on chain {} ({chain_id})", rules.name);
    let storage = storage.options(&dir, verifier);
    let (role, minting) = if relaying.upstream.is_empty() {
        let own = relaying.mint_key.is_none_or(|mint| mint == key.public());
        ensure!(own, "--mint-key names another node, so this one needs an --upstream");
        minting.open(&dir, chain, storage.clone(), key.clone())?
    } else {
        (relaying.open(&dir, chain, storage.clone())?, None)
    };
    let status = role.ledger().status();
    let activity = Activity::open(&storage, key.clone(), chain_id, status.size)?;

    let transport = if hardware.epoll { Transport::Epoll } else { host::transport(cores) };
    let why = verifier.fallback_reason().map(|why| format!(" ({why})")).unwrap_or_default();
    tracing::info!("{cores} cores on {transport}, signatures by {}{why}", verifier.name());
    tracing::info!("the ledger has {} entries, up to block {}", status.size, status.tip.height);
    // Freeing millions of coins one by one would only delay the exit.
    std::mem::forget(role.ledger().clone());
    node::run(Plan {
        dir,
        node: Node::new(key, role, activity, (cores, transport), limits.limits()),
        minting,
        listen: args.listen,
        rpc_listen: args.rpc_listen,
        p2p_listen: args.p2p_listen,
        cpus: if hardware.no_pin { Vec::new() } else { cpus },
    })
}

impl Relaying {
    fn open(self, dir: &DataDir, chain: Chain, storage: Options) -> Result<Role> {
        dir.keep_chain(&chain)?;
        let (meter, open) = (Meter::new(), chain.rules().founders.is_empty());
        let follower = Follower::open(chain, storage, self.mint_key, &meter.progress())?;
        if open && self.mint_key.is_none() && follower.ledger().mint().is_none() {
            tracing::warn!("without --mint-key, this relay trusts the first mint that it hears of");
        }
        Ok(Role::Relay(Relay::new(follower, self.upstream, dir.path()).into()))
    }
}

/// The chain to run: the one named, which must be the folder's if that has a ledger.
fn choose_chain(dir: &DataDir, named: Option<Chain>, weight: Option<u64>) -> Result<Chain> {
    let with_weight = |weight| {
        let mut rules = Chain::regtest().rules().clone();
        rules.max_block_weight = rules.max_block_weight.max(weight);
        Chain::new(rules)
    };
    let regtest = named.as_ref().is_none_or(|named| *named == Chain::regtest());
    let chain = match (dir.chain()?, named) {
        (None, _) if regtest => with_weight(weight.unwrap_or(0))?,
        (None, named) => named.unwrap_or_else(Chain::regtest),
        (Some(kept), None) => kept,
        (Some(kept), _) if regtest && kept == with_weight(kept.rules().max_block_weight)? => kept,
        (Some(kept), Some(named)) if kept == named => kept,
        (Some(kept), Some(named)) => bail!(
            "wrong chain: {} holds {} ({}), not {} ({})",
            dir.path().display(),
            kept.rules().name,
            kept.id(),
            named.rules().name,
            named.id()
        ),
    };
    let limit = chain.rules().max_block_weight;
    ensure!(
        weight.is_none_or(|weight| weight <= limit),
        "--max-block-weight is over this chain's limit of {limit}; only a new chain can have more"
    );
    Ok(chain)
}

impl Minting {
    fn open(
        self,
        dir: &DataDir,
        chain: Chain,
        storage: Options,
        key: SigningKey,
    ) -> Result<(Role, Option<node::Minting>)> {
        let reward = self.check(dir, &chain, key.public())?;
        dir.keep_chain(&chain)?;
        let mut options = MintOptions::new(key);
        options.max_block_weight = self.max_block_weight;
        options.new_epoch = self.new_epoch.map(Epoch);
        let (mint, committer) =
            Mint::open(chain, storage, options, Timestamp::now(), &Meter::new().progress())?;
        if dir.is_backup() {
            dir.clear_backup_mark()?;
        }
        let minting = node::Minting { committer, block_interval: self.block_interval, reward };
        Ok((Role::Mint(Arc::new(mint)), Some(minting)))
    }

    /// Checks that this node may mint as asked, and returns the address that blocks pay.
    fn check(&self, dir: &DataDir, chain: &Chain, key: NodeKey) -> Result<Address> {
        let rules = chain.rules();
        ensure!(
            chain.is_regtest() || matches!(self.block_interval, BlockInterval::Seconds(_)),
            "--block-interval manual needs regtest: no other chain has generatetoaddress"
        );
        ensure!(rules.founders.len() <= 1, "this release runs chains with one founder, the mint");
        if let Some(founder) = rules.founders.first().filter(|founder| founder.key != key) {
            let (founder, key) =
                (founder.key.address(rules.addresses), key.address(rules.addresses));
            bail!("the mint of {} is {founder}, but this node's key is {key}", rules.name);
        }
        ensure!(
            !dir.is_backup() || self.new_epoch.is_some(),
            "{} is a backup, and may lack entries that its key has signed for. So that the key \
             signs no second history, give --new-epoch a number that it has never signed in",
            dir.path().display()
        );
        match self.reward_address.clone() {
            Some(address) => {
                address.require_network(rules.addresses).context("bad --reward-address")
            }
            None => Ok(key.address(rules.addresses)),
        }
    }
}

impl Storage {
    fn options(&self, dir: &DataDir, verifier: Verifier) -> Options {
        let mut options = Options::new(dir.path(), verifier);
        options.snapshot_after = self.snapshot_after;
        options.keep_blocks = self.prune;
        options.log.segment_bytes = self.segment_size;
        options.index_run_len = self.index_batch;
        options
    }
}

impl PeerLimits {
    fn limits(self) -> Limits {
        Limits {
            connections: host::room_for_connections(self.max_connections as usize),
            http_connections: self.max_http_connections as usize,
            idle: self.idle_timeout,
            rejections_per_second: self.max_rejections,
            allow: self.allow,
            links: self.max_followers.into(),
            allow_keys: self.allow_key,
        }
    }
}
