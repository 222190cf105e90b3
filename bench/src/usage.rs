//! What the kernel says that a process uses.

use std::fs;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use coopmint_devnet::join;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// A process's resident memory.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// Its heap and its stacks, in bytes.
    pub anonymous: u64,
    /// The same plus mapped files, whose pages the kernel takes back when it needs them.
    pub resident: u64,
}

impl Memory {
    /// Reads it now.
    pub fn of(pid: u32) -> Result<Memory> {
        let status = read(pid, "status")?;
        let bytes = |name: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
            kib.map(|kib| kib * 1024).with_context(|| format!("process {pid} reports no {name}"))
        };
        Ok(Memory { anonymous: bytes("RssAnon:")?, resident: bytes("VmRSS:")? })
    }
}

/// Runs `work`, and gives the most anonymous memory that the process was seen to hold meanwhile.
pub(crate) fn most_memory<T>(pid: u32, work: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
    let (working, done) = mpsc::channel::<()>();
    let sample = move || {
        let mut most = Memory::of(pid)?.anonymous;
        while done.recv_timeout(SAMPLE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            most = most.max(Memory::of(pid)?.anonymous);
        }
        anyhow::Ok(most)
    };
    thread::scope(|scope| {
        let sampler = scope.spawn(sample);
        let outcome = work();
        drop(working);
        Ok((outcome?, join(sampler)?))
    })
}

/// User and system time over all of a process's threads, to the kernel's tick.
pub(crate) fn cpu_time(pid: u32) -> Result<Duration> {
    let stat = read(pid, "stat")?;
    // The name may hold spaces. `utime` and `stime` are the 12th and 13th fields after it.
    let (_, fields) = stat.rsplit_once(')').context("a process's stat has no name")?;
    let ticks = fields.split_whitespace().skip(11).take(2).map(str::parse::<u64>);
    let ticks: u64 = ticks.sum::<Result<_, _>>()?;
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

/// Lets this process, and the children that it starts from now on, open `count` files.
pub(crate) fn allow_open_files(count: u64) -> Result<()> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let limit = maximum.unwrap_or(u64::MAX);
    ensure!(count <= limit, "{count} open files are needed, and `ulimit -Hn` allows {limit}");
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

fn read(pid: u32, file: &str) -> Result<String> {
    let path = format!("/proc/{pid}/{file}");
    fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))
}
