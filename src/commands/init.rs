//! `coopmint init`: the chain file of a new network, and the base of one that forks Bitcoin.

use std::fs::File;
use std::io::Write;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Network;
use bitcoin::hashes::sha256d;
use coopmint_engine::{ForkClaim, ForkFiles, has_ledger, import_fork};
use coopmint_protocol::{BackboneRules, Chain, Fork, Founder, Rules, Timestamp};

use super::shared::Folder;
use crate::data_dir::DataDir;
use crate::progress::Meter;
use crate::values;

const BITCOIN_HALVING_INTERVAL: u32 = 210_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to call the chain
    #[arg(long, default_value = "coopmint")]
    name: String,
    /// The chain file to write. It must not exist
    #[arg(long, value_name = "FILE", default_value = "chain.toml")]
    out: PathBuf,
    /// A founding key and its stake. Several make a backbone, and the first mints first [default: the key in --data-dir]
    #[arg(long, value_name = "KEY[:STAKE]", value_parser = founder)]
    founder: Vec<Founder>,
    #[command(flatten)]
    folder: Folder,
    /// The most that a block may weigh. 100,000 payments a second need about 34000000000
    #[arg(long, value_name = "N", default_value_t = 4_000_000)]
    max_block_weight: u64,
    /// The fee rate, in satoshis per 1000 vbytes, under which a transaction counts as free
    #[arg(long, value_name = "SAT_PER_KVB", default_value_t = 100)]
    min_fee: u32,
    /// The share of a block that free transactions may fill
    #[arg(long, value_name = "PERCENT", default_value_t = 5)]
    free_percent: u8,
    /// Whose address prefixes to use: bitcoin, testnet, signet or regtest [default: the forked
    /// network's, or bitcoin]
    #[arg(long, value_name = "NETWORK")]
    addresses: Option<Network>,
    #[command(flatten, next_help_heading = "Backbone")]
    backbone: Backbone,
    #[command(flatten, next_help_heading = "Forking Bitcoin")]
    forking: Forking,
}

#[derive(clap::Args)]
struct Backbone {
    /// Where a new node finds its first peers, as a DNS name or an address. Repeat for more
    #[arg(long, value_name = "HOST:PORT")]
    bootstrap: Vec<String>,
    #[command(flatten)]
    settings: BackboneFlags,
}

/// A backbone's settings, which `devnet` takes too.
#[derive(clap::Args)]
pub(super) struct BackboneFlags {
    /// How long one host is the mint [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    term: Option<NonZeroU32>,
    /// How long stakes and the roster stand. No other period defaults to more [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    cycle: Option<NonZeroU32>,
    /// The time between dividends [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    dividend: Option<NonZeroU32>,
    /// The time between audits [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    audit: Option<NonZeroU32>,
    /// The most super peers that may be seated [default: 100]
    #[arg(long, value_name = "N")]
    seats: Option<u16>,
    /// The least stake that earns the fixed share, or a seat [default: 100000000]
    #[arg(long, value_name = "SAT")]
    min_stake: Option<u64>,
}

impl BackboneFlags {
    pub(super) fn rules(&self) -> BackboneRules {
        let mut rules = BackboneRules::default();
        rules.cycle_seconds = self.cycle.map_or(rules.cycle_seconds, NonZeroU32::get);
        let periods =
            [&mut rules.term_seconds, &mut rules.dividend_seconds, &mut rules.audit_seconds];
        for (period, given) in periods.into_iter().zip([self.term, self.dividend, self.audit]) {
            *period = given.map_or(rules.cycle_seconds.min(*period), NonZeroU32::get);
        }
        rules.super_peers = self.seats.unwrap_or(rules.super_peers);
        rules.min_stake_sat = self.min_stake.unwrap_or(rules.min_stake_sat);
        rules
    }
}

#[derive(clap::Args)]
struct Forking {
    /// The coins to start from: a file written by Bitcoin Core's dumptxoutset
    #[arg(long, value_name = "FILE")]
    fork_snapshot: Option<PathBuf>,
    /// That chain's headers from its genesis block on, raw or in hex
    #[arg(long, value_name = "FILE")]
    fork_headers: Option<PathBuf>,
    /// The snapshot's txoutset_hash, as your own Core reports it
    #[arg(long, value_name = "HASH")]
    fork_hash: Option<sha256d::Hash>,
    /// Make no new chain: import the two files for the fork that this chain file describes
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["name", "out", "founder", "addresses", "fork_hash"])]
    #[arg(conflicts_with_all = ["max_block_weight", "min_fee", "free_percent"])]
    join: Option<PathBuf>,
}

fn founder(text: &str) -> Result<Founder> {
    let (key, stake) = text.split_once(':').unwrap_or((text, "1"));
    Ok(Founder { key: key.parse()?, stake: stake.parse().context("a stake is a whole number")? })
}

