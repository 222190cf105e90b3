//! The verdict on a schedule, from what the clients were told and what the nodes have stored.
//!
//! It shares no rule with the nodes. Whether the blocks are valid is for Bitcoin Core to say.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::consensus::encode::{deserialize, serialize, serialize_hex};
use bitcoin::{Block, Transaction};
use coopmint_devnet::Bitcoind;
use coopmint_protocol::{Entry, Event, Hash, Level, LogIndex, Reason, Receipt};
use serde_json::json;

use super::payer::Payment;
use crate::core_programs::core_program;

#[derive(Clone, PartialEq)]
pub(super) struct Stored {
    pub(super) entry: Entry,
    body_hash: Hash,
    pub(super) body: Vec<u8>,
}

/// The entries that one node has shown as final, read from its disk.
#[derive(Clone)]
pub(super) struct Ledger {
    name: String,
    pub(super) entries: Vec<Stored>,
}

impl Ledger {
    pub(super) fn read(name: &str, data_dir: &Path, size: u64) -> Ledger {
        let log = coopmint_engine::read_log(data_dir).unwrap();
        let read = |index: LogIndex| {
            let span = log.span(index..index.next()).unwrap();
            let record = span.iter().next().unwrap().unwrap();
            let (entry, body) = (Entry::decode(record.header).unwrap(), record.body.unwrap());
            Stored { entry, body_hash: record.body_hash, body: body.to_vec() }
        };
        Ledger { name: name.into(), entries: (0..size).map(LogIndex).map(read).collect() }
    }

    /// Whether it has the entry of `receipt`, in its place.
    pub(super) fn keeps(&self, receipt: &Receipt) -> bool {
        let stored = self.entries.get(receipt.index.0 as usize);
        stored.is_some_and(|it| (it.entry, it.body_hash) == (receipt.entry, receipt.body_hash))
    }
}

/// All that a schedule has left.
#[derive(Clone)]
pub(super) struct Outcome {
    /// One for each client.
    pub(super) histories: Vec<Vec<Payment>>,
    pub(super) ledgers: Vec<Ledger>,
    /// The chain from height 1, as one node has served it once every payment was sealed.
    pub(super) blocks: Vec<Block>,
}

/// What a schedule has put to the test.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) final_receipts: usize,
    pub(super) double_spends_refused: usize,
    /// Accepted receipts whose entries were set aside with a tail.
    pub(super) set_aside: usize,
    pub(super) epochs: usize,
}

impl Outcome {
    pub(super) fn check(&self) -> Result<Counts> {
        let counts = self.check_ledgers()?;
        self.bitcoind_accepts().map(|()| counts)
    }

    /// All but what Bitcoin Core is asked.
    pub(super) fn check_ledgers(&self) -> Result<Counts> {
        let longest = self.ledgers.iter().max_by_key(|ledger| ledger.entries.len());
        let longest = longest.context("there is no ledger")?;
        for Ledger { name, entries } in &self.ledgers {
            let parting = entries.iter().zip(&longest.entries).position(|(a, b)| a != b);
            if let Some(index) = parting {
                bail!("two chains: {name} and {} differ in entry {index}", longest.name);
            }
        }
        no_coin_is_spent_twice(longest)?;
        let epochs: HashSet<_> = longest.entries.iter().map(|each| each.entry.epoch.0).collect();
        let mut counts = Counts { epochs: epochs.len(), ..Counts::default() };
        for (client, history) in self.histories.iter().enumerate() {
            for (number, payment) in history.iter().enumerate() {
                let checked = self.check_payment(payment, longest, &mut counts);
                checked.with_context(|| format!("payment {number} of client {client}"))?;
            }
        }
        self.every_contest_has_a_winner()?;
        self.blocks_are_the_ledgers(longest).map(|()| counts)
    }

    fn payments(&self) -> impl Iterator<Item = &Payment> {
        self.histories.iter().flatten()
    }

