//! The sealed blocks. Each is a header and a range of the ledger, never a copy of it.

mod assembler;
mod auxiliary;
mod block;
mod draft;
pub(crate) mod merkle;
pub(crate) mod seal;

use std::collections::HashMap;

use bitcoin::block::Header;
use bitcoin::{BlockHash, VarInt};
use coopmint_protocol::{Height, LogIndex};

pub(crate) use assembler::{Assembler, Trees};
pub use auxiliary::{AuxBlocks, AuxChain, MAX_AUX_CHAINS};
pub use block::Block;
pub use draft::Draft;
pub use seal::Seal;

impl Block {
    /// `ancestors` run from the parent backwards.
    pub(crate) fn new<'a>(
        seal: &Seal,
        sealed_by: Option<LogIndex>,
        draft: &Draft,
        ancestors: impl Iterator<Item = &'a Block>,
    ) -> Block {
        let transactions = draft.transactions + 1;
        let preamble = (Header::SIZE + VarInt(transactions).size()) as u64;
        Block {
            transactions,
            len: preamble + seal.coinbase.total_size() as u64 + draft.len,
            weight: 4 * preamble + seal.coinbase.weight().to_wu() + draft.weight,
            entries: draft.entries.clone(),
            seal: sealed_by,
            ..Block::of_header(seal.header, draft.height, ancestors)
        }
    }
}

/// The chain of sealed blocks, from the genesis block on.
pub(crate) struct Blocks {
    list: Vec<Block>,
    heights: HashMap<BlockHash, Height>,
}

impl Blocks {
    /// `list` is not empty, and has every height from zero.
    pub(crate) fn new(list: Vec<Block>) -> Blocks {
        let heights = list.iter().map(|block| (block.hash, block.height)).collect();
        Blocks { list, heights }
    }

    pub(crate) fn all(&self) -> &[Block] {
        &self.list
    }

    /// The blocks that the ledger sealed, after the one that it starts from.
    pub(crate) fn own(&self) -> &[Block] {
        let given = self.list.partition_point(|block| block.seal.is_none());
        &self.list[given.saturating_sub(1)..]
    }

    pub(crate) fn tip(&self) -> &Block {
        self.list.last().expect("there is always the genesis block")
    }

    pub(crate) fn at(&self, height: Height) -> Option<&Block> {
        self.list.get(height.0 as usize)
    }

    pub(crate) fn by_hash(&self, hash: &BlockHash) -> Option<&Block> {
        self.at(*self.heights.get(hash)?)
    }

    /// Drops the blocks above `tip`.
    pub(crate) fn rewind(&mut self, tip: Height) {
        for block in self.list.drain(tip.0 as usize + 1..) {
            self.heights.remove(&block.hash);
        }
    }

    pub(crate) fn push(&mut self, block: Block) {
        assert_eq!(block.header.prev_blockhash, self.tip().hash);
        self.heights.insert(block.hash, block.height);
        self.list.push(block);
    }
}
