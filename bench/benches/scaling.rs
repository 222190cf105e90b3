//! One core against several, with no sockets: `cargo bench --workspace --bench scaling`.
//!
//! Every thread of the process is confined to the cores of a run: the workers,
//! the committer and the upkeep. So one core really means one. The serial
//! stage's figures are the mint's own counters, which measure elapsed time.

mod rig;

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use coopmint_bench::Report;
use coopmint_devnet::{Mix, Scratch};
use coopmint_engine::{Counters, Mint};
use coopmint_protocol::{LogIndex, Timestamp};
use coopmint_sigverify::{Backend, Verifier};
use rustix::io::Errno;
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use serde_json::{Value, json};

use rig::{BATCH_LEN, Rig};

/// Feeds a mint in-process, on one core and on several.
#[derive(Parser)]
struct Args {
    /// Payments in each run [default: 200000, or 1000 under `cargo test`]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    txs: Option<u32>,
    /// The inputs that they spend
    #[arg(long, value_enum, default_value_t = Mix::P2wpkh)]
    kind: Mix,
    /// The cores to compare with one
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(2..))]
    cores: u16,
    /// Runs of each, taken in turns. The one with the median rate is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The signature back end
    #[arg(long, default_value_t = Backend::Auto)]
    sigverify: Backend,
    /// Where to make the ledgers [default: a temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

struct Measurement {
    cores: usize,
    elapsed: Duration,
    before: Counters,
    after: Counters,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let allowed = sched_getaffinity(None)?;
    let all: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    let several = all.get(..args.cores.into());
    let several = several.with_context(|| format!("only {} cores are allowed", all.len()))?;

    let (mut alone, mut together) = (Vec::new(), Vec::new());
    for _ in 0..args.rounds {
        for (runs, cores) in [(&mut alone, &several[..1]), (&mut together, several)] {
            runs.push(measure(&args, cores)?);
            confine(&all)?;
        }
    }
    let [alone, together] = [alone, together].map(|mut runs| {
        runs.sort_by_key(|run| run.elapsed);
        runs.swap_remove(runs.len() / 2)
    });

    let mut report = Report::default();
    report.add("sigverify", "signature back end", Verifier::new(args.sigverify)?.name());
    report.add("kind", "kind", args.kind.to_string());
    report.add("runs", "Serial time is per payment", vec![alone.row(), together.row()]);
    report.add("speed_up", "speed-up", alone.elapsed.div_duration_f64(together.elapsed));
    if args.json {
        println!("{}", report.to_json());
    } else {
        print!("{report}");
    }
    Ok(())
}

fn measure(args: &Args, cores: &[usize]) -> Result<Measurement> {
    let count = args.txs.unwrap_or(if args.bench { 200_000 } else { 1000 });
    let rig = Rig::open(Scratch::new(args.dir.as_deref())?, Verifier::new(args.sigverify)?)?;
    let (_, workload) = rig.prepare(args.kind, count as usize)?;
    let payments: Vec<_> = workload.payments().iter().collect();
    let batches: Vec<_> = payments.chunks(BATCH_LEN).collect();

    confine(cores)?;
    let (mint, next) = (&rig.mint, AtomicUsize::new(0));
    let work = |core| {
        sched_setaffinity(None, &set_of(&[core]))?;
        feed(mint, || batches.get(next.fetch_add(1, Ordering::Relaxed)).copied())
    };
    let (before, start) = (mint.counters(), Instant::now());
    thread::scope(|scope| {
        let workers: Vec<_> = cores.iter().map(|&core| scope.spawn(move || work(core))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    let run = Measurement {
        cores: cores.len(),
        elapsed: start.elapsed(),
        before,
        after: mint.counters(),
    };
    ensure!(run.accepted() == u64::from(count), "only {} of {count} were accepted", run.accepted());
    Ok(run)
}

/// Admits batches until there are none, then waits until they are durable and signed for.
fn feed<'a>(mint: &Mint, mut next: impl FnMut() -> Option<&'a [&'a [u8]]>) -> Result<()> {
    let mut last = LogIndex(0);
    while let Some(batch) = next() {
        last = mint.admit(batch, Timestamp::now())?.pop().unwrap_or(last);
    }
    Ok(mint.ledger().block_until(last.next())?)
}

impl Measurement {
    fn accepted(&self) -> u64 {
        self.after.accepted - self.before.accepted
    }

    /// `append` joins batches to the Merkle tree and writes them. `sync` waits for the disk.
    fn row(&self) -> Value {
        let micros = |time: fn(&Counters) -> Duration| {
            (time(&self.after) - time(&self.before)).as_secs_f64() * 1e6 / self.accepted() as f64
        };
        json!({
            "cores": self.cores,
            "acked_per_s": self.accepted() as f64 / self.elapsed.as_secs_f64(),
            "per_commit": self.accepted() / (self.after.commits - self.before.commits),
            "order_us": micros(|counters| counters.ordering),
            "append_us": micros(|counters| counters.appending),
            "sign_us": micros(|counters| counters.signing),
            "serial_us": micros(|counters| counters.ordering + counters.appending + counters.signing),
            "sync_us": micros(|counters| counters.syncing),
        })
    }
}

/// Confines every thread of this process to `cores`. New threads inherit that.
fn confine(cores: &[usize]) -> Result<()> {
    for task in fs::read_dir("/proc/self/task")? {
        let thread = Pid::from_raw(task?.file_name().to_string_lossy().parse()?);
        match sched_setaffinity(thread, &set_of(cores)) {
            // It has ended since it was listed.
            Ok(()) | Err(Errno::SRCH) => {}
            Err(error) => return Err(error).context("cannot confine a thread"),
        }
    }
    Ok(())
}

fn set_of(cores: &[usize]) -> CpuSet {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    set
}
