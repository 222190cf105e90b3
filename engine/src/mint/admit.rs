//! Turning verdicts into entries, so that the ledger is a valid serial history.
//!
//! A batch is committed in *runs*, usually one. For each run a core:
//!
//! 1. **claims** the coins of each transaction, which stops anyone else spending them;
//! 2. **orders** the run under the sequencer's lock, the only serial step;
//! 3. **applies** it: notes the txids, adds the new coins, and removes the spent ones.
//!
//! A coin can be claimed only after step 3 has added it, so a child is always
//! ordered after its parent. A run ends at a coin that cannot be claimed, since
//! the run itself may be about to make or free that coin. If another core's claim
//! is in the way, the run is tried again with the gate held alone. No core waits
//! while it holds a claim, so there is no deadlock, and no verdict rests on a
//! claim that is later released.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bitcoin::Wtxid;
use bitcoin::hashes::Hash;
use coopmint_log::Batch;
use coopmint_protocol::{Entry, Event, Height, LogIndex, Reason, Timestamp};

use super::Mint;
use super::judge::{Settled, Verdict};
use crate::Error;
use crate::coins::{Key, Origin, Unavailable};
use crate::hashing::sha256d;
use crate::journal::Spent;
use crate::order::Order;
use crate::rules::{Locks, Verified};

/// A submission that is ready to be ordered.
enum Ready<'a> {
    Claimed(&'a Verified<'a>, &'a [Key], Locks),
    Rejected(Event),
    Repeated(LogIndex),
}

/// A submission that has its place.
pub(super) struct Ordered {
    pub(super) index: LogIndex,
    /// `None` for a repeat.
    pub(super) entry: Option<Entry>,
}

impl Mint {
    /// Judges and orders `transactions`, which may spend earlier ones among them.
    ///
    /// Returns the entry that answers each: a new one, or the one that accepted
    /// the transaction before. The answers may be given once the ledger reaches them.
    /// Blocks while the disk is far behind.
    pub fn admit(&self, transactions: &[&[u8]], now: Timestamp) -> Result<Vec<LogIndex>, Error> {
        let _shift = self.queue.enter()?;
        let verdicts = self.judge(transactions, now);
        let gate = &self.ledger.state.gate;
        let mut answers = Vec::with_capacity(transactions.len());
        while answers.len() < transactions.len() {
            let (bytes, verdicts) = (&transactions[answers.len()..], &verdicts[answers.len()..]);
            let mut run = match verdicts[0] {
                Verdict::Record => vec![self.enact(bytes[0], now)],
                _ => self.run(bytes, verdicts, now, gate.read()),
            };
            if run.is_empty() {
                run = self.run(bytes, verdicts, now, gate.write());
            }
            self.enqueue(bytes, &run);
            answers.extend(run.iter().map(|ordered| ordered.index));
        }
        Ok(answers)
    }

    /// Whether payments are being turned away until blocks are sealed or the index catches up.
    pub(super) fn is_busy(&self) -> bool {
        self.backlog_full.load(Relaxed) || self.ledger.index.is_full(self.ledger.marks().held)
    }

