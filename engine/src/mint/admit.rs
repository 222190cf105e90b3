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

use std::time::{Duration, Instant};

use bitcoin::Wtxid;
use bitcoin::hashes::Hash;
use coopmint_log::Batch;
use coopmint_protocol::{Entry, Event, LogIndex, Reason, Timestamp};

use super::judge::{Judged, Settled, Verdict};
use super::{Mint, Request, unpaid_entries};
use crate::Error;
use crate::coins::{Key, Origin, Unavailable};
use crate::hashing::sha256d;
use crate::journal::Spent;
use crate::order::Order;
use crate::policy::{FeeClass, Policy, Price};
use crate::rules::{Locks, Verified};

/// A submission that is ready to be ordered.
enum Ready<'a> {
    Claimed(&'a Verified<'a>, &'a [Key], &'a Price, Locks),
    Rejected(Event),
    Repeated(LogIndex),
}

/// What the sequencer has made of a submission.
#[derive(Clone, Copy)]
pub(super) enum Ordered {
    /// A new entry, and the work that it has paid for, if it has.
    New(LogIndex, Entry, Option<Duration>),
    Repeat(LogIndex),
    /// Its sender cannot cover it, or one before it.
    Unanswered,
}

impl Mint {
    /// Judges and orders `transactions`, with no limit on the work that pays no fee.
    ///
    /// Returns the entry that answers each, as [`Mint::serve`] does.
    pub fn admit(&self, transactions: &[&[u8]], now: Timestamp) -> Result<Vec<LogIndex>, Error> {
        let mut requests = [Request::unmetered(transactions.to_vec())];
        self.serve(&mut requests, now).map(|()| std::mem::take(&mut requests[0].outcome.answers))
    }

    /// Judges and orders as much of each request as it covers.
    ///
    /// A submission is answered by a new entry, or by the one that accepted the transaction
    /// before. The answers may be given once the ledger reaches them.
    /// Blocks while the disk is far behind.
    pub fn serve(&self, requests: &mut [Request<'_>], now: Timestamp) -> Result<(), Error> {
        let _permit = self.queue.enter()?;
        let gate = &self.ledger.state.gate;
        let is_open = |Request { transactions, outcome, .. }: &Request<'_>| {
            outcome.shortfall.is_none() && outcome.answers.len() < transactions.len()
        };
        while requests.iter().any(is_open) {
            let judged = self.judge(requests, now);
            let mut rest = &judged[..];
            while let [first, ..] = rest {
                let mut run = match first.verdict {
                    Verdict::AgentRecord => {
                        vec![self.apply_record(first.bytes, &mut requests[first.sender], now)]
                    }
                    _ => self.run(rest, requests, now, gate.read()),
                };
                if run.is_empty() {
                    run = self.run(rest, requests, now, gate.write());
                }
                self.enqueue(rest, &run);
                for (judged, ordered) in rest.iter().zip(&run) {
                    let outcome = &mut requests[judged.sender].outcome;
                    if let Ordered::New(index, ..) | Ordered::Repeat(index) = *ordered {
                        outcome.answers.push(index);
                    }
                    if let Ordered::New(.., Some(work)) = *ordered {
                        (outcome.paid, outcome.paid_work) =
                            (outcome.paid + 1, outcome.paid_work + work);
                    }
                }
                rest = &rest[run.len()..];
            }
        }
        Ok(())
    }

