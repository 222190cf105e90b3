//! Reads a raw block of any size in constant memory, and confirms its Merkle root.
//!
//! It shares no code with the node: `rust-bitcoin` parses and hashes the
//! transactions, and the tree is folded here.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use bitcoin::block::Header;
use bitcoin::consensus::{Decodable, serialize};
use bitcoin::hashes::{Hash as _, sha256d};
use bitcoin::{Transaction, Txid, VarInt};
use coopmint_log::{Hash, body_hash};
use rayon::prelude::*;

const BUFFER_LEN: usize = 1 << 20;
/// Transactions that are hashed in parallel.
const BATCH_LEN: u64 = 4096;

/// A block whose header's Merkle root is that of its transactions.
#[derive(Clone, Copy, Debug)]
pub struct CheckedBlock {
    /// Its header.
    pub header: Header,
    /// Its transactions, less the coinbase.
    pub payments: u64,
}

/// Reads a block to its end. `visit` gets each transaction's id and the hash of all its bytes.
pub(crate) fn read(block: impl Read, mut visit: impl FnMut(Txid, &Hash)) -> Result<CheckedBlock> {
    let mut block = BufReader::with_capacity(BUFFER_LEN, block);
    let header = Header::consensus_decode(&mut block).context("its header is cut short")?;
    let count = VarInt::consensus_decode(&mut block).context("it has no transaction count")?.0;
    let mut tree = MerkleTree::default();
    for first in (0..count).step_by(BATCH_LEN as usize) {
        let decode = |at| {
            Transaction::consensus_decode(&mut block)
                .with_context(|| format!("transaction {at} of {count} is malformed"))
        };
        let batch: Vec<_> =
            (first..count).take(BATCH_LEN as usize).map(decode).collect::<Result<_>>()?;
        let hash = |each: &Transaction| (each.compute_txid(), body_hash(&serialize(each)));
        for (txid, hash) in batch.par_iter().map(hash).collect::<Vec<_>>() {
            tree.push(txid.to_raw_hash());
            visit(txid, &hash);
        }
    }
    ensure!(block.fill_buf()?.is_empty(), "bytes follow its last transaction");
    let (root, claimed) = (tree.root().context("it has no coinbase")?, header.merkle_root);
    ensure!(root == claimed.to_raw_hash(), "its Merkle root is {root}, not {claimed} as it says");
    Ok(CheckedBlock { header, payments: count - 1 })
}

/// Bitcoin's Merkle tree, as the roots of its complete subtrees.
#[derive(Default)]
struct MerkleTree {
    /// Each with its depth, the deepest first.
    subtrees: Vec<(u32, sha256d::Hash)>,
}

impl MerkleTree {
    fn push(&mut self, leaf: sha256d::Hash) {
        self.add(0, leaf);
    }

    fn add(&mut self, mut depth: u32, mut node: sha256d::Hash) {
        while let Some((_, left)) = self.subtrees.pop_if(|(other, _)| *other == depth) {
            let pair = [left.to_byte_array(), node.to_byte_array()];
            (depth, node) = (depth + 1, sha256d::Hash::hash(pair.as_flattened()));
        }
        self.subtrees.push((depth, node));
    }

    fn root(mut self) -> Option<sha256d::Hash> {
        // A node without a sibling is paired with itself.
        while let [_, .., (depth, last)] = self.subtrees[..] {
            self.add(depth, last);
        }
        self.subtrees.pop().map(|(_, root)| root)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::constants::genesis_block;
    use bitcoin::{Block, Network, absolute};

    use super::*;

    fn block_of(count: u32) -> Block {
        let mut block = genesis_block(Network::Regtest);
        let variant = |number| Transaction {
            lock_time: absolute::LockTime::from_consensus(number),
            ..block.txdata[0].clone()
        };
        block.txdata = (0..count).map(variant).collect();
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        block
    }

    #[test]
    fn roots_agree_with_rust_bitcoin() {
        for count in (1..70).chain([BATCH_LEN as u32 + 1]) {
            let (block, mut txids) = (block_of(count), Vec::new());
            let checked = read(&serialize(&block)[..], |txid, _| txids.push(txid)).unwrap();
            assert_eq!(checked.payments, u64::from(count) - 1);
            assert!(block.txdata.iter().map(Transaction::compute_txid).eq(txids));
        }
    }

    #[test]
    fn a_block_that_differs_from_its_header_is_refused() {
        let refusal = |bytes: &[u8]| read(bytes, |_, _| ()).unwrap_err().to_string();
        let mut block = block_of(5);
        let bytes = serialize(&block);
        assert!(refusal(&bytes[..bytes.len() - 1]).contains("transaction 4 of 5"));
        assert!(refusal(&[&bytes[..], &[0]].concat()).contains("bytes follow"));
        block.txdata.swap(1, 2);
        assert!(refusal(&serialize(&block)).contains("Merkle root"));
    }
}
