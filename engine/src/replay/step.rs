//! One run of entries, checked against the state but not yet applied to it.

use std::collections::{HashMap, HashSet};

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash as _;
use bitcoin::{BlockHash, OutPoint, Txid};
use coopmint_protocol::{Entry, Event, Height, LogIndex, NodeKey, Reason};
use rayon::prelude::*;

use super::epoch;
use super::input::{CheckLevel, RawEntry, Replay, require};
use crate::agents::RecordContext;
use crate::blocks::{Block, Draft, Seal, Trees, seal};
use crate::coins::{Coin, Key, Origin};
use crate::governance::is_agent_record;
use crate::hashing::Prehashed;
use crate::order::{Limits, Order};
use crate::rules::{self, Locks, Spend, Tx};
use crate::store::scan;
use crate::{Error, Fault};

/// Transactions per call of the signature verifier.
const VERIFY_BATCH: usize = 256;

/// An entry, with all the work done that needs no other entry of the step.
struct Prepared<'a> {
    index: LogIndex,
    entry: Entry,
    body: &'a [u8],
    payment: Option<Result<Payment<'a>, Reason>>,
}

struct Payment<'a> {
    tx: Tx<'a>,
    /// Each input's coin, if it existed before the step.
    inputs: Vec<(Key, Option<Coin>)>,
    outputs: Vec<(Key, Coin)>,
}

impl<'a> Prepared<'a> {
    fn new(record: &RawEntry<'a>, replay: Replay<'_>) -> Result<Prepared<'a>, Error> {
        let (index, entry) = (record.index, scan::decode(record.index, record.header)?);
        let body = match (record.body, entry.event) {
            (Some(body), _) => body,
            (None, Event::Rejected { .. }) => &[],
            (None, _) => return Err(Error::Pruned(index)),
        };
        let coins = &replay.state.coins;
        let payment = match entry.event {
            Event::Accepted { height, .. } => Some(rules::parse(body).map(|tx| {
                let keys = tx.inputs.iter().map(|input| coins.key(input.outpoint));
                let inputs = keys.map(|key| (key, coins.get(&key))).collect();
                let outputs = coins.outputs(&tx, Origin { height, coinbase: false }).collect();
                Payment { tx, inputs, outputs }
            })),
            _ => None,
        };
        Ok(Prepared { index, entry, body, payment })
    }
}

/// The changes that a run of valid entries makes.
pub(crate) struct Step<'a> {
    order: Order,
    blocks: Vec<Block>,
    /// Coinbases and records.
    others: Vec<(Txid, LogIndex)>,
    /// The sequencer's state after each change to the agents' state.
    amendments: Vec<Order>,
    /// Coins made in the step and still unspent.
    made: HashMap<Key, Coin, Prehashed>,
    /// Coins from before the step that it spends.
    spent: HashSet<Key, Prehashed>,
    spends: Vec<Spend<'a>>,
    /// The entry and the block of each spend.
    places: Vec<(LogIndex, Height)>,
}

impl<'a> Step<'a> {
    /// Checks `records`, which continue the state. The log holds all entries before them.
    pub(crate) fn check(
        replay: Replay<'_>,
        records: &[RawEntry<'a>],
        check_level: CheckLevel,
    ) -> Result<Step<'a>, Error> {
        let prepare = |record| Prepared::new(record, replay);
        let prepared: Vec<_> = records.par_iter().with_min_len(64).map(prepare).collect();
        let mut step = Step {
            order: replay.state.order.lock().clone(),
            blocks: Vec::new(),
            others: Vec::new(),
            amendments: Vec::new(),
            made: HashMap::with_capacity_and_hasher(2 * records.len(), Prehashed::default()),
            spent: HashSet::with_capacity_and_hasher(records.len(), Prehashed::default()),
            spends: Vec::with_capacity(records.len()),
            places: Vec::with_capacity(records.len()),
        };
        let limits = Limits::new(replay.chain, None);
        let walked = prepared
            .into_iter()
            .try_for_each(|entry| step.enter(replay, entry?, &limits, check_level));
        // A failing script before the entry that stopped the walk is the earlier fault.
        if check_level == CheckLevel::Full {
            step.check_scripts(replay)?;
        }
        walked.map(|()| step)
    }

    /// The mint after the step.
    pub(crate) fn mint(&self) -> Option<NodeKey> {
        self.order.mint
    }

    /// The step's transactions, coinbases and records included, each with its entry.
    pub(crate) fn txids(&self) -> impl Iterator<Item = (Txid, LogIndex)> {
        let spends = self.spends.iter().zip(&self.places);
        spends.map(|(spend, place)| (spend.tx().txid, place.0)).chain(self.others.clone())
    }

