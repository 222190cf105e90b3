//! The sealed blocks. Each is a header and a range of the ledger, never a copy of it.

mod assembler;
pub(crate) mod merkle;
pub(crate) mod seal;

use std::collections::HashMap;
use std::ops::Range;

use bitcoin::block::Header;
use bitcoin::{BlockHash, VarInt};
use coopmint_protocol::{Height, LogIndex};
use serde::{Deserialize, Serialize};

use crate::order::Draft;
pub(crate) use assembler::{Assembler, Trees};
pub use seal::Seal;

/// BIP 113 takes the median of this many block times.
const MEDIAN_SPAN: usize = 11;

/// A sealed block.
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
    /// The number of its transactions, the coinbase included.
    pub transactions: u64,
    /// Its serialised length in bytes.
    pub len: u64,
    /// Its weight.
    pub weight: u64,
    /// The accepted entries in this range are its transactions.
    pub entries: Range<LogIndex>,
    /// The entry that sealed it. The genesis block has none.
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
        let mut times = vec![seal.header.time];
        times.extend(ancestors.take(MEDIAN_SPAN - 1).map(|block| block.header.time));
        times.sort_unstable();
        let transactions = draft.transactions + 1;
        let preamble = (Header::SIZE + VarInt(transactions).size()) as u64;
        Block {
            height: draft.height,
            hash: seal.header.block_hash(),
            header: seal.header,
            median_time: times[times.len() / 2],
            transactions,
            len: preamble + seal.coinbase.total_size() as u64 + draft.len,
            weight: 4 * preamble + seal.coinbase.weight().to_wu() + draft.weight,
            entries: draft.entries.clone(),
            seal: sealed_by,
        }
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

    pub(crate) fn tip(&self) -> &Block {
        self.list.last().expect("there is always the genesis block")
    }

    pub(crate) fn at(&self, height: Height) -> Option<&Block> {
        self.list.get(height.0 as usize)
    }

    pub(crate) fn by_hash(&self, hash: &BlockHash) -> Option<&Block> {
        self.at(*self.heights.get(hash)?)
    }

    pub(crate) fn push(&mut self, block: Block) {
        assert_eq!(block.header.prev_blockhash, self.tip().hash);
        self.heights.insert(block.hash, block.height);
        self.list.push(block);
    }
}