    fn check_payment(
        &self,
        payment: &Payment,
        longest: &Ledger,
        counts: &mut Counts,
    ) -> Result<()> {
        let bytes = serialize(&payment.transaction);
        for receipt in &payment.receipts {
            ensure!(receipt.is_for(&bytes), "its receipt is for another payment");
            let (index, kept) = (receipt.index.0 as usize, |it: &Ledger| it.keeps(receipt));
            if receipt.level == Level::Final {
                if let Some(Ledger { name, .. }) = self.ledgers.iter().find(|each| !kept(each)) {
                    bail!("a final receipt is lost: {name} lacks entry {index}");
                }
                counts.final_receipts += 1;
            } else if !kept(longest) {
                let rival = longest.entries.get(index).map(|stored| stored.entry.epoch);
                let has_ended = rival.is_none_or(|epoch| epoch > receipt.entry.epoch);
                ensure!(has_ended, "its mint has broken the receipt for {index} within one epoch");
                counts.set_aside += 1;
            }
        }
        match verdict(payment).context("it never got a final answer")? {
            Event::Accepted { .. } => {}
            Event::Rejected { reason: Reason::MissingOrSpent, .. } if payment.is_contested => {
                counts.double_spends_refused += 1;
            }
            other => {
                bail!("it is valid, and its final answer is {other:?}: {:?}", entries(payment))
            }
        }
        Ok(())
    }

    /// That there is at most one follows from the ledger.
    fn every_contest_has_a_winner(&self) -> Result<()> {
        let coin = |payment: &Payment| payment.transaction.input[0].previous_output;
        let is_taken =
            |payment: &&Payment| matches!(verdict(payment), Some(Event::Accepted { .. }));
        let spent: HashSet<_> = self.payments().filter(is_taken).map(coin).collect();
        match self.payments().map(coin).find(|coin| !spent.contains(coin)) {
            Some(coin) => bail!("every spend of {coin} was refused"),
            None => Ok(()),
        }
    }

    /// Each block must be the one that is sealed, of exactly the payments that were promised it.
    fn blocks_are_the_ledgers(&self, ledger: &Ledger) -> Result<()> {
        let (mut promised, mut seals) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for stored in &ledger.entries {
            match stored.entry.event {
                Event::Accepted { height, .. } => {
                    promised.entry(height.0).or_default().push(&stored.body);
                }
                Event::Seal { hash, .. } => seals.push(hash),
                _ => {}
            }
        }
        for (block, height) in self.blocks.iter().zip(1..) {
            let is_sealed = seals.get(height as usize - 1) == Some(&block.block_hash());
            let held: Vec<_> = block.txdata[1..].iter().map(serialize).collect();
            let is_whole = held.iter().eq(promised.remove(&height).unwrap_or_default());
            ensure!(is_sealed && is_whole, "block {height} is not the ledger's");
        }
        let is_unsealed = |payment: &Payment| {
            let last = self.blocks.len() as u32;
            matches!(verdict(payment), Some(Event::Accepted { height, .. }) if height.0 > last)
        };
        ensure!(!self.payments().any(is_unsealed), "a final payment is in no block");
        Ok(())
    }

    fn bitcoind_accepts(&self) -> Result<()> {
        let dir = tempfile::tempdir()?;
        let core = Bitcoind::spawn(core_program("bitcoind"), dir.path(), &[])?;
        let calls = self.blocks.iter().map(|block| ("submitblock", json!([serialize_hex(block)])));
        for (verdict, height) in core.http().batch(calls)?.into_iter().zip(1..) {
            let verdict = verdict?;
            ensure!(verdict.is_null(), "bitcoind refuses block {height}: {verdict}");
        }
        let tip = core.http().call("getbestblockhash", json!([]))?;
        let ours = self.blocks.last().map(Block::block_hash);
        ensure!(tip == json!(ours), "bitcoind ends at another block: {tip}");
        Ok(())
    }
}

/// What the payment's final receipt says.
pub(super) fn verdict(payment: &Payment) -> Option<Event> {
    let last = payment.receipts.iter().find(|receipt| receipt.level == Level::Final);
    last.map(|receipt| receipt.entry.event)
}

fn entries(payment: &Payment) -> Vec<(Level, LogIndex, Entry)> {
    payment.receipts.iter().map(|receipt| (receipt.level, receipt.index, receipt.entry)).collect()
}

fn no_coin_is_spent_twice(ledger: &Ledger) -> Result<()> {
    let mut spent = HashSet::new();
    for Stored { entry, body, .. } in &ledger.entries {
        if let Event::Accepted { .. } = entry.event {
            for input in deserialize::<Transaction>(body)?.input {
                let coin = input.previous_output;
                ensure!(spent.insert(coin), "a coin is spent twice: {coin}");
            }
        }
    }
    Ok(())
}
