//! Fitting the process to its machine: CPUs, descriptors, io_uring, logs and panics.

use std::io::IsTerminal;

use coopmint_relay::{Limits, Transport};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Kept back from connections, for the log, the index, HTTP and known nodes.
const RESERVED_DESCRIPTORS: u64 = 768 + Limits::EXTRA_CONNECTIONS as u64;

/// The CPUs that this process may run on.
pub(crate) fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect()
}

pub(crate) fn pin_this_thread(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu);
    if let Err(error) = sched_setaffinity(None, &only) {
        tracing::warn!("cannot pin a core to CPU {cpu}: {error}");
    }
}

/// Gives this thread a third of the usual share of a CPU that others want too.
pub(crate) fn yield_to_the_cores() {
    const STEPS: i32 = 5;
    // On Linux a thread has a priority of its own.
    let _it_runs_all_the_same = rustix::process::nice(STEPS);
}

/// Raises the limit on descriptors, and returns how many of `wanted` connections fit it.
pub(crate) fn room_for_connections(wanted: usize) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _else_the_old_limit_stands =
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = limit.saturating_sub(RESERVED_DESCRIPTORS).max(limit / 4);
    if room < wanted as u64 {
        tracing::warn!("the limit of {limit} open files allows only {room} connections");
    }
    wanted.min(room.try_into().unwrap_or(usize::MAX))
}

/// io_uring where it is allowed, and epoll otherwise.
pub(crate) fn transport(cores: usize) -> Transport {
    Transport::probe(cores).unwrap_or_else(|error| {
        tracing::warn!("io_uring is not available ({error}), so the node runs on epoll");
        Transport::Epoll
    })
}

/// How a log's lines are written.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum LogFormat {
    /// For people
    Text,
    /// One object a line, with `timestamp`, `level` and `message`
    Json,
}

/// Sends our own logs, from `level` up, to standard error.
pub(crate) fn start_logs(level: LevelFilter, format: LogFormat) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let ours = Targets::new().with_target("coopmint", level);
    let _set_already = tracing_subscriber::registry().with(lines).with(ours).try_init();
}

/// A panic is a broken invariant: no other thread may go on acknowledging payments.
pub(crate) fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
