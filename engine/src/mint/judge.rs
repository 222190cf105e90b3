//! The costly, parallel part of admission: parse, look up coins, price, verify scripts.
//!
//! It changes nothing. An outpoint fixes its coin's amount and script for ever,
//! so a verdict holds for as long as the coins exist, which is checked later.
//! Whatever can refuse a payment comes before its scripts.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::Txid;
use coopmint_protocol::{LogIndex, Reason, Timestamp};

use super::{Mint, Request};
use crate::coins::{Coin, Key, Origin};
use crate::governance::is_agent_record;
use crate::ledger::agent_record_work;
use crate::policy::{Policy, Price, Terms};
use crate::rules::work::{self, FAILURE_WORK, MAX_SPENT_LEN, REPEAT_WORK, Work};
use crate::rules::{self, Input, Spend, Tx, Verified};

/// A submission that has been judged.
pub(super) struct Judged<'a> {
    /// The place of its request in the batch.
    pub(super) sender: usize,
    pub(super) bytes: &'a [u8],
    pub(super) verdict: Verdict<'a>,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub(super) enum Verdict<'a> {
    /// Valid, if these coins can still be had and its locks have passed.
    Valid(Verified<'a>, Vec<Key>, Price),
    Settled(Settled),
    /// For the agents to judge, at its place in the ledger.
    AgentRecord,
}

/// An answer that spends nothing.
#[derive(Clone, Copy)]
pub(super) enum Settled {
    Reject(Reason),
    /// The transaction was accepted before, by this entry.
    Repeat(LogIndex),
}

/// A submission before any script has run.
enum Screened<Spend> {
    Payment(Spend, Vec<Key>, Price),
    Settled(Settled),
    AgentRecord,
}

/// One pass over a batch.
struct Pass<'m, 'a> {
    mint: &'m Mint,
    policy: Policy,
    terms: Terms,
    /// The index is too far behind to take more.
    is_backed_up: bool,
    /// The spends so far, whose outputs later ones may spend.
    spends: Vec<Spend<'a>>,
    /// Filled only when a coin is not in the shards, which is rare.
    positions: HashMap<Txid, usize>,
    indexed: usize,
}

/// What a look-up has read.
#[derive(Default)]
struct Reading {
    spent_len: usize,
    /// A coin is made by a spend of this pass, which may yet fail.
    is_speculative: bool,
}

impl Mint {
    /// Judges as much of what is unanswered in each request as it covers.
    ///
    /// No script runs on a coin before its parent is in the ledger: such a child, and all behind
    /// it, is left for the next pass. Only a few plain signatures are checked beside their parent's.
    pub(super) fn judge<'a>(
        &self,
        requests: &mut [Request<'a>],
        now: Timestamp,
    ) -> Vec<Judged<'a>> {
        let (mut pass, mut screened) = (Pass::new(self), Vec::new());
        for (sender, request) in requests.iter_mut().enumerate() {
            let mut next = request.outcome.answers.len();
            while request.outcome.shortfall.is_none()
                && let Some(&bytes) = request.transactions.get(next)
                && let Some(item) = pass.screen(bytes, request)
            {
                screened.push((sender, bytes, item));
                next += 1;
            }
        }
        let mut scripts = rules::verify(pass.spends, &self.ledger.options.verifier);
        let judged = |(sender, bytes, screened): (usize, _, _)| {
            let verdict = match screened {
                Screened::Payment((), keys, price) => match scripts.next().flatten() {
                    Some(verified) => Verdict::Valid(verified, keys, price),
                    None => {
                        requests[sender].outcome.work += FAILURE_WORK;
                        Verdict::Settled(Settled::Reject(Reason::Script))
                    }
                },
                Screened::Settled(settled) => Verdict::Settled(settled),
                Screened::AgentRecord => self
                    .screen_agent_record(bytes, now)
                    .map_or(Verdict::AgentRecord, Verdict::Settled),
            };
            Judged { sender, bytes, verdict }
        };
        screened.into_iter().map(judged).collect()
    }

    /// The answer to a transaction that lacks the coin of `input`. It may have spent that itself.
    pub(super) fn settle_missing(&self, txid: Txid, input: &Input<'_>) -> Settled {
        let (index, parent) = (&self.ledger.index, input.source().0);
        let awaits_parent =
            || self.deferred.has(parent) && !matches!(index.find(parent), Ok(Some(_)));
        match index.find(txid) {
            Ok(Some(entry)) => Settled::Repeat(entry),
            Ok(None) if !awaits_parent() => Settled::Reject(Reason::MissingOrSpent),
            // Its parent was turned away, or the index cannot tell just now.
            _ => self.refuse(txid, Reason::Busy),
        }
    }

    pub(super) fn refuse(&self, txid: Txid, reason: Reason) -> Settled {
        if reason == Reason::Busy {
            self.deferred.insert(txid);
        }
        Settled::Reject(reason)
    }
}

