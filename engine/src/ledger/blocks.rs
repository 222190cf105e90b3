//! The sealed blocks whose seals are final.

use std::ops::Range;

use bitcoin::BlockHash;
use coopmint_log::Reader;
use coopmint_protocol::{Chain, Height, LogIndex};
use parking_lot::RwLock;

use super::signed::Signed;
use crate::blocks::{Block, Seal};
use crate::state::State;
use crate::store::index::Index;
use crate::store::scan;
use crate::{Error, Fault};

/// The part of a ledger that reads its blocks.
#[derive(Clone, Copy)]
pub struct FinalBlocks<'a> {
    pub(super) chain: &'a Chain,
    pub(super) state: &'a State,
    pub(super) index: &'a Index,
    pub(super) log: &'a RwLock<Reader>,
    pub(super) signed: &'a Signed,
}

impl FinalBlocks<'_> {
    /// The last sealed block.
    pub fn tip(&self) -> Block {
        let size = self.size();
        let blocks = self.state.blocks.read();
        let tip = blocks.all().iter().rev().find(|block| is_signed(block, size));
        tip.expect("the first block needs no seal").clone()
    }

    /// The sealed block at `height`.
    pub fn at(&self, height: Height) -> Option<Block> {
        let size = self.size();
        self.state.blocks.read().at(height).filter(|block| is_signed(block, size)).cloned()
    }

    /// The sealed block with this hash.
    pub fn by_hash(&self, hash: &BlockHash) -> Option<Block> {
        let size = self.size();
        self.state.blocks.read().by_hash(hash).filter(|block| is_signed(block, size)).cloned()
    }

    /// The header and the coinbase of `block`. Pruning keeps them.
    pub fn seal_of(&self, block: &Block) -> Result<Seal, Error> {
        if block.is_inherited() {
            return Err(Error::BeforeFork(block.height));
        }
        let Some(index) = block.seal else { return Ok(Seal::genesis(self.chain)) };
        let body = scan::one(&self.log(), index)?.1.ok_or(Error::Pruned(index))?;
        Seal::decode(&body).ok_or(Error::Invalid { index, fault: Fault::Seal(block.height) })
    }

    /// The accepted entries in this range are signed for, and in no block that is.
    ///
    /// A transaction leaves the range at the moment that [`FinalBlocks::tip`] shows its block.
    pub fn unsealed(&self) -> Range<LogIndex> {
        let order = self.state.order.lock();
        let (blocks, size) = (self.state.blocks.read(), self.size());
        let being_sealed = blocks.all().iter().rev().take_while(|block| !is_signed(block, size));
        let drafts = order.drafts.iter().map(|draft| &draft.entries);
        let runs = being_sealed.map(|block| &block.entries).chain(drafts);
        runs.filter(|run| !run.is_empty()).map(|run| run.start).fold(size, Ord::min)..size
    }

    /// The height from which every block can be read whole.
    pub fn whole_from(&self) -> Result<Height, Error> {
        let first_own = self.chain.rules().fork.map_or(Height(0), |fork| fork.height.plus(1));
        let (blocks, size) = (self.state.blocks.read(), self.size());
        let filled = blocks.all().iter().filter(|block| !block.entries.is_empty());
        let filled = filled.take_while(|block| is_signed(block, size));
        let firsts: Vec<_> = filled.map(|block| (block.height, block.entries.start)).collect();
        drop(blocks);
        // Pruning runs from the oldest entry on, so the pruned blocks come first.
        let (mut rest, mut lowest) = (&firsts[..], first_own);
        while let (before, [(height, first), after @ ..]) = rest.split_at(rest.len() / 2) {
            match scan::one(&self.log(), *first)?.1 {
                Some(_) => rest = before,
                None => (rest, lowest) = (after, height.plus(1)),
            }
        }
        Ok(lowest)
    }

    pub(super) fn size(&self) -> LogIndex {
        self.signed.marks().size
    }

    pub(super) fn log(&self) -> Reader {
        self.log.read().clone()
    }
}

fn is_signed(block: &Block, size: LogIndex) -> bool {
    block.seal.is_none_or(|seal| seal < size)
}
