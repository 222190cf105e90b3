//! The load generator.
//!
//! It shares its cores with the node, so while the clock runs it only writes,
//! reads and notes the time. Its threads block and never spin. Receipts are
//! kept as they came, and are checked once the clock has stopped.

mod connection;
mod crowd;
mod recording;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use coopmint_protocol::{Client, Level};
use indicatif::ProgressBar;

use crate::{Payments, progress};
use connection::Shared;
pub use connection::{Pace, join};
pub use crowd::crowd;
pub use recording::{Finality, Recording, Tally};

/// A way to send payments to a node.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The node's `--listen` address.
    pub node: SocketAddr,
    /// How many connections share the payments.
    pub connections: NonZeroUsize,
    /// When they are sent.
    pub pace: Pace,
}

impl Load {
    /// Sends every payment and waits for every answer.
    pub fn run<'a>(&self, payments: Payments<'a>) -> Result<Recording<'a>> {
        self.run_until(payments, &AtomicBool::new(false), progress::bar("sending", payments.len()))
    }

    /// Sends payments for as long as `event` takes. It is an error if they run out first.
    pub fn run_during<'a, T>(
        &self,
        payments: Payments<'a>,
        event: impl FnOnce() -> Result<T>,
    ) -> Result<(Recording<'a>, T)> {
        let stop = AtomicBool::new(false);
        let (recording, outcome) = thread::scope(|scope| {
            let load = scope.spawn(|| self.run_until(payments, &stop, ProgressBar::hidden()));
            let outcome = event();
            stop.store(true, Ordering::Relaxed);
            (join(load), outcome)
        });
        let (outcome, recording) = (outcome?, recording?);
        let count = payments.len();
        ensure!(recording.sent() < count, "all {count} payments were sent before it was over");
        Ok((recording, outcome))
    }

    /// Sends payments until they run out or `stop` is set, and waits for the answers to those.
    pub fn run_until<'a>(
        &self,
        payments: Payments<'a>,
        stop: &AtomicBool,
        bar: ProgressBar,
    ) -> Result<Recording<'a>> {
        let connect = |_| Client::connect_at(self.node, None, Level::Accepted);
        let clients: Result<Vec<_>, _> = (0..self.connections.get()).map(connect).collect();
        let clients = clients.with_context(|| format!("cannot connect to {}", self.node))?;
        let (start, unclaimed) = (Instant::now(), AtomicUsize::new(0));
        let Load { pace, connections, .. } = *self;
        let run = &Shared { pace, connections, payments, start, unclaimed, stop, bar };
        let transcripts = thread::scope(|scope| {
            let drive = |(at, client)| scope.spawn(move || connection::drive(run, at, client));
            let threads: Vec<_> = clients.into_iter().enumerate().map(drive).collect();
            threads.into_iter().map(join).collect::<Result<_, _>>()
        });
        let transcripts = transcripts.with_context(|| format!("load on {} failed", self.node))?;
        Ok(Recording { payments, start, transcripts })
    }
}