impl<'m, 'a> Pass<'m, 'a> {
    fn new(mint: &'m Mint) -> Pass<'m, 'a> {
        let (policy, terms) = mint.terms();
        let is_backed_up = mint.ledger.index.is_full(mint.ledger.marks().held);
        let (spends, positions) = Default::default();
        Pass { mint, policy, terms, is_backed_up, spends, positions, indexed: 0 }
    }

    /// Screens one submission, and counts its work. `None` means that it must wait.
    fn screen(&mut self, bytes: &'a [u8], request: &mut Request<'_>) -> Option<Screened<()>> {
        let mut reading = Reading::default();
        let read = self.read(bytes, request.max_work_each, &mut reading);
        let screening = work::screening(bytes.len(), reading.spent_len);
        let (screened, work) = match read {
            Ok((_, work)) if reading.is_speculative && !work.is_light() => return None,
            Ok((payment, work)) => (payment, work.total()),
            Err(_) if self.mint.ledger.is_backbone() && is_agent_record(bytes) => {
                match agent_record_work(bytes) {
                    work if work <= request.max_work_each => (Screened::AgentRecord, work),
                    _ => (Screened::Settled(Settled::Reject(Reason::Busy)), screening),
                }
            }
            Err(repeat @ Settled::Repeat(_)) => {
                (Screened::Settled(repeat), screening + REPEAT_WORK)
            }
            Err(settled) => (Screened::Settled(settled), screening),
        };
        // What is settled has had all its work, so it needs only that some was left for it.
        if matches!(screened, Screened::Settled(_)) && request.outcome.work < request.work {
            request.outcome.work += work;
        } else if !request.spend(work, screening) {
            return None;
        }
        Some(match screened {
            Screened::Payment(spend, keys, price) => {
                self.spends.push(spend);
                Screened::Payment((), keys, price)
            }
            Screened::Settled(settled) => Screened::Settled(settled),
            Screened::AgentRecord => Screened::AgentRecord,
        })
    }

    fn read(
        &mut self,
        bytes: &'a [u8],
        max_work: Duration,
        reading: &mut Reading,
    ) -> Result<(Screened<Spend<'a>>, Work), Settled> {
        let tx = rules::parse(bytes).map_err(Settled::Reject)?;
        let (txid, (keys, coins)) = (tx.txid, self.look_up(&tx, reading)?);
        let priced = Spend::new(tx, coins).and_then(|spend| {
            let work = Work::of(spend.tx(), spend.coins());
            let price = Price::of(&spend, work)?;
            self.policy.classify(self.terms, &price)?;
            if self.is_backed_up || price.work > max_work {
                return Err(Reason::Busy);
            }
            Ok((Screened::Payment(spend, keys, price), work))
        });
        priced.map_err(|reason| self.mint.refuse(txid, reason))
    }

    fn look_up(
        &mut self,
        tx: &Tx<'_>,
        reading: &mut Reading,
    ) -> Result<(Vec<Key>, Vec<Coin>), Settled> {
        let shards = &self.mint.ledger.state.coins;
        let keys: Vec<_> = tx.inputs.iter().map(|input| shards.key(input.outpoint)).collect();
        let mut coins = Vec::with_capacity(keys.len());
        for (key, input) in keys.iter().zip(&tx.inputs) {
            let coin = shards.get(key).or_else(|| {
                reading.is_speculative = true;
                self.made_earlier(input)
            });
            let coin = coin.ok_or_else(|| self.mint.settle_missing(tx.txid, input))?;
            reading.spent_len += coin.script.len();
            if reading.spent_len > MAX_SPENT_LEN {
                return Err(Settled::Reject(Reason::TooLarge));
            }
            coins.push(coin);
        }
        Ok((keys, coins))
    }

    fn made_earlier(&mut self, input: &Input<'_>) -> Option<Coin> {
        let txids = self.spends.iter().map(|spend| spend.tx().txid).zip(0..);
        self.positions.extend(txids.skip(self.indexed));
        self.indexed = self.spends.len();
        let (txid, vout) = input.source();
        let output = self.spends[*self.positions.get(&txid)?].tx().outputs.get(vout)?;
        // The true origin is read when the coin is claimed.
        output.is_spendable().then(|| Coin::new(*output, Origin::default()))
    }
}