pub(super) fn run(args: Args) -> Result<()> {
    let Forking { fork_snapshot, fork_headers, fork_hash, join: chain_file } = &args.forking;
    let files = match (fork_snapshot, fork_headers) {
        (Some(snapshot), Some(headers)) => ForkFiles { snapshot, headers },
        (None, None) if fork_hash.is_none() && chain_file.is_none() => {
            return found(&args, new_rules(&args)?).map(drop);
        }
        _ => bail!("a fork needs both --fork-snapshot and --fork-headers"),
    };
    match (chain_file, fork_hash) {
        (Some(chain_file), _) => join(&args.folder.dir(), chain_file, files),
        (None, Some(hash)) => found_fork(&args, files, *hash),
        (None, None) => bail!(
            "nothing in a snapshot vouches for its coins: give --fork-hash the txoutset_hash that \
             your own Bitcoin Core answered dumptxoutset with, or give --join a fork's chain file"
        ),
    }
}

/// The rules that the flags give. They are checked now, so that a bad flag leaves nothing behind.
fn new_rules(args: &Args) -> Result<Rules> {
    let path = args.out.display();
    ensure!(!args.out.exists(), "{path} exists already; a new one would be another chain");
    let mut rules = Chain::regtest().rules().clone();
    rules.name.clone_from(&args.name);
    rules.magic = rand::random();
    rules.addresses = args.addresses.unwrap_or(Network::Bitcoin);
    rules.genesis_time = Timestamp::now().seconds();
    rules.halving_interval = BITCOIN_HALVING_INTERVAL;
    rules.max_block_weight = args.max_block_weight;
    rules.min_fee_sat_per_kvb = args.min_fee;
    rules.free_percent = args.free_percent;
    rules.founders.clone_from(&args.founder);
    rules.bootstrap.clone_from(&args.backbone.bootstrap);
    let backbone = args.backbone.settings.rules();
    let is_asked = backbone != BackboneRules::default() || !rules.bootstrap.is_empty();
    ensure!(!is_asked || !rules.founders.is_empty(), "a backbone's settings need --founder");
    rules.backbone = (is_asked || rules.founders.len() > 1).then_some(backbone);
    Chain::new(rules.clone())?;
    Ok(rules)
}

/// Writes the chain file. If no founder is named, it is the key of the data folder.
fn found(args: &Args, mut rules: Rules) -> Result<Chain> {
    if rules.founders.is_empty() {
        rules.founders.push(Founder { key: args.folder.dir().key_or_new()?.public(), stake: 1 });
    }
    let (chain, path) = (Chain::new(rules)?, args.out.display());
    File::create_new(&args.out)
        .and_then(|mut file| file.write_all(chain.to_toml().as_bytes()).and(file.sync_all()))
        .with_context(|| format!("cannot write {path}"))?;
    let rules = chain.rules();
    println!("Wrote {path}: chain {} with id {}", rules.name, chain.id());
    let (first, count) = (rules.founders[0].key.address(rules.addresses), rules.founders.len());
    match chain.backbone() {
        Some(_) => {
            println!("Its backbone starts with {count} super peers, and {first} mints first")
        }
        None => println!("Its mint is {first}"),
    }
    Ok(chain)
}

fn found_fork(args: &Args, files: ForkFiles<'_>, hash: sha256d::Hash) -> Result<()> {
    let (mut rules, dir) = (new_rules(args)?, args.folder.dir());
    let lock = dir.lock()?;
    ensure_unused(&dir)?;
    let fork = import(&dir, files, ForkClaim::Coins(hash))?;
    // Making a key takes the lock for itself.
    drop(lock);

    rules.fork = Some(fork);
    rules.addresses = args.addresses.unwrap_or(fork.network);
    if fork.network == Network::Regtest {
        // It is still regtest, which seals on request and which stock Core can follow.
        let regtest = Chain::regtest();
        rules.magic = regtest.rules().magic;
        rules.halving_interval = regtest.rules().halving_interval;
    }
    dir.keep_chain(&found(args, rules)?)?;
    println!("Beware: a transaction that spends inherited coins is valid on {} too", fork.network);
    Ok(())
}

/// Gives a folder the base of a fork that exists. A damaged base is replaced in the same way.
fn join(dir: &DataDir, chain_file: &Path, files: ForkFiles<'_>) -> Result<()> {
    let chain = values::chain(chain_file)?;
    let (name, fork) = (&chain.rules().name, chain.rules().fork);
    let fork = fork.with_context(|| format!("chain {name} is no fork, so it needs no import"))?;
    let _lock = dir.lock()?;
    if dir.chain()?.is_none_or(|kept| kept.id() != chain.id()) {
        ensure_unused(dir)?;
    }
    import(dir, files, ForkClaim::Fork(fork))?;
    dir.keep_chain(&chain)?;
    println!("{} is ready for chain {name} with id {}", dir.path().display(), chain.id());
    Ok(())
}

fn ensure_unused(dir: &DataDir) -> Result<()> {
    let path = dir.path();
    ensure!(!has_ledger(path), "{} holds the ledger of another chain", path.display());
    Ok(())
}

fn import(dir: &DataDir, files: ForkFiles<'_>, claim: ForkClaim) -> Result<Fork> {
    let (fork, census) = import_fork(dir.path(), files, claim, &Meter::new().progress())?;
    println!("Imported {} coins worth {}", census.coins, census.amount);
    println!("The fork is after block {} of {}: {}", fork.height, fork.network, fork.block);
    Ok(fork)
}
