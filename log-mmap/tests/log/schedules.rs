//! Seeded schedules of work and crashes.
//!
//! After each crash the log must hold a prefix of what was attempted, and at least all that was
//! acknowledged. `COOPMINT_SCHEDULES` sets how many schedules run.

use std::panic::{AssertUnwindSafe, catch_unwind};

use coopmint_log::{Error, Reader, Writer, set_aside_with};
use rand::Rng;

use crate::support::{Rig, at, audit, is_precious};

/// A broken promise of durability.
#[derive(Debug)]
#[allow(dead_code, reason = "the fields are for the failure message")]
enum Violation {
    Lost { acknowledged: (usize, usize), found: (usize, usize) },
    Unreadable(Error),
}

struct Schedule {
    /// Its history is what has been attempted.
    rig: Rig,
    /// How many entries and notes are known to be durable.
    acknowledged: (usize, usize),
}

impl Schedule {
    fn run(seed: u64, honest_disk: bool) -> Result<(), Violation> {
        let mut rig = Rig::new(seed, 0);
        if rig.rng.gen_bool(0.5) {
            // With equal lengths, a stale record can line up with the end of a new one.
            rig.body_lens = 152..153;
        }
        let mut schedule = Self { rig, acknowledged: (0, 0) };
        for life in 0..5 {
            let rig = &mut schedule.rig;
            rig.segment_bytes = [600, 2048, 8192, 1 << 16][rig.rng.gen_range(0..4)];
            let mut writer = schedule.recover()?;
            schedule.rig.disk.skip_syncs(!honest_disk);
            schedule.arm_fault(80);
            let _cut_short = schedule.work(&mut writer).and_then(|()| {
                if schedule.rig.rng.gen_bool(0.2) {
                    writer.close()?;
                    schedule.acknowledge();
                }
                Ok(())
            });
            schedule.crash();
            schedule.rig.disk.skip_syncs(false);
            if schedule.rig.rng.gen_bool(0.25) {
                schedule.set_aside(life)?;
            }
        }
        schedule.rig.disk.power_loss();
        schedule.recover().map(drop)
    }

    fn arm_fault(&mut self, within: u64) {
        let Rig { disk, rng, .. } = &mut self.rig;
        disk.cut_power_after(rng.gen_range(0..within));
        if rng.gen_bool(0.1) {
            disk.fail_next_sync();
        }
    }

    /// Ends a life: mostly by a power loss, otherwise as a killed process that leaves its cache.
    fn crash(&mut self) {
        let Rig { disk, rng, .. } = &mut self.rig;
        disk.set_full(false);
        if rng.gen_bool(0.7) {
            disk.power_loss();
        }
        disk.cut_power_after(u64::MAX);
    }

    fn acknowledge(&mut self) {
        self.acknowledged = (self.rig.history.entries.len(), self.rig.history.notes.len());
    }

    fn work(&mut self, writer: &mut Writer) -> Result<(), Error> {
        for _ in 0..self.rig.rng.gen_range(1..25) {
            let rig = &mut self.rig;
            match rig.rng.gen_range(0..20) {
                0..8 => {
                    let count = rig.rng.gen_range(0..10);
                    let batches = rig.invent(count);
                    rig.disk.set_full(rig.rng.gen_bool(0.1));
                    if rig.rng.gen_bool(0.05) {
                        rig.disk.exhaust_next_write();
                    }
                    while let Err(error) = writer.append(&batches) {
                        if !error.is_disk_full() {
                            return Err(error);
                        }
                        rig.disk.set_full(false);
                    }
                    rig.disk.set_full(false);
                }
                8..13 => {
                    assert_eq!(writer.sync()?, rig.history.head());
                    self.acknowledge();
                }
                13..17 => rig.annotate(writer)?,
                17 => rig.disk.fail_next_sync(),
                _ => {
                    let before = rig.rng.gen_range(0..=self.acknowledged.0);
                    rig.history.prunable = rig.history.prunable.max(before);
                    writer.reader().prune(at(before), is_precious)?;
                }
            }
        }
        Ok(())
    }

