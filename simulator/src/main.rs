//! Runs the simulator on a range of seeds, and tells the story of the first that fails.

use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clap::Parser;
use coopmint_simulator::{Fault, Plan, run};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs a whole backbone from each seed, and checks its promises.
#[derive(Parser)]
struct Flags {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Tells the story of the first seed, whatever comes of it.
    #[arg(long)]
    story: bool,
    /// Goes on after a failure, and lists every one.
    #[arg(long)]
    keep_going: bool,
}

#[derive(Default)]
struct Totals {
    failed: Vec<u64>,
    seeds: u64,
    beyond_promise: u64,
    decisions: u64,
    events: u64,
    most_members: usize,
    /// The slowest payment after a kill, and with one liar and no other fault.
    slowest: [Duration; 2],
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    if flags.story {
        return tell(flags.from);
    }
    let (next, totals) = (AtomicU64::new(flags.from), Mutex::new(Totals::default()));
    let work = || loop {
        let seed = next.fetch_add(1, Relaxed);
        let has_failed = !totals.lock().expect("no run holds it").failed.is_empty();
        if seed - flags.from >= flags.seeds || (has_failed && !flags.keep_going) {
            return;
        }
        let plan = Plan::of(seed);
        let outcome = std::panic::catch_unwind(|| run(plan.clone(), false));
        let totals = &mut *totals.lock().expect("no run holds it");
        totals.seeds += 1;
        let Some(outcome) = outcome.ok().filter(|outcome| {
            outcome.violation.iter().for_each(|violation| println!("seed {seed}: {violation}"));
            outcome.violation.is_none()
        }) else {
            totals.failed.push(seed);
            continue;
        };
        totals.beyond_promise += u64::from(outcome.is_beyond_promise);
        totals.decisions += outcome.decisions;
        totals.events += outcome.events;
        totals.most_members = plan.rosters.iter().map(Vec::len).fold(totals.most_members, Ord::max);
        let kind = match (&plan.faults[..], plan.liars.len(), plan.calm.is_zero()) {
            ([(_, Fault::Kill(_))], ..) => Some(0),
            ([], 1, true) => Some(1),
            _ => None,
        };
        kind.into_iter()
            .for_each(|it| totals.slowest[it] = totals.slowest[it].max(outcome.slowest));
    };
    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        (0..cores).for_each(|_| drop(scope.spawn(work)));
    });
    let Totals {
        failed,
        seeds,
        beyond_promise,
        decisions,
        events,
        most_members,
        slowest: [killed, lied],
    } = totals.into_inner().expect("no run holds it");
    if let Some(&first) = failed.iter().min() {
        if !flags.keep_going {
            tell(first);
        }
        println!("{} of {seeds} seeds failed, and the first was {first}", failed.len());
        return ExitCode::FAILURE;
    }
    println!(
        "{seeds} seeds passed: {decisions} decisions, {events} events, up to {most_members} super peers"
    );
    println!(
        "slowest simulated payment: {killed:.2?} with a killed mint, {lied:.2?} with one liar"
    );
    println!(
        "{beyond_promise} kept a third of the stake faulty, and were checked for safety alone"
    );
    ExitCode::SUCCESS
}

fn tell(seed: u64) -> ExitCode {
    let plan = Plan::of(seed);
    println!("{plan:?}");
    let outcome = run(plan, true);
    outcome.story.iter().for_each(|line| println!("{line}"));
    let Some(violation) = outcome.violation else { return ExitCode::SUCCESS };
    println!("seed {seed}: {violation}");
    ExitCode::FAILURE
}
