//! Seeded schedules of faults under load. `COOPMINT_SCHEDULES` says how many, `COOPMINT_FIRST_SEED`
//! where to start, and `COOPMINT_AT_ONCE` how many run together.

mod checker;
mod payer;
mod schedule;
mod upgrade;
mod wires;

use std::env;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use bitcoin::consensus::serialize;
use coopmint_protocol::{Event, Level};

use checker::{Counts, Outcome, verdict};
use schedule::{Fault, Schedule};

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |number| number.parse().expect(name))
}

/// Runs `work` on a thread of its own, which a schedule may move to another network.
fn apart<T: Send>(seed: u64, work: impl FnOnce() -> T + Send) -> thread::Result<T> {
    let thread = thread::Builder::new().name(format!("seed {seed}"));
    thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join())
}

fn run(seed: u64) -> Counts {
    let (start, faults) = (Instant::now(), Fault::of(seed));
    // It is kept until the verdict, so that a bad one prints the nodes' logs.
    let mut schedule = Schedule::start(seed);
    let counts = schedule.run(&faults).check().unwrap_or_else(|fault| panic!("{fault:#}"));
    println!("seed {seed}, {faults:?}: {} in {:.1?}", describe(&[&counts]), start.elapsed());
    counts
}

fn describe(all: &[&Counts]) -> String {
    let sum = |count: fn(&Counts) -> usize| all.iter().copied().map(count).sum::<usize>();
    format!(
        "{} final receipts kept, {} double spends refused, {} accepted receipts set aside, {} epochs",
        sum(|each| each.final_receipts),
        sum(|each| each.double_spends_refused),
        sum(|each| each.set_aside),
        sum(|each| each.epochs),
    )
}

#[test]
fn no_schedule_loses_a_final_receipt_spends_a_coin_twice_or_forks_the_chain() {
    let (first, count) = (setting("COOPMINT_FIRST_SEED", 0), setting("COOPMINT_SCHEDULES", 4));
    let (seeds, ends) = (Mutex::new(first..first + count), Mutex::new(Vec::new()));
    let next = || seeds.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..setting("COOPMINT_AT_ONCE", 2) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let end = apart(seed, || run(seed)).map_err(|_| seed);
                    ends.lock().unwrap().push(end);
                }
            });
        }
    });
    let ends = ends.into_inner().unwrap();
    let passed: Vec<_> = ends.iter().flatten().collect();
    println!("{} schedules passed: {}", passed.len(), describe(&passed));
    let failed: Vec<_> = ends.iter().filter_map(|end| end.as_ref().err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    assert!(passed.iter().all(|counts| counts.double_spends_refused > 0));
}

#[test]
fn the_checker_finds_each_fault_that_is_put_into_a_sound_outcome() {
    let sound = apart(0, || Schedule::start(0).run(&[])).unwrap();
    sound.check().unwrap();
    let finds = |words: &str, spoil: &dyn Fn(&mut Outcome)| {
        let mut outcome = sound.clone();
        spoil(&mut outcome);
        let found = format!("{:#}", outcome.check().err().expect(words));
        assert!(found.contains(words), "{words:?} is not in: {found}");
    };
    let first = &sound.histories[0][0];
    let index = first.receipts[0].index.0 as usize;

    finds("a final receipt is lost", &|outcome| outcome.ledgers[5].entries.truncate(index));
    finds("two chains", &|outcome| outcome.ledgers[2].entries.swap(index, index + 1));
    finds("a coin is spent twice", &|outcome| {
        let mut payments = sound.histories.iter().flatten();
        let loser = payments.find(|each| matches!(verdict(each), Some(Event::Rejected { .. })));
        let body = serialize(&loser.unwrap().transaction);
        outcome.ledgers.iter_mut().for_each(|ledger| ledger.entries[index].body = body.clone());
    });
    finds("within one epoch", &|outcome| {
        let mut promise = first.receipts[0].clone();
        (promise.level, promise.index) = (Level::Accepted, promise.index.next());
        outcome.histories[0][0].receipts.push(promise);
    });
    finds("never got a final answer", &|outcome| outcome.histories[0][0].receipts.clear());
    finds("it is valid, and", &|outcome| {
        outcome.histories.iter_mut().flatten().for_each(|payment| payment.is_contested = false);
    });
    finds("is in no block", &|outcome| outcome.blocks.truncate(101));
    finds("is not the ledger's", &|outcome| outcome.blocks.swap(3, 4));
    finds("bitcoind refuses block 7", &|outcome| {
        outcome.blocks[6].txdata[0].output[0].value += bitcoin::Amount::ONE_SAT;
    });
}
