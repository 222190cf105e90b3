//! The sequencer's state: the one thing that all payments pass in single file.
//!
//! It gives each entry its index, its time and its block. It is small and pure.
//! The mint chooses with it, and replay checks the mint's choices with it.

use std::collections::VecDeque;

use coopmint_log::HEADER_LEN;
use coopmint_protocol::{Chain, Entry, Epoch, Event, Height, LogIndex, NodeKey, Reason, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Fault;
use crate::blocks::{Block, Draft};
use crate::governance::Governance;
use crate::rules::{Cost, Locks, Spend};

/// The most blocks that may be unsealed at once.
pub const BACKLOG_BLOCKS: u32 = 6;
/// Room kept in every block for its header and coinbase.
const RESERVED_WEIGHT: u64 = 2_000;
const RESERVED_SIGOPS: u64 = 400;
/// Bitcoin allows 80,000 sigop cost to 4,000,000 weight.
pub(crate) const WEIGHT_PER_SIGOP: u64 = 50;

/// What a block's transactions may add up to.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    weight: u64,
    sigops: u64,
    block_weight: u64,
    free_percent: u8,
    pub(crate) min_fee_sat_per_kvb: u64,
}

impl Limits {
    /// A mint may fill blocks to less than the chain's weight, never to more.
    pub(crate) fn new(chain: &Chain, max_block_weight: Option<u64>) -> Limits {
        let rules = chain.rules();
        let weight = rules.max_block_weight.min(max_block_weight.unwrap_or(u64::MAX));
        Limits {
            weight: weight.saturating_sub(RESERVED_WEIGHT),
            sigops: rules.max_block_weight / WEIGHT_PER_SIGOP - RESERVED_SIGOPS,
            block_weight: weight,
            free_percent: rules.free_percent,
            min_fee_sat_per_kvb: rules.min_fee_sat_per_kvb.into(),
        }
    }

    /// The same for blocks that are filled only to `weight`.
    pub(crate) fn filled_to(self, weight: u64) -> Limits {
        Limits { weight: self.weight.min(weight), ..self }
    }

    /// How much of a block `draft` fills, from 0 to 1.
    pub(crate) fn fullness(&self, draft: &Draft) -> f64 {
        let share = |used: u64, limit: u64| used as f64 / limit.max(used).max(1) as f64;
        share(draft.weight, self.weight).max(share(draft.sigops, self.sigops))
    }

    /// Whether an empty block has room for `cost`.
    pub(crate) fn fits(&self, cost: Cost) -> bool {
        self.has_room(&Draft::default(), cost)
    }

    fn is_free(&self, cost: Cost) -> bool {
        cost.fee.to_sat() * 1000 < u64::from(cost.weight.div_ceil(4)) * self.min_fee_sat_per_kvb
    }