    /// Commits as long a start of `judged` as can be claimed.
    fn run<Gate>(
        &self,
        judged: &[Judged<'_>],
        requests: &mut [Request<'_>],
        now: Timestamp,
        _gate: Gate,
    ) -> Vec<Ordered> {
        let ready = self.claim_run(judged);
        let ordered = self.order_run(&ready, judged, requests, now);
        let mut spent = self.ledger.is_backbone().then(Vec::new);
        for (ready, ordered) in ready.iter().zip(&ordered) {
            if let Ready::Claimed(spend, keys, ..) = ready {
                self.apply(spend, keys, ordered, spent.as_mut());
            }
        }
        spent.into_iter().for_each(|spent| self.ledger.state.journal.lock().spend(spent));
        ordered
    }

    fn claim_run<'a>(&self, judged: &'a [Judged<'a>]) -> Vec<Ready<'a>> {
        let (mut run, mut holding) = (Vec::new(), false);
        for Judged { bytes, verdict, .. } in judged {
            let settled = match verdict {
                Verdict::Settled(settled) => *settled,
                Verdict::AgentRecord => break,
                Verdict::Valid(spend, keys, price) => match self.claim(spend, keys) {
                    Ok(locks) => {
                        run.push(Ready::Claimed(spend, keys, price, locks));
                        holding = true;
                        continue;
                    }
                    Err((input, Unavailable::Missing)) if !holding => {
                        self.settle_missing(spend.tx().txid, &spend.tx().inputs[input])
                    }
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

    /// Claims all of a transaction's coins, or else none, and says which input is in the way.
    fn claim(&self, spend: &Verified<'_>, keys: &[Key]) -> Result<Locks, (usize, Unavailable)> {
        let (state, tx) = (&self.ledger.state, spend.tx());
        let mut locks = Locks::absolute(tx);
        for (claimed, (key, input)) in keys.iter().zip(&tx.inputs).enumerate() {
            let origin = state.coins.claim(key).map_err(|why| {
                keys[..claimed].iter().for_each(|key| state.coins.release(key));
                (claimed, why)
            })?;
            locks.add(tx, input, origin, |height| state.median_time(height));
        }
        Ok(locks)
    }

    fn order_run(
        &self,
        run: &[Ready<'_>],
        judged: &[Judged<'_>],
        requests: &mut [Request<'_>],
        now: Timestamp,
    ) -> Vec<Ordered> {
        let mut ordered = Vec::with_capacity(run.len());
        let mut order = self.ledger.state.order.lock();
        let (start, policy) = (Instant::now(), self.policy());
        for (ready, judged) in run.iter().zip(judged) {
            let (index, request) = (order.next, &mut requests[judged.sender]);
            let placed = match ready {
                _ if request.is_halted() => None,
                Ready::Claimed(spend, _, price, locks) => {
                    place(&policy, &mut order, (spend, price, locks), request)
                }
                Ready::Rejected(event) => request.may_write(1).then_some((*event, None)),
                &Ready::Repeated(index) => {
                    ordered.push(Ordered::Repeat(index));
                    continue;
                }
            };
            ordered.push(placed.map_or(Ordered::Unanswered, |(event, paid)| {
                let entry = order.stamp(event, body(event, judged.bytes).len(), now);
                Ordered::New(index, entry, paid)
            }));
            self.journal_amendment(&mut order);
        }
        let held = start.elapsed();
        drop(order);
        self.tally.add(|counters| counters.ordering += held);

        for (ready, ordered) in run.iter().zip(&mut ordered) {
            if let (Ready::Claimed(spend, ..), Ordered::New(_, entry, _)) = (ready, ordered)
                && let Event::Rejected { reason, .. } = entry.event
            {
                self.refuse(spend.tx().txid, reason);
                entry.event = rejection(spend.tx().bytes, reason);
            }
        }
        ordered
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
        let &Ordered::New(index, Entry { event: Event::Accepted { txid, height, .. }, .. }, _) =
            ordered
        else {
            return keys.iter().for_each(|key| coins.release(key));
        };
        self.ledger.index.insert(txid, index);
        for (key, coin) in coins.outputs(spend.tx(), Origin { height, coinbase: false }) {
            coins.insert(&key, &coin);
        }
        if let Some(spent) = spent {
            spent.extend(keys.iter().filter_map(|key| Some((index, *key, coins.get(key)?))));
        }
        keys.iter().for_each(|key| coins.remove(key));
    }

    /// Hashes a run's new entries and hands them to the committer.
    fn enqueue(&self, judged: &[Judged<'_>], run: &[Ordered]) {
        let (mut accepted, mut rejected) = (0, 0);
        let records = judged.iter().zip(run).filter_map(|(judged, ordered)| {
            let Ordered::New(_, entry, _) = ordered else { return None };
            let is_rejected = matches!(entry.event, Event::Rejected { .. });
            *(if is_rejected { &mut rejected } else { &mut accepted }) += 1;
            Some((entry.encode(), body(entry.event, judged.bytes)))
        });
        let first = run.iter().find_map(|ordered| match *ordered {
            Ordered::New(index, ..) => Some(index),
            _ => None,
        });
        let batch = first.map(|first| Batch::new(first, records));
        let repeated = run.iter().filter(|ordered| matches!(ordered, Ordered::Repeat(_))).count();
        self.tally.add(|counters| {
            counters.accepted += accepted;
            counters.rejected += rejected;
            counters.repeated += repeated as u64;
        });
        batch.into_iter().for_each(|batch| self.queue.push(batch));
    }
}

/// The event for a payment whose coins are claimed, and the work that it pays for.
///
/// `None` if it pays for no entry, and its sender cannot cover one.
fn place(
    policy: &Policy,
    order: &mut Order,
    (spend, price, locks): (&Verified<'_>, &Price, &Locks),
    request: &mut Request<'_>,
) -> Option<(Event, Option<Duration>)> {
    let placed = policy.place(order, price, locks);
    let is_free = matches!(placed, Ok((_, FeeClass::Free)));
    if is_free && !request.may_write(unpaid_entries(spend.tx().bytes.len())) {
        return None;
    }
    match placed.and_then(|place| policy.accept(order, place, (spend, price, locks)).and(placed)) {
        Ok((height, _)) => Some((spend.event(height), (!is_free).then_some(price.work))),
        // Its hash is filled in once the lock is free.
        Err(reason) => (is_free || request.may_write(1))
            .then_some((Event::Rejected { hash: Wtxid::all_zeros(), reason }, None)),
    }
}

/// What is stored with the entry that answers `bytes`.
fn body(event: Event, bytes: &[u8]) -> &[u8] {
    if matches!(event, Event::Rejected { .. }) { &[] } else { bytes }
}

pub(super) fn rejection(bytes: &[u8], reason: Reason) -> Event {
    Event::Rejected { hash: Wtxid::from_byte_array(sha256d([bytes])), reason }
}
