//! What a benchmark is asked to measure with.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use coopmint_devnet::{Load, Mix, Pace, Target};
use coopmint_protocol::HttpClient;

/// Enough that a core has work from one connection while the other's batch is synced.
pub(super) const CONNECTIONS_PER_CORE: usize = 2;

/// Payments a second, in the scenarios that always run at a fixed rate.
pub(super) const DEFAULT_RATE: f64 = 5000.0;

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

impl Settings {
    /// An open loop if a rate is given, and otherwise a closed one.
    pub(super) fn any_loop(&self, target: &Target) -> Result<Load> {
        self.rate.map_or_else(|| self.closed_loop(target), |rate| self.open_loop(target, rate))
    }

    pub(super) fn closed_loop(&self, target: &Target) -> Result<Load> {
        self.load(target, Pace::Closed { window: self.window })
    }

    pub(super) fn open_loop(&self, target: &Target, per_second: f64) -> Result<Load> {
        self.load(target, Pace::Open { per_second })
    }

    pub(super) fn load(&self, target: &Target, pace: Pace) -> Result<Load> {
        let by_cores = NonZeroUsize::new(CONNECTIONS_PER_CORE * target.status()?.cores);
        let connections = self.connections.or(by_cores).unwrap_or(NonZeroUsize::MIN);
        Ok(Load { node: target.listen(), connections, pace })
    }
}
