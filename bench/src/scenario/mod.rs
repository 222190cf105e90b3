//! The benchmarks, one module each, and what they share.
//!
//! Each runs the node as a separate process, checks every receipt, and looks
//! for every acked payment in a sealed block. None judges a speed: each reports
//! its figures, and fails only when they do not mean what they claim.

mod backbone;
mod big_block;
mod cluster;
mod coins;
mod fan_out;
mod hostile;
mod idle;
mod moves;
mod overload;
mod payments;
mod relays;
mod rpc;
mod shapes;
mod site;
mod sweep;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use coopmint_devnet::{Audit, Load, Mix, Pace, Tally, Target};
use coopmint_protocol::HttpClient;

use crate::Report;

/// Enough that a core has work from one connection while the other's batch is synced.
const CONNECTIONS_PER_CORE: usize = 2;

/// Payments a second, in the scenarios that always run at a fixed rate.
const DEFAULT_RATE: f64 = 5000.0;

/// What to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// Throughput, ack latency and the node's CPU per payment.
    Payments,
    /// Ack latency at rising shares of the peak rate.
    Sweep,
    /// The same payments over batched JSON-RPC, to Coopmint and to Bitcoin Core.
    Rpc,
    /// One huge block sealed by the clock under load, then a snapshot under load.
    BigBlock,
    /// Memory per coin, and the time to restart from a snapshot.
    Coins,
    /// Three times the peak rate offered, then thousands of open connections.
    Overload,
    /// An honest client's ack latency, and the node's memory and disk, beside the worst senders.
    Hostile,
    /// How a transaction's CPU grows with its size, for each costly shape.
    Shapes,
    /// The CPU that a node uses when nobody pays.
    Idle,
    /// Ack latency through two relays, with a delay on each of the six hops.
    Relays,
    /// The CPU per payment of a follower, beside its mint's.
    Follower,
    /// What it costs a mint to stream its ledger to many subscribers.
    FanOut,
    /// Throughput, time to accepted and to final, and CPU per payment, on a backbone.
    Backbone,
    /// The same, and a super peer's CPU per payment over a lone mint's.
    SuperPeer,
    /// Time to final through a relay and a backbone, with a delay on every hop.
    Distant,
    /// The time from the mint's death until payments are final again.
    Failover,
    /// The pause in acks when the mint moves on request.
    Move,
}

/// How to measure. Each scenario reads the settings that concern it.
#[derive(Debug)]
pub struct Settings {
    /// The `coopmint` binary to start nodes from.
    pub binary: PathBuf,
    /// More flags for those nodes.
    pub node_flags: Vec<String>,
    /// Where their data folders go, if not in a temporary directory.
    pub dir: Option<PathBuf>,
    /// A node to use instead: its `--listen` address, and a client with its cookie.
    pub running: Option<(SocketAddr, HttpClient)>,
    /// The payments' inputs.
    pub mix: Mix,
    /// How many payments, or coins.
    pub count: usize,
    /// Payments a second in an open loop.
    pub rate: Option<f64>,
    /// How many connections carry the load, if not two for each of the node's cores.
    pub connections: Option<NonZeroUsize>,
    /// The most that a connection leaves unanswered in a closed loop.
    pub window: NonZeroUsize,
    /// How long a step of the sweep or a hostile sender lasts, or the idle node is watched.
    pub duration: Duration,
    /// Only the hostile senders with this in their names.
    pub sender: Option<String>,
    /// How much longer than predicted the big block may take to fill, as a factor.
    pub slack: f64,
    /// How many connections the overloaded node must hold at once.
    pub open_connections: usize,
    /// What is added to each hop between client, relays and mint.
    pub hop_delay: Duration,
    /// How many subscribe to the ledger.
    pub subscribers: usize,
    /// How many super peers a backbone has.
    pub super_peers: usize,
    /// How often its mint is killed, or moved.
    pub moves: usize,
    /// Calls in one JSON-RPC batch.
    pub batch: NonZeroUsize,
    /// Bitcoin Core's binary.
    pub bitcoind: Option<PathBuf>,
    /// Where to write a plot.
    pub plot: Option<PathBuf>,
}