    /// Makes the step's changes.
    pub(crate) fn apply(self, replay: Replay<'_>) {
        let Replay { state, assembler, .. } = replay;
        let (made, spent): (Vec<_>, Vec<_>) =
            (self.made.iter().collect(), self.spent.iter().collect());
        let changing = state.gate.read();
        let mut journal = state.journal.lock();
        if journal.wants(self.order.next) {
            let spends = self.spends.iter().zip(&self.places);
            let coins = spends.flat_map(|(spend, &(index, _))| {
                let keys = spend.tx().inputs.iter().map(|input| state.coins.key(input.outpoint));
                keys.zip(spend.coins()).map(move |(key, coin)| (index, key, coin.clone()))
            });
            journal.spend(coins.collect());
        }
        self.amendments
            .into_iter()
            .chain([self.order.clone()])
            .for_each(|order| journal.mark(order));
        drop(journal);
        self.blocks.into_iter().for_each(|block| state.blocks.write().push(block));
        // Before the coins, so that whoever reads a coin knows which entries to wait for.
        let tip = self.order.tip;
        *state.order.lock() = self.order;
        made.par_iter().with_min_len(512).for_each(|(key, coin)| state.coins.insert(key, coin));
        spent.par_iter().with_min_len(512).for_each(|key| state.coins.remove(key));
        drop(changing);
        assembler.lock().forget(tip);
    }

    fn enter(
        &mut self,
        replay: Replay<'_>,
        prepared: Prepared<'a>,
        limits: &Limits,
        check_level: CheckLevel,
    ) -> Result<(), Error> {
        let Prepared { index, entry, body, payment } = prepared;
        assert_eq!(index, self.order.next);
        let outcome = match (entry.event, payment) {
            (Event::EpochStart { mint }, _) => {
                epoch::check(replay, &self.order, (entry.epoch, mint), body)?
                    .map(|()| self.order.open_epoch(entry.epoch, mint))
            }
            _ if self.order.mint.is_none() => Err(Fault::Entry("no epoch has started")),
            (Event::Accepted { height, .. }, Some(payment)) => payment
                .map_err(Fault::from)
                .and_then(|payment| self.accept(replay, &entry, height, payment, limits)),
            (Event::Rejected { .. }, _) => require(body.is_empty(), "a rejection has a body"),
            (Event::Record { id }, _) => self.apply_record(replay, &entry, id, body),
            (Event::Seal { hash, height }, _) => {
                let draft = self.order.oldest_draft();
                let trees = (check_level == CheckLevel::Full).then(|| self.trees(replay, &draft));
                let claim = Claim { hash, height, seconds: entry.time.seconds(), body };
                self.seal(replay, &claim, &draft, trees.transpose()?.as_ref())
            }
            _ => Err(Fault::Entry("it is of a kind that this release does not know")),
        };
        outcome
            .and_then(|()| require(entry.time >= self.order.time, "its time runs backwards"))
            .and_then(|()| require(entry.epoch == self.order.epoch, "it is of another epoch"))
            .map_err(|fault| Error::Invalid { index, fault })?;
        self.order.stamp(entry.event, body.len(), entry.time);
        self.amendments.extend(self.order.amendment());
        Ok(())
    }

    fn apply_record(
        &mut self,
        replay: Replay<'_>,
        entry: &Entry,
        id: Txid,
        body: &[u8],
    ) -> Result<(), Fault> {
        let agents = self.order.governance.agents.as_ref();
        let agents = agents.ok_or(Fault::Entry("it is a record on a chain without agents"))?;
        require(
            is_agent_record(body) && Txid::hash(body) == id,
            "its header misstates its record",
        )?;
        let is_unspent = &|outpoint: &OutPoint| {
            let key = replay.state.coins.key(&rules::outpoint_bytes(outpoint));
            self.made.contains_key(&key)
                || (!self.spent.contains(&key) && replay.state.coins.get(&key).is_some())
        };
        let (index, time, tip) = (self.order.next, entry.time, self.order.tip);
        let applied = agents.after(body, &RecordContext { index, time, tip, is_unspent });
        self.order.governance.amend(Some(applied.map_err(Fault::AgentRecord)?));
        self.others.push((id, index));
        Ok(())
    }

