//! `coopmint init`: the chain file of a new network.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bitcoin::Network;
use coopmint_protocol::{Chain, Founder, Timestamp};

use super::Folder;

const BITCOIN_HALVING_INTERVAL: u32 = 210_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to call the chain
    #[arg(long, default_value = "coopmint")]
    name: String,
    /// The chain file to write. It must not exist
    #[arg(long, value_name = "FILE", default_value = "chain.toml")]
    out: PathBuf,
    /// A founding key and its stake. The first is the mint [default: the key in --data-dir]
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
    /// Whose address prefixes to use: bitcoin, testnet, signet or regtest
    #[arg(long, value_name = "NETWORK", default_value = "bitcoin")]
    addresses: Network,
}

fn founder(text: &str) -> Result<Founder> {
    let (key, stake) = text.split_once(':').unwrap_or((text, "1"));
    Ok(Founder { key: key.parse()?, stake: stake.parse().context("a stake is a whole number")? })
}

pub(super) fn run(args: Args) -> Result<()> {
    let path = args.out.display();
    ensure!(!args.out.exists(), "{path} exists already; a new one would be another chain");
    let mut rules = Chain::regtest().rules().clone();
    rules.name = args.name;
    rules.magic = rand::random();
    rules.addresses = args.addresses;
    rules.genesis_time = Timestamp::now().seconds();
    rules.halving_interval = BITCOIN_HALVING_INTERVAL;
    rules.max_block_weight = args.max_block_weight;
    rules.min_fee_sat_per_kvb = args.min_fee;
    rules.free_percent = args.free_percent;
    rules.founders = args.founder;
    if rules.founders.is_empty() {
        // Checked first, so that a bad flag leaves no key behind.
        Chain::new(rules.clone())?;
        rules.founders.push(Founder { key: args.folder.dir().key_or_new()?.public(), stake: 1 });
    }
    let chain = Chain::new(rules)?;
    File::create_new(&args.out)
        .and_then(|mut file| file.write_all(chain.to_toml().as_bytes()).and(file.sync_all()))
        .with_context(|| format!("cannot write {path}"))?;
    let rules = chain.rules();
    println!("Wrote {path}: chain {} with id {}", rules.name, chain.id());
    println!("Its mint is {}", rules.founders[0].key.address(rules.addresses));
    Ok(())
}
