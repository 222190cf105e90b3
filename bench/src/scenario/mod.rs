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
mod figures;
mod hostile;
mod idle;
mod moves;
mod overload;
mod payments;
mod relays;
mod rpc;
mod settings;
mod shapes;
mod site;
mod sweep;

use anyhow::{Result, ensure};

use crate::Report;
pub use settings::Settings;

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
