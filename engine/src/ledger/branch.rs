//! Proofs that a transaction is in a block, however large the block.
//!
//! A block's *outline* is the first entry and the Merkle root of each chunk of
//! 4,096 transactions. With it, a proof rehashes one chunk and the outline.

use bitcoin::TxMerkleNode;
use bitcoin::hashes::Hash;
use coopmint_protocol::LogIndex;

use super::FinalBlocks;
use crate::Error;
use crate::blocks::merkle::{self, CHUNK_LEN, CHUNK_LEVELS, Node};
use crate::blocks::{Block, Trees};
use crate::store::scan;

const OUTLINE_ITEM_LEN: usize = 40;

/// The path from a transaction to its block's Merkle root.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MerkleBranch {
    /// The transaction's place in the block. The coinbase is at zero.
    pub position: u64,
    /// The sibling at each level, lowest first.
    pub siblings: Vec<TxMerkleNode>,
}

impl FinalBlocks<'_> {
    /// The branch of the entry at `index`: one of the transactions of `block`, or its seal.
    pub fn merkle_branch(&self, block: &Block, index: LogIndex) -> Result<MerkleBranch, Error> {
        let coinbase = self.seal_of(block)?.coinbase.compute_txid().to_byte_array();
        let (starts, roots) = self.outline(block, coinbase)?;
        let is_coinbase = Some(index) == block.seal;
        let later_chunks = &starts[1..];
        let chunk = later_chunks.partition_point(|&start| start <= index && !is_coinbase);
        let entries = starts[chunk]..later_chunks.get(chunk).copied().unwrap_or(block.entries.end);

        let mut leaves = if chunk == 0 { vec![coinbase] } else { Vec::new() };
        let mut place = is_coinbase.then_some(0);
        scan::accepted(&self.log(), entries, |entry, txid, _| {
            place = place.or((entry == index).then_some(leaves.len()));
            leaves.push(txid.to_byte_array());
            Ok::<_, Error>(())
        })?;
        let place = place.ok_or(Error::NoEntry(index))?;
        let levels = merkle::levels(block.transactions as usize);
        let lower = merkle::fold(leaves, levels.min(CHUNK_LEVELS), place).1;
        let upper = merkle::fold(roots, levels.saturating_sub(CHUNK_LEVELS), chunk).1;
        let siblings = lower.into_iter().chain(upper).map(TxMerkleNode::from_byte_array).collect();
        Ok(MerkleBranch { position: (chunk * CHUNK_LEN + place) as u64, siblings })
    }

    /// From the cache, or else from the entries' headers, which pruning keeps.
    fn outline(&self, block: &Block, coinbase: Node) -> Result<(Vec<LogIndex>, Vec<Node>), Error> {
        let encoded = match self.index.outline(block.hash) {
            Some(cached) => cached,
            None => {
                let mut trees = Trees::default();
                scan::accepted(&self.log(), block.entries.clone(), |index, txid, _| {
                    trees.push_txid(index, txid);
                    Ok::<_, Error>(())
                })?;
                self.keep_outline(block, &trees, coinbase)
            }
        };
        let decode = |item: &[u8; OUTLINE_ITEM_LEN]| {
            let [root @ .., a, b, c, d, e, f, g, h] = *item;
            (LogIndex(u64::from_le_bytes([a, b, c, d, e, f, g, h])), root)
        };
        Ok(encoded.as_chunks().0.iter().map(decode).unzip())
    }

    /// Encodes the outline of `block`, and caches it if the block is large.
    pub(crate) fn keep_outline(&self, block: &Block, trees: &Trees, coinbase: Node) -> Vec<u8> {
        let starts = [block.entries.start].into_iter().chain(trees.chunk_starts.iter().copied());
        let mut encoded = Vec::new();
        for (root, start) in trees.txids.chunk_roots(coinbase).into_iter().zip(starts) {
            encoded.extend(root);
            encoded.extend(start.0.to_le_bytes());
        }
        if encoded.len() > OUTLINE_ITEM_LEN {
            self.index.keep_outline(block.hash, encoded.clone());
        }
        encoded
    }
}