    /// Repeats `attempt` through crashes until it succeeds. Only injected faults may make it fail.
    fn persist<T>(
        &mut self,
        within: u64,
        attempt: impl Fn(&Rig) -> Result<T, Error>,
    ) -> Result<T, Violation> {
        loop {
            if self.rig.rng.gen_bool(0.5) {
                self.arm_fault(within);
            }
            match attempt(&self.rig) {
                Ok(value) => {
                    self.rig.disk.cut_power_after(u64::MAX);
                    return Ok(value);
                }
                Err(error) if error.is_disk_full() || error.to_string().contains("simulated") => {
                    self.crash()
                }
                Err(error) => return Err(Violation::Unreadable(error)),
            }
        }
    }

    fn recover(&mut self) -> Result<Writer, Violation> {
        let writer = self.persist(16, Rig::try_open)?;
        let (head, notes) = audit(&writer.reader()).map_err(Violation::Unreadable)?;
        let (acknowledged, found) = (self.acknowledged, (head.size.0 as usize, notes.len()));
        if found.0 < acknowledged.0 || found.1 < acknowledged.1 {
            return Err(Violation::Lost { acknowledged, found });
        }
        let history = &mut self.rig.history;
        let first_lost_note = history.notes.get(found.1);
        assert!(first_lost_note.is_none_or(|note| note.size >= head.size), "a note was skipped");
        history.notes.truncate(found.1);
        history.cut(found.0);
        history.check(&writer.reader());
        self.acknowledge();
        Ok(writer)
    }

    fn set_aside(&mut self, life: u32) -> Result<(), Violation> {
        drop(self.recover()?);
        let (old, dir) = (self.rig.history.clone(), self.rig.beside(&format!("evidence-{life}")));
        if old.entries.is_empty() {
            return Ok(());
        }
        let keep = self.rig.rng.gen_range(0..old.entries.len());
        self.persist(90, |rig| {
            // However the last attempt ended, the log is whole, or it is cut and the tail is kept.
            if rig.view().size() != at(old.entries.len()) {
                assert_eq!(rig.view().size(), at(keep));
                old.check(&Reader::open(&dir).unwrap());
            }
            set_aside_with(&rig.dir, at(keep), &dir, rig.options())
        })?;
        self.crash();
        old.check(&Reader::open(&dir).map_err(Violation::Unreadable)?);
        self.rig.history.cut(keep);
        self.acknowledge();
        Ok(())
    }
}

#[test]
fn no_schedule_loses_what_was_acknowledged() {
    let count = std::env::var("COOPMINT_SCHEDULES").map_or(200, |count| count.parse().unwrap());
    for seed in 0..count {
        let outcome = catch_unwind(AssertUnwindSafe(|| Schedule::run(seed, true)));
        assert!(matches!(outcome, Ok(Ok(()))), "seed {seed}: {outcome:?}");
    }
}

#[test]
fn the_schedules_catch_a_disk_that_skips_its_syncs() {
    let caught = (0..20).filter(|&seed| Schedule::run(seed, false).is_err()).count();
    assert!(caught >= 10, "only {caught} of 20 schedules noticed");
}

#[test]
fn a_seed_fixes_what_a_power_loss_leaves() {
    let survivors = |seed| {
        let mut rig = Rig::new(seed, 1 << 16);
        rig.open().append(&rig.invent(100)).unwrap();
        rig.disk.power_loss();
        rig.open().head().size
    };
    let sizes: Vec<_> = (0..20).map(survivors).collect();
    assert_eq!(sizes, (0..20).map(survivors).collect::<Vec<_>>());
    assert!(sizes.contains(&at(0)) && sizes.iter().any(|&size| at(0) < size && size < at(100)));
}
