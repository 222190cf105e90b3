//! `coopmint devnet`: a whole backbone on loopback, one process for each node.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use coopmint_devnet::{Devnet, Layout};
use coopmint_engine::replace_file;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::init::BackboneFlags;
use crate::values;

const LISTING: &str = "devnet.json";
const WATCH_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(
    after_help = "It runs until it is stopped, and restarts no node: DIR/devnet.json has each one's command."
)]
pub(super) struct Args {
    /// The folder for the chain file, the nodes' data and their logs. An earlier devnet's is resumed
    #[arg(long, value_name = "DIR", default_value = "devnet")]
    dir: PathBuf,
    /// The founding super peers
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(1..=100))]
    super_peers: u8,
    /// The relays, which find their own upstreams
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(0..=100))]
    relays: u8,
    /// The time between blocks, or `manual` to seal only on generatetoaddress
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = interval)]
    block_interval: String,
    /// The most that a block may weigh
    #[arg(long, value_name = "N", default_value_t = 4_000_000)]
    max_block_weight: u64,
    #[command(flatten)]
    backbone: BackboneFlags,
    /// More flags for every node's `coopmint run`
    #[arg(last = true, value_name = "FLAGS")]
    flags: Vec<String>,
}

fn interval(text: &str) -> Result<String> {
    values::block_interval(text).map(|_| text.into())
}

pub(super) fn run(args: Args) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _in_runtime = runtime.enter();
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    let mut layout = Layout::new(args.super_peers.into(), args.relays.into());
    (layout.backbone, layout.max_block_weight) = (args.backbone.rules(), args.max_block_weight);
    layout.flags =
        ["--block-interval".into(), args.block_interval].into_iter().chain(args.flags).collect();
    let mut devnet = Devnet::lay_out(std::env::current_exe()?, &args.dir, &layout)?;
    let listing = args.dir.join(LISTING);
    let _it_may_not_be_there = std::fs::remove_file(&listing);
    devnet.start()?;
    let text = format!("{:#}\n", describe(&devnet));
    replace_file(&listing, text.as_bytes())
        .with_context(|| format!("cannot write {}", listing.display()))?;
    for host in devnet.hosts() {
        println!(
            "{:<14} http://{}  {}",
            host.name,
            host.rpc_listen,
            host.key.address(devnet.chain().rules().addresses)
        );
    }
    println!("The devnet is ready: see {}. Ctrl-C stops it.", listing.display());

    runtime.block_on(async {
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                () = tokio::time::sleep(WATCH_EVERY) => {}
            }
            devnet
                .reap()
                .iter()
                .for_each(|(name, status)| tracing::warn!("{name} has exited ({status})"));
        }
    });
    devnet.stop()
}

fn describe(devnet: &Devnet) -> serde_json::Value {
    let (hosts, network) = (devnet.hosts().iter(), devnet.chain().rules().addresses);
    let nodes = hosts.map(|host| {
        json!({
            "name": host.name,
            "role": if host.is_founder { "super-peer" } else { "relay" },
            "key": host.key.address(network),
            "pid": host.process().ok().map(|process| process.pid()),
            "rpc_port": host.rpc_listen.port(),
            "cookie": host.data_dir.join(".cookie"),
            "argv": devnet.argv(host),
            "listen_port": host.listen.port(),
            "p2p_port": host.p2p_listen.port(),
            "data_dir": host.data_dir,
            "log": host.log(),
        })
    });
    json!({ "format": 1, "chain": devnet.chain_file(), "nodes": nodes.collect::<Vec<_>>() })
}