    /// Commits as long a start of `verdicts` as can be claimed.
    fn run<Gate>(
        &self,
        bytes: &[&[u8]],
        verdicts: &[Verdict<'_>],
        now: Timestamp,
        _gate: Gate,
    ) -> Vec<Ordered> {
        let ready = self.claim_run(bytes, verdicts);
        let ordered = self.order_run(&ready, now);
        let mut spent = self.ledger.is_backbone().then(Vec::new);
        for (ready, ordered) in ready.iter().zip(&ordered) {
            if let Ready::Claimed(spend, keys, _) = ready {
                self.apply(spend, keys, ordered, spent.as_mut());
            }
        }
        spent.into_iter().for_each(|spent| self.ledger.state.journal.lock().spend(spent));
        ordered
    }

    fn claim_run<'a>(&self, bytes: &[&[u8]], verdicts: &'a [Verdict<'a>]) -> Vec<Ready<'a>> {
        let (mut run, mut holding) = (Vec::new(), false);
        for (bytes, verdict) in bytes.iter().zip(verdicts) {
            let settled = match verdict {
                Verdict::Settled(settled) => *settled,
                Verdict::Record => break,
                Verdict::Valid(spend, keys) => match self.claim(spend, keys) {
                    Ok(locks) => {
                        run.push(Ready::Claimed(spend, keys, locks));
                        holding = true;
                        continue;
                    }
                    Err(Unavailable::Missing) if !holding => self.settle_missing(spend.tx().txid),
                    Err(_) => break,
                },
            };
            run.push(match settled {
                Settled::Reject(reason) => Ready::Rejected(rejection(bytes, reason)),
                Settled::Repeat(index) => Ready::Repeated(index),
            });
        }
        run
    }

    /// Claims all of a transaction's coins, or none.
    fn claim(&self, spend: &Verified<'_>, keys: &[Key]) -> Result<Locks, Unavailable> {
        let (state, tx) = (&self.ledger.state, spend.tx());
        let mut locks = Locks::absolute(tx);
        for (claimed, (key, input)) in keys.iter().zip(&tx.inputs).enumerate() {
            let release = |_: &_| keys[..claimed].iter().for_each(|key| state.coins.release(key));
            let origin = state.coins.claim(key).inspect_err(release)?;
            locks.add(tx, input, origin, |height| state.median_time(height));
        }
        Ok(locks)
    }

    fn order_run(&self, run: &[Ready<'_>], now: Timestamp) -> Vec<Ordered> {
        let mut ordered = Vec::with_capacity(run.len());
        let mut order = self.ledger.state.order.lock();
        let start = Instant::now();
        for ready in run {
            let index = order.next;
            let (event, body_len) = match ready {
                Ready::Claimed(spend, _, locks) => match self.place(&mut order, spend, locks) {
                    Ok(height) => (spend.event(height), spend.tx().bytes.len()),
                    // Its hash is filled in once the lock is free.
                    Err(reason) => (Event::Rejected { hash: Wtxid::all_zeros(), reason }, 0),
                },
                Ready::Rejected(event) => (*event, 0),
                &Ready::Repeated(index) => {
                    ordered.push(Ordered { index, entry: None });
                    continue;
                }
            };
            ordered.push(Ordered { index, entry: Some(order.stamp(event, body_len, now)) });
            self.journal_amendment(&mut order);
        }
        let held = start.elapsed();
        drop(order);
        self.tally.add(|counters| counters.ordering += held);

        for (ready, ordered) in run.iter().zip(&mut ordered) {
            if let (Ready::Claimed(spend, ..), Some(entry)) = (ready, &mut ordered.entry)
                && let Event::Rejected { reason, .. } = entry.event
            {
                entry.event = rejection(spend.tx().bytes, reason);
            }
        }
        ordered
    }

    fn place(
        &self,
        order: &mut Order,
        spend: &Verified<'_>,
        locks: &Locks,
    ) -> Result<Height, Reason> {
        // Once one is turned away all are, so that small payments do not overtake a large one.
        if self.backlog_full.load(Relaxed) {
            return Err(Reason::Busy);
        }
        let open = Height(self.open_height.load(Relaxed));
        let height = order.choose(spend.cost(), open, &self.limits);
        let placed = order.accept(height, spend, locks, &self.limits);
        if placed == Err(Reason::Busy) {
            self.backlog_full.store(true, Relaxed);
        }
        placed.map(|()| height)
    }

    /// Whoever finds the inputs gone will find the txid and the outputs already there.
    fn apply(
        &self,
        spend: &Verified<'_>,
        keys: &[Key],
        ordered: &Ordered,
        spent: Option<&mut Vec<Spent>>,
    ) {
        let coins = &self.ledger.state.coins;
        let Some(Entry { event: Event::Accepted { txid, height, .. }, .. }) = ordered.entry else {
            return keys.iter().for_each(|key| coins.release(key));
        };
        self.ledger.index.insert(txid, ordered.index);
        for (key, coin) in coins.outputs(spend.tx(), Origin { height, coinbase: false }) {
            coins.insert(&key, &coin);
        }
        if let Some(spent) = spent {
            spent
                .extend(keys.iter().filter_map(|key| Some((ordered.index, *key, coins.get(key)?))));
        }
        keys.iter().for_each(|key| coins.remove(key));
    }

    /// Hashes a run's new entries and hands them to the committer.
    fn enqueue(&self, bytes: &[&[u8]], run: &[Ordered]) {
        let (mut accepted, mut rejected) = (0, 0);
        let records = bytes.iter().zip(run).filter_map(|(&bytes, ordered)| {
            let entry = ordered.entry?;
            let is_accepted = !matches!(entry.event, Event::Rejected { .. });
            *(if is_accepted { &mut accepted } else { &mut rejected }) += 1;
            Some((entry.encode(), if is_accepted { bytes } else { &[] }))
        });
        let first = run.iter().find(|ordered| ordered.entry.is_some());
        let batch = first.map(|first| Batch::new(first.index, records));
        self.tally.add(|counters| {
            counters.accepted += accepted;
            counters.rejected += rejected;
            counters.repeated += run.len() as u64 - accepted - rejected;
        });
        batch.into_iter().for_each(|batch| self.queue.push(batch));
    }
}

pub(super) fn rejection(bytes: &[u8], reason: Reason) -> Event {
    Event::Rejected { hash: Wtxid::from_byte_array(sha256d([bytes])), reason }
}
