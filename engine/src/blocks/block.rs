//! One sealed block.

use std::ops::Range;

use bitcoin::block::Header;
use bitcoin::{BlockHash, Work};
use coopmint_protocol::{Height, LogIndex};
use serde::{Deserialize, Serialize};

/// Every header's version: BIP 9's, signalling nothing.
pub(super) const VERSION: i32 = 0x2000_0000;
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
