//! Seeded power losses. `COOPMINT_SCHEDULES` says how many schedules to run, and
//! `COOPMINT_FIRST_SEED` where to start.
//!
//! A seed fixes the work and the faults. How batches group into commits is left to the threads.

use std::fs;
use std::ops::Range;

use bitcoin::consensus::serialize;
use coopmint_engine::Error;
use coopmint_log::sim::Disk;
use coopmint_protocol::{Event, Receipt};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::files::trials;
use crate::rig::{Running, Site};
use crate::toy::{self, Coin};

const CRASHES: usize = 2;

#[derive(Debug)]
#[expect(dead_code, reason = "the fields are for the message of a failing test")]
enum Violation {
    /// The ledger no longer has an entry that was acknowledged.
    Lost(Box<Receipt>),
    /// The key has signed for a history that the ledger does not continue.
    Conflict(Box<Receipt>),
    /// The ledger does not open, or fails its audit.
    Broken(Error),
}

/// A sender who keeps every receipt, and sends again whatever got none.
struct Sender {
    rng: StdRng,
    coins: Vec<Coin>,
    unanswered: Vec<Vec<u8>>,
    receipts: Vec<Receipt>,
}

impl Sender {
    /// Works until the mint fails, or for long enough.
    fn work(&mut self, mint: &Running) -> Result<(), Error> {
        for _ in 0..12 {
            // An entry that is written again after a crash thus differs from the first.
            mint.step_clock(1);
            match self.rng.gen_range(0..20) {
                0 => drop(mint.upkeep().write_snapshot()?),
                1..4 => self.receipts.push(mint.await_receipt(mint.try_seal()?.seal.unwrap())?),
                4 => self.receipts.push(mint.await_receipt(mint.admit(&[vec![]])?[0])?),
                _ => self.pay(mint)?,
            }
        }
        Ok(())
    }

    fn pay(&mut self, mint: &Running) -> Result<(), Error> {
        for _ in 0..self.rng.gen_range(1..4) {
            let at = self.rng.gen_range(0..self.coins.len());
            let payment = toy::pay_with_data(self.coins[at], &vec![0; self.rng.gen_range(0..900)]);
            self.coins[at] = toy::coins(&payment)[0];
            self.unanswered.push(serialize(&payment));
        }
        for index in mint.admit(&self.unanswered)? {
            let receipt = mint.await_receipt(index)?;
            assert!(matches!(receipt.entry.event, Event::Accepted { .. }), "{receipt:?}");
            self.unanswered.remove(0);
            self.receipts.push(receipt);
        }
        Ok(())
    }

    /// If every checkpoint is of a prefix of one log, no two conflict.
    fn check(&self, mint: &Running) -> Result<(), Violation> {
        for receipt in &self.receipts {
            let is_indexed = match receipt.entry.event {
                Event::Accepted { txid, .. } => mint.find(txid).unwrap() == Some(receipt.index),
                _ => true,
            };
            if !is_indexed || !mint.entry(receipt.index).is_ok_and(|kept| kept.0 == receipt.entry) {
                return Err(Violation::Lost(receipt.clone().into()));
            }
            if mint.log().head_at(receipt.checkpoint.size).ok() != Some(receipt.checkpoint.head()) {
                return Err(Violation::Conflict(receipt.clone().into()));
            }
        }
        Ok(())
    }
}

/// Takes a copy of `template` through crashes, some of them during recovery.
///
/// Returns the number of receipts that were given.
fn schedule(template: &Site, coins: &[Coin], seed: u64, syncs: bool) -> Result<usize, Violation> {
    let (mut site, disk, mut rng) = (template.copy(), Disk::new(seed), StdRng::seed_from_u64(seed));
    disk.skip_syncs(!syncs);
    site.storage.log.storage = disk.clone();
    site.storage.log.segment_bytes = 1 << rng.gen_range(10..16);
    site.storage.index_run_len = rng.gen_range(105..200);
    site.storage.keep_blocks = rng.gen_bool(0.5).then_some(0);
    let mut sender = Sender { rng, coins: coins.into(), unanswered: vec![], receipts: vec![] };
    for _ in 0..CRASHES {
        disk.cut_power_after(sender.rng.gen_range(0..80));
        match site.open() {
            Ok(mut mint) => {
                sender.check(&mint)?;
                let _ended_by_the_cut = sender.work(&mint);
                disk.cut_power_after(0);
                mint.stop().unwrap_err();
            }
            Err(error) if error.to_string().contains("simulated power cut") => {}
            Err(error) => return Err(Violation::Broken(error)),
        }
        disk.power_loss();
    }
    let mint = site.open().map_err(Violation::Broken)?;
    sender.check(&mint)?;
    sender.pay(&mint).map_err(Violation::Broken)?;
    assert_eq!(site.audit().map_err(Violation::Broken)?.digest, mint.digest());
    Ok(sender.receipts.len())
}

fn schedules(seeds: Range<u64>, syncs: bool) -> impl Iterator<Item = Result<usize, Violation>> {
    let mut template = Site::new();
    template.storage.log.segment_bytes = 1 << 20;
    let coins = template.start().fund(3);
    fs::remove_dir_all(template.path().join("index")).unwrap();
    seeds.map(move |seed| {
        println!("seed {seed}");
        schedule(&template, &coins, seed, syncs)
    })
}

#[test]
fn no_receipt_is_lost_and_no_two_checkpoints_conflict() {
    let (first, count) = (trials("COOPMINT_FIRST_SEED", 0), trials("COOPMINT_SCHEDULES", 100));
    let receipts: usize = schedules(first..first + count, true).map(Result::unwrap).sum();
    println!("{count} schedules kept {receipts} receipts");
    assert!(receipts as u64 >= count);
}

#[test]
fn the_harness_catches_a_mint_whose_syncs_are_skipped() {
    assert!(schedules(0..20, false).filter(Result::is_err).count() >= 5);
    // Mostly the log itself sees that something is gone. Where it cannot, the receipts must.
    assert!(schedules(0..2000, false).any(|outcome| matches!(outcome, Err(Violation::Lost(_)))));
}
