//! The sealed blocks. Each is a header and a range of the ledger, never a copy of it.

mod assembler;
mod auxiliary;
mod draft;
pub(crate) mod merkle;
pub(crate) mod seal;

use std::collections::HashMap;
use std::ops::Range;

use bitcoin::block::Header;
use bitcoin::{BlockHash, VarInt, Work};
use coopmint_protocol::{Height, LogIndex};
use serde::{Deserialize, Serialize};

pub(crate) use assembler::{Assembler, Trees};
pub use auxiliary::{AuxBlocks, AuxChain, MAX_AUX_CHAINS};
pub use draft::Draft;
pub use seal::Seal;

/// Every header's version: BIP 9's, signalling nothing.
const VERSION: i32 = 0x2000_0000;

/// BIP 113 takes the median of this many block times.
const MEDIAN_SPAN: usize = 11;

/// A sealed block, or one that a fork inherits.
///
/// Of an inherited block only the header is known: its counts and sizes are zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Block {
    /// Its height.
    pub height: Height,
    /// Its hash.
    pub hash: BlockHash,
    /// Its header.
    pub header: Header,
    /// The median time of it and the ten blocks before.
    pub median_time: u32,
    /// The proof of work of it and all blocks before.
    pub chain_work: Work,
    /// The number of its transactions, the coinbase included.
    pub transactions: u64,
    /// Its serialised length in bytes.
    pub len: u64,
    /// Its weight.
    pub weight: u64,
    /// The accepted entries in this range are its transactions.
    pub entries: Range<LogIndex>,
    /// The entry that sealed it. The genesis block and inherited blocks have none.
    pub seal: Option<LogIndex>,
}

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

    /// What follows from headers alone. `ancestors` run from the parent backwards.
    pub(crate) fn of_header<'a>(
        header: Header,
        height: Height,
        ancestors: impl Iterator<Item = &'a Block>,
    ) -> Block {
        let mut ancestors = ancestors.take(MEDIAN_SPAN - 1).peekable();
        let work = header.work();
        let chain_work = ancestors.peek().map_or(work, |parent| parent.chain_work + work);
        let mut times: Vec<_> = ancestors.map(|block| block.header.time).collect();
        times.push(header.time);
        times.sort_unstable();
        Block {
            height,
            hash: header.block_hash(),
            header,
            median_time: times[times.len() / 2],
            chain_work,
            transactions: 0,
            len: 0,
            weight: 0,
            entries: Range::default(),
            seal: None,
        }
    }

    /// Whether it is of the chain that was forked, so that only its header is known.
    pub fn is_inherited(&self) -> bool {
        self.transactions == 0
    }

    /// The earliest time that the next block may have.
    pub(crate) fn earliest_child_time(&self) -> u32 {
        self.header.time.max(self.median_time.saturating_add(1))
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
