//! Sealing a block without pausing payments.
//!
//! The block is first *closed*, which sends later payments to the next one. Its
//! trees are then finished with no lock held that a payment needs, and the seal
//! takes its place in the ledger like any other entry.

use std::sync::atomic::Ordering::Relaxed;

use bitcoin::Address;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use coopmint_log::Batch;
use coopmint_protocol::{Event, Timestamp};

use super::Mint;
use crate::Error;
use crate::blocks::{Block, Draft, Seal, seal};
use crate::coins::Origin;
use crate::ledger::Goal;
use crate::rules::Tx;

/// Bitcoin Core refuses a block that is two hours ahead of its own clock, which may differ a little.
const MAX_SECONDS_AHEAD: u32 = 2 * 3600 - 60;
/// A block must be later than the median of the last eleven, which so many blocks move by a second.
const BLOCKS_PER_SECOND: u32 = 6;

impl Mint {
    /// Seals the next block, full or empty, and pays its reward to `reward`.
    /// It commits to the auxiliary blocks that are waiting.
    ///
    /// The block's time is `now`, or the earliest that Bitcoin's rules allow if
    /// that is later. It may be shown once the ledger is past its `seal` entry.
    pub fn seal(&self, reward: &Address, now: Timestamp) -> Result<Block, Error> {
        let _one_at_a_time = self.sealing.lock();
        let (ledger, era) = (&self.ledger, self.ledger.marks().era);
        if self.queue.is_closed() {
            return Err(Error::Stopped);
        }
        assert!(
            seal::may_be_paid(&ledger.chain, &reward.script_pubkey()),
            "callers check the address"
        );
        let draft = self.close();
        ledger.signed.block_until(Goal::Held(draft.entries.end, era), None)?;
        let entries = draft.entries.clone();
        let trees = ledger.assembler.lock().advance(&ledger.log(), draft.height, entries)?.clone();
        assert_eq!(trees.txids.len() as u64, draft.transactions + 1);

        let parent = ledger.state.blocks.read().tip().clone();
        let time = now.seconds().max(parent.earliest_child_time());
        let reward = reward.script_pubkey();
        let choices = seal::Choices {
            reward: &reward,
            time,
            auxiliary: ledger.aux_offers.waiting(ledger.blocks()),
        };
        let seal = Seal::build(&ledger.chain, &parent, &trees, draft.fees, choices);
        let block = self.enter(&seal, &draft, now)?;
        ledger.aux_offers.note(&seal.auxiliary, block.hash);
        ledger.assembler.lock().forget(block.height);
        ledger.blocks().keep_outline(&block, &trees, seal.coinbase.compute_txid().to_byte_array());
        Ok(block)
    }

    /// Whether the last block, final or not, is of the time `slot` or later.
    pub fn has_sealed(&self, slot: Timestamp) -> bool {
        self.ledger.state.blocks.read().tip().header.time >= slot.seconds()
    }

    /// How many blocks can be sealed at once before their time is too far ahead of `now`.
    pub fn sealable(&self, now: Timestamp) -> u32 {
        let earliest = self.ledger.state.blocks.read().tip().earliest_child_time();
        let latest = now.seconds().saturating_add(MAX_SECONDS_AHEAD);
        latest.saturating_sub(earliest.max(now.seconds())).saturating_mul(BLOCKS_PER_SECOND)
    }

    fn close(&self) -> Draft {
        let order = self.ledger.state.order.lock();
        let draft = order.oldest_draft();
        self.open_height.store(draft.height.plus(1).0, Relaxed);
        draft
    }

    fn enter(&self, seal: &Seal, draft: &Draft, now: Timestamp) -> Result<Block, Error> {
        let _permit = self.queue.enter()?;
        let state = &self.ledger.state;
        let (body, coinbase) = (seal.encode(), serialize(&seal.coinbase));
        let coinbase = Tx::parse(&coinbase).expect("it was just serialised");

        let _changing = state.gate.read();
        let mut order = state.order.lock();
        let index = order.next;
        let block = Block::new(seal, Some(index), draft, state.blocks.read().all().iter().rev());
        order.seal(&block);
        order.governance.seal(seal, block.height);
        let event = Event::Seal { hash: block.hash, height: block.height };
        let entry = order.stamp(event, body.len(), now);
        self.journal_amendment(&mut order);
        drop(order);

        state.blocks.write().push(block.clone());
        self.ledger.index.insert(coinbase.txid, index);
        let origin = Origin { height: block.height, coinbase: true };
        state
            .coins
            .outputs(&coinbase, origin)
            .for_each(|(key, coin)| state.coins.insert(&key, &coin));
        self.queue.push(Batch::new(index, [(entry.encode(), &body[..])]));
        Ok(block)
    }
}