impl Scenario {
    /// Runs it to the end. Whatever it started and wrote is then gone, except a plot.
    pub fn run(self, settings: &Settings) -> Result<Report> {
        let plots = matches!(self, Scenario::Payments | Scenario::Sweep);
        ensure!(plots || settings.plot.is_none(), "only payments and sweep draw a --plot");
        ensure!(
            plots || self == Scenario::Idle || settings.running.is_none(),
            "this scenario starts nodes of its own; --node suits payments, sweep and idle"
        );
        match self {
            Scenario::Payments => payments::run(settings),
            Scenario::Sweep => sweep::run(settings),
            Scenario::Rpc => rpc::run(settings),
            Scenario::BigBlock => big_block::run(settings),
            Scenario::Coins => coins::run(settings),
            Scenario::Overload => overload::run(settings),
            Scenario::Hostile => hostile::run(settings),
            Scenario::Shapes => shapes::run(settings),
            Scenario::Idle => idle::run(settings),
            Scenario::Relays => relays::latency(settings),
            Scenario::Follower => relays::follower(settings),
            Scenario::FanOut => fan_out::run(settings),
            Scenario::Backbone => backbone::payments(settings),
            Scenario::SuperPeer => backbone::cost(settings),
            Scenario::Distant => backbone::distant(settings),
            Scenario::Failover => moves::failover(settings),
            Scenario::Move => moves::planned(settings),
        }
    }
}

impl Settings {
    /// An open loop if a rate is given, and otherwise a closed one.
    fn any_loop(&self, target: &Target) -> Result<Load> {
        self.rate.map_or_else(|| self.closed_loop(target), |rate| self.open_loop(target, rate))
    }

    fn closed_loop(&self, target: &Target) -> Result<Load> {
        self.load(target, Pace::Closed { window: self.window })
    }

    fn open_loop(&self, target: &Target, per_second: f64) -> Result<Load> {
        self.load(target, Pace::Open { per_second })
    }

    fn load(&self, target: &Target, pace: Pace) -> Result<Load> {
        let by_cores = NonZeroUsize::new(CONNECTIONS_PER_CORE * target.status()?.cores);
        let connections = self.connections.or(by_cores).unwrap_or(NonZeroUsize::MIN);
        Ok(Load { node: target.listen(), connections, pace })
    }
}

impl Report {
    /// A report that opens with what the node runs on.
    fn on(target: &Target) -> Result<Report> {
        let (status, mut report) = (target.status()?, Report::default());
        report.add("sigverify", "signature back end", status.sigverify);
        report.add("transport", "transport", status.transport);
        report.add("cores", "cores", status.cores);
        Ok(report)
    }

    fn add_latencies(&mut self, tally: &Tally) {
        self.add("acked_per_s", "acked per second", tally.acked_per_second());
        self.add("p50_ms", "ack p50, ms", tally.latency_ms(0.5));
        self.add("p99_ms", "ack p99, ms", tally.latency_ms(0.99));
        self.add("p999_ms", "ack p99.9, ms", tally.latency_ms(0.999));
        self.add("max_ms", "slowest ack, ms", tally.latency_ms(1.0));
        if let Some(finality) = tally.finality() {
            self.add("final_p50_ms", "final p50, ms", finality.latency_ms(0.5));
            self.add("final_p99_ms", "final p99, ms", finality.latency_ms(0.99));
            self.add("final_p999_ms", "final p99.9, ms", finality.latency_ms(0.999));
            self.add("final_max_ms", "slowest final, ms", finality.latency_ms(1.0));
            self.add("broken", "accepted receipts broken", finality.broken);
        }
    }

    /// Only a mint that fails may break an accepted receipt.
    fn require_unbroken(&mut self, tally: &Tally) {
        if let Some(broken @ 1..) = tally.finality().map(|finality| finality.broken) {
            self.fault(format_args!("{broken} accepted receipts differ from their final ones"));
        }
    }

    /// Adds what became of the payments. Every one is valid, so any but an ack is a fault.
    fn add_outcomes<'a>(&mut self, tallies: impl IntoIterator<Item = &'a Tally>, audit: &Audit) {
        let (mut acked, mut rejected) = (0, 0);
        for tally in tallies {
            (acked, rejected) = (acked + tally.acked(), rejected + tally.rejected());
            if let Err(rejections) = tally.require_all_acked() {
                self.fault(rejections);
            }
        }
        self.add("acked", "acked", acked);
        self.add("rejected", "rejected", rejected);
        self.add("lost", "lost", audit.lost);
        if audit.lost > 0 {
            self.fault(format_args!("{} acked payments are not in their blocks", audit.lost));
        }
    }
}

fn micros_each(total: Duration, count: u64) -> f64 {
    total.as_secs_f64() * 1e6 / count.max(1) as f64
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