    fn accept(
        &mut self,
        replay: Replay<'_>,
        entry: &Entry,
        height: Height,
        payment: Payment<'a>,
        limits: &Limits,
    ) -> Result<(), Fault> {
        let Payment { tx, inputs, outputs } = payment;
        let take = |(key, older): (Key, Option<Coin>)| match older {
            Some(coin) => self.spent.insert(key).then_some(coin),
            None => self.made.remove(&key),
        };
        let coins = inputs.into_iter().map(take).collect::<Option<_>>();
        let spend = Spend::new(tx, coins.ok_or(Reason::MissingOrSpent)?)?;
        require(entry.event == spend.event(height), "its header misstates its transaction")?;

        let tx = spend.tx();
        let mut locks = Locks::absolute(tx);
        for (input, coin) in tx.inputs.iter().zip(spend.coins()) {
            locks.add(tx, input, coin.origin, |height| self.median_time(replay, height));
        }
        self.order.check_contiguous(height)?;
        self.order.accept(height, &spend, &locks, limits)?;
        self.made.extend(outputs);
        self.spends.push(spend);
        self.places.push((self.order.next, height));
        Ok(())
    }

    fn median_time(&self, replay: Replay<'_>, height: Height) -> Option<u32> {
        let in_step = self.blocks.iter().find(|block| block.height == height);
        in_step.map(|block| block.median_time).or_else(|| replay.state.median_time(height))
    }

    /// The trees of `draft`: what the log holds of it, and what this step adds.
    fn trees(&self, replay: Replay<'_>, draft: &Draft) -> Result<Trees, Error> {
        let applied = replay.state.order.lock().next;
        let logged = draft.entries.start..draft.entries.end.min(applied);
        let mut trees = replay.assembler.lock().advance(replay.log, draft.height, logged)?.clone();
        let first = self.places.partition_point(|&(_, height)| height < draft.height);
        let places = self.places[first..].iter().take_while(|place| place.1 == draft.height);
        for (&(index, _), spend) in places.zip(&self.spends[first..]) {
            trees.push(index, spend.tx().txid, spend.tx().bytes);
        }
        Ok(trees)
    }

    /// Without `trees`, the seal's own Merkle root and coinbase are believed.
    fn seal(
        &mut self,
        replay: Replay<'_>,
        claim: &Claim<'_>,
        draft: &Draft,
        trees: Option<&Trees>,
    ) -> Result<(), Fault> {
        let wrong = Fault::Seal(draft.height);
        let seal = Seal::decode(claim.body).ok_or(wrong.clone())?;
        let sealed = replay.state.blocks.read();
        let parent = self.blocks.last().unwrap_or(sealed.tip());
        let (time, earliest) = (seal.header.time, parent.earliest_child_time());
        let rebuilt = |trees| {
            let reward = &seal.coinbase.output.first()?.script_pubkey;
            let choices = seal::Choices { reward, time, auxiliary: seal.auxiliary.clone() };
            let built = Seal::build(replay.chain, parent, trees, draft.fees, choices);
            seal::may_be_paid(replay.chain, reward).then(|| built.encode())
        };
        if claim.height != draft.height
            || claim.hash != seal.header.block_hash()
            || seal.header.prev_blockhash != parent.hash
            || !(earliest..=earliest.max(claim.seconds)).contains(&time)
            || trees.is_some_and(|trees| rebuilt(trees).as_deref() != Some(claim.body))
        {
            return Err(wrong);
        }
        let ancestors = self.blocks.iter().rev().chain(sealed.all().iter().rev());
        let block = Block::new(&seal, Some(self.order.next), draft, ancestors);
        let coinbase = serialize(&seal.coinbase);
        let coinbase = Tx::parse(&coinbase).ok_or(wrong)?;
        let origin = Origin { height: block.height, coinbase: true };
        self.made.extend(replay.state.coins.outputs(&coinbase, origin));
        self.others.push((coinbase.txid, self.order.next));
        self.order.seal(&block);
        self.order.governance.seal(&seal, block.height);
        self.blocks.push(block);
        Ok(())
    }

    fn check_scripts(&self, replay: Replay<'_>) -> Result<(), Error> {
        let per_thread = self.spends.len().div_ceil(rayon::current_num_threads());
        let len = per_thread.clamp(64, VERIFY_BATCH);
        let first_failure = |(number, batch): (usize, &[Spend<'_>])| {
            rules::failures(batch, replay.verifier).first().map(|at| number * len + at)
        };
        match self.spends.par_chunks(len).enumerate().find_map_first(first_failure) {
            Some(at) => {
                Err(Error::Invalid { index: self.places[at].0, fault: Reason::Script.into() })
            }
            None => Ok(()),
        }
    }
}

/// What a seal entry says.
struct Claim<'a> {
    hash: BlockHash,
    height: Height,
    seconds: u32,
    body: &'a [u8],
}