    fn has_room(&self, draft: &Draft, cost: Cost) -> bool {
        draft.weight + u64::from(cost.weight) <= self.weight
            && draft.sigops + u64::from(cost.sigops) <= self.sigops
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Order {
    /// The next entry's index.
    pub(crate) next: LogIndex,
    /// The bytes of all entries so far.
    pub(crate) len: u64,
    pub(crate) epoch: Epoch,
    /// `None` until the ledger's first entry names one.
    pub(crate) mint: Option<NodeKey>,
    /// The last entry's time.
    pub(crate) time: Timestamp,
    /// The last sealed block.
    pub(crate) tip: Height,
    pub(crate) median_time: u32,
    /// The unsealed blocks that hold anything, lowest first.
    pub(crate) drafts: VecDeque<Draft>,
    /// `len` when the epoch began.
    #[serde(default)]
    pub(crate) epoch_len: u64,
    #[serde(skip)]
    pub(crate) governance: Governance,
    /// The priced weight of the free payments that this process has put in one block.
    #[serde(skip)]
    pub(crate) free_load: (Height, u64),
}

impl Order {
    pub(crate) fn new(tip: &Block) -> Order {
        Order { tip: tip.height, median_time: tip.median_time, ..Order::default() }
    }

    /// The one key that may write a lone mint's ledger, unless any may begin it.
    pub(crate) fn entitled(&self, chain: &Chain) -> Option<NodeKey> {
        self.mint.or(chain.first_mint())
    }

    /// Records that the next entry starts an epoch.
    pub(crate) fn open_epoch(&mut self, epoch: Epoch, mint: NodeKey) {
        (self.epoch, self.mint, self.epoch_len) = (epoch, Some(mint), self.len);
    }

    /// The block that a transaction goes into: the last begun if it has room, else the next.
    ///
    /// Blocks below `open` take no more.
    pub(crate) fn choose(&self, cost: Cost, open: Height, limits: &Limits) -> Height {
        match self.drafts.back().filter(|draft| draft.height >= open) {
            Some(draft) if limits.has_room(draft, cost) => draft.height,
            Some(full) => full.height.plus(1),
            None => open,
        }
    }

    /// Puts the transaction of the next entry in block `height`, or changes nothing.
    pub(crate) fn accept(
        &mut self,
        height: Height,
        spend: &Spend<'_>,
        locks: &Locks,
        limits: &Limits,
    ) -> Result<(), Reason> {
        let agents = self.governance.after(spend)?;
        self.place(height, spend.cost(), locks, limits).map(|()| self.governance.amend(agents))
    }

    /// The part of [`accept`](Order::accept) that needs only the entry's header.
    pub(crate) fn place(
        &mut self,
        height: Height,
        cost: Cost,
        locks: &Locks,
        limits: &Limits,
    ) -> Result<(), Reason> {
        let begun = self.drafts.back().filter(|draft| draft.height == height);
        let is_new = begun.is_none();
        let mut draft = begun.cloned().unwrap_or_else(|| Draft::empty(height, self.next));
        if !limits.has_room(&draft, cost) {
            return Err(Reason::TooLarge);
        }
        if height > self.tip.plus(BACKLOG_BLOCKS) {
            return Err(Reason::Busy);
        }
        locks.check(height, self.median_time)?;
        if limits.is_free(cost) {
            draft.free_weight += u64::from(cost.weight);
            if draft.free_weight > self.free_quota(limits) {
                return Err(Reason::FreeQuota);
            }
        }
        draft.entries.end = self.next.next();
        draft.transactions += 1;
        draft.len += u64::from(cost.len);
        draft.weight += u64::from(cost.weight);
        draft.sigops += u64::from(cost.sigops);
        draft.fees += cost.fee;
        if !is_new {
            self.drafts.pop_back();
        }
        self.drafts.push_back(draft);
        Ok(())
    }

    /// The weight of one block that free transactions may fill.
    pub(crate) fn free_quota(&self, limits: &Limits) -> u64 {
        let voted = self.governance.agents.as_ref().map(|agents| agents.free_percent());
        limits.block_weight * u64::from(voted.unwrap_or(limits.free_percent)) / 100
    }

    /// Blocks are contiguous runs: none is returned to once a later one has begun.
    pub(crate) fn check_contiguous(&self, height: Height) -> Result<(), Fault> {
        let lowest = self.drafts.back().map_or(self.tip.plus(1), |draft| draft.height);
        (height >= lowest).then_some(()).ok_or(Fault::Entry("it names a block that is closed"))
    }

    /// The next block to seal.
    pub(crate) fn oldest_draft(&self) -> Draft {
        let height = self.tip.plus(1);
        let begun = self.drafts.front().filter(|draft| draft.height == height);
        begun.cloned().unwrap_or_else(|| Draft::empty(height, LogIndex::default()))
    }

    /// Records that the next entry seals `block`.
    pub(crate) fn seal(&mut self, block: &Block) {
        assert_eq!(block.height, self.tip.plus(1));
        self.drafts.retain(|draft| draft.height > block.height);
        (self.tip, self.median_time) = (block.height, block.median_time);
    }

    /// Makes `event` the next entry. Its time is `now`, unless the clock has stepped back.
    pub(crate) fn stamp(&mut self, event: Event, body_len: usize, now: Timestamp) -> Entry {
        self.next = self.next.next();
        self.len += (HEADER_LEN + body_len) as u64;
        self.time = self.time.max(now);
        Entry { epoch: self.epoch, time: self.time, event }
    }

    /// A copy for the journal, if the last entry has changed the agents' state.
    pub(crate) fn amendment(&mut self) -> Option<Order> {
        std::mem::take(&mut self.governance.amended).then(|| self.clone())
    }
}
