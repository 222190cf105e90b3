//! `coopmint bench`: measures a node and prints the figures.
//!
//! Standard output gets the figures and nothing else. The exit status is a
//! failure if a payment was rejected or lost, and never because of a speed.

use std::env;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use coopmint_bench::{Scenario, Settings};
use coopmint_devnet::Mix;
use coopmint_protocol::HttpClient;

const OWN_NODE: &str = "The node that it starts";
const RUNNING_NODE: &str = "A running regtest node instead";
const SCENARIOS: &str = "Single scenarios";

/// Measure throughput, latency and cost, with real payments and checked receipts.
#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// What to measure
    #[arg(long, value_enum, default_value_t = Scenario::Payments)]
    scenario: Scenario,
    /// The inputs that the payments spend
    #[arg(long, value_enum, default_value_t = Mix::P2wpkh)]
    kind: Mix,
    /// How many payments to send; for the coins scenario, how many coins to make
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000_000))]
    txs: u32,
    /// Send on a fixed schedule, and time each ack from its scheduled send [default: as fast as
    /// the node answers; across big-block's seal, a quarter of that; for relays and fan-out, 5000;
    /// for distant, 2000; for failover and move, 1000; for hostile, 200]
    #[arg(long, value_name = "PER_S", value_parser = within(0.01..=1e9))]
    rate: Option<f64>,
    /// Connections that carry the load [default: two per core; for overload's flood, 32]
    #[arg(long, value_name = "N")]
    connections: Option<NonZeroUsize>,
    /// Without --rate, the most payments that one connection leaves unanswered
    #[arg(long, value_name = "N", default_value = "1024")]
    window: NonZeroUsize,
    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
    /// Draw latency by percentile, or for the sweep against load
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,

    /// Cores for the node [default: the node's own]
    #[arg(long, value_name = "N", help_heading = OWN_NODE, conflicts_with = "node")]
    cores: Option<NonZeroUsize>,
    /// The node's signature back end: auto or libsecp [default: auto]
    #[arg(long, value_name = "NAME", help_heading = OWN_NODE, conflicts_with = "node")]
    sigverify: Option<String>,
    /// Where to make its data folder, on the disk to be measured [default: a temporary directory]
    #[arg(long, value_name = "DIR", help_heading = OWN_NODE, conflicts_with = "node")]
    dir: Option<PathBuf>,

    /// Its --listen address. The benchmark adds over 100 blocks to its chain
    #[arg(long, value_name = "ADDR", help_heading = RUNNING_NODE, requires_all = ["rpc", "cookie"])]
    node: Option<SocketAddr>,
    /// Its --rpc-listen address. On a backbone, the mint's, whichever node takes the payments
    #[arg(long, value_name = "ADDR", help_heading = RUNNING_NODE, requires = "node")]
    rpc: Option<SocketAddr>,
    /// The .cookie file in its data folder
    #[arg(long, value_name = "FILE", help_heading = RUNNING_NODE, requires = "node")]
    cookie: Option<PathBuf>,

    /// sweep: the length of each step. idle: how long the node is watched. hostile: how long each
    /// sender sends. shapes: how long all are timed
    #[arg(long, value_name = "TIME", default_value = "5s", help_heading = SCENARIOS)]
    #[arg(value_parser = duration)]
    duration: Duration,
    /// hostile: only the senders with this in their names
    #[arg(long, value_name = "TEXT", help_heading = SCENARIOS)]
    sender: Option<String>,
    /// rpc: Bitcoin Core's bitcoind, which scripts/build-bitcoind builds
    #[arg(long, value_name = "PATH", help_heading = SCENARIOS)]
    bitcoind: Option<PathBuf>,
    /// rpc: calls in one batch
    #[arg(long, value_name = "N", default_value = "2000", help_heading = SCENARIOS)]
    batch: NonZeroUsize,
    /// big-block: the time allowed to fill the block, as a multiple of the time predicted
    #[arg(long, value_name = "FACTOR", default_value_t = 1.3, help_heading = SCENARIOS)]
    #[arg(value_parser = within(1.0..=100.0))]
    slack: f64,
    /// overload: connections to hold open at once
    #[arg(long, value_name = "N", default_value_t = 10_000, help_heading = SCENARIOS)]
    open_connections: u16,
    /// relays, distant: the delay added to each hop
    #[arg(long, value_name = "TIME", default_value = "50ms", help_heading = SCENARIOS)]
    #[arg(value_parser = duration)]
    hop_delay: Duration,
    /// fan-out: subscribers to the ledger
    #[arg(long, value_name = "N", default_value_t = 100, help_heading = SCENARIOS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    subscribers: u16,
    /// backbone, super-peer, distant, failover, move: super peers, of equal stake
    #[arg(long, value_name = "N", default_value_t = 4, help_heading = SCENARIOS)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    super_peers: u8,
    /// failover, move: how often the mint is killed, or moved
    #[arg(long, value_name = "N", default_value_t = 4, help_heading = SCENARIOS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    moves: u16,
}

/// Runs the benchmark and prints its report.
pub(super) fn run(args: Args) -> Result<()> {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; for figures to quote, build with --release");
    }
    let (scenario, json) = (args.scenario, args.json);
    let report = scenario.run(&settings(args)?)?;
    if json {
        writeln!(io::stdout(), "{}", report.to_json())?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    report.verdict()
}

fn settings(args: Args) -> Result<Settings> {
    let running = match (args.node, args.rpc, args.cookie) {
        (Some(node), Some(rpc), Some(cookie)) => {
            Some((node, HttpClient::new(rpc).with_cookie(cookie)?))
        }
        _ => None,
    };
    let cores = args.cores.map(|cores| format!("--cores={cores}"));
    let sigverify = args.sigverify.map(|name| format!("--sigverify={name}"));
    Ok(Settings {
        binary: env::current_exe().context("cannot find this program's own file")?,
        node_flags: cores.into_iter().chain(sigverify).collect(),
        dir: args.dir,
        running,
        mix: args.kind,
        count: args.txs as usize,
        rate: args.rate,
        connections: args.connections,
        window: args.window,
        duration: args.duration,
        sender: args.sender,
        slack: args.slack,
        open_connections: args.open_connections.into(),
        hop_delay: args.hop_delay,
        subscribers: args.subscribers.into(),
        super_peers: args.super_peers.into(),
        moves: args.moves.into(),
        batch: args.batch,
        bitcoind: args.bitcoind,
        plot: args.plot,
    })
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number
            .with_context(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

fn duration(text: &str) -> Result<Duration> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(3600);
    let duration = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    duration.context("expected a time from 1ms to 1h, such as 5s")
}
