//! The auxiliary blocks that a coinbase commits to, in Namecoin's merged-mining format.
//!
//! The commitment follows from the set of blocks alone. A seal entry lists that set, so
//! every node can build the commitment again, and prove any block of it.

use std::collections::BTreeMap;
use std::fmt;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use serde::Serialize;

use super::block::VERSION;
use super::merkle::Node;
use crate::hashing::sha256d;

/// The most auxiliary chains that one block commits to.
pub const MAX_AUX_CHAINS: usize = 32;

const MAGIC: [u8; 4] = [0xfa, 0xbe, b'm', b'm'];
/// Auxiliary chains refuse a longer branch.
const MAX_LEVELS: u32 = 30;
/// Another nonce turns all slots by the same amount, so it could never part two chains.
const NONCE: u32 = 0;
const LIST_FORMAT: u8 = 1;
const ITEM_LEN: usize = 2 + 32;

/// An auxiliary chain's id: the upper half of the version of its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct AuxChain(u16);

impl AuxChain {
    /// What our own headers' version reads as. No chain takes a parent that has its own id.
    pub const PARENT_ID: u16 = (VERSION >> 16) as u16;

    /// The chain with this id, unless that is [`AuxChain::PARENT_ID`].
    pub fn new(id: u16) -> Option<AuxChain> {
        (id != AuxChain::PARENT_ID).then_some(AuxChain(id))
    }

    /// The one leaf of a tree of `levels` in which this chain looks for its block.
    fn slot(self, levels: u32) -> u32 {
        let step = |state: u32| state.wrapping_mul(1_103_515_245).wrapping_add(12_345);
        step(step(NONCE).wrapping_add(self.0.into())) % (1 << levels)
    }
}

impl fmt::Display for AuxChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One block each of at most [`MAX_AUX_CHAINS`] auxiliary chains.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AuxBlocks(BTreeMap<AuxChain, BlockHash>);

impl AuxBlocks {
    pub(crate) fn new(blocks: BTreeMap<AuxChain, BlockHash>) -> AuxBlocks {
        assert!(blocks.len() <= MAX_AUX_CHAINS);
        AuxBlocks(blocks)
    }

    /// The block of `chain`.
    pub fn get(&self, chain: AuxChain) -> Option<BlockHash> {
        self.0.get(&chain).copied()
    }

    /// Each chain with its block, by rising id.
    pub fn iter(&self) -> impl Iterator<Item = (AuxChain, BlockHash)> {
        self.0.iter().map(|(&chain, &hash)| (chain, hash))
    }

    /// What the coinbase's script carries, unless there is nothing to commit to.
    pub(crate) fn commitment(&self) -> Option<[u8; 44]> {
        self.tree().map(|tree| tree.commitment())
    }

    /// The slot of `chain`, and the siblings from there to the root.
    pub(crate) fn branch(&self, chain: AuxChain) -> Option<(u32, Vec<Node>)> {
        let tree = self.get(chain).and_then(|_| self.tree())?;
        let slot = chain.slot(tree.levels());
        let sibling = |level: u32| tree.rows[level as usize].node((slot >> level) ^ 1);
        Some((slot, (0..tree.levels()).map(sibling).collect()))
    }

    /// The smallest tree that will do. Sixteen levels part any ids, and the rest are for luck.
    fn tree(&self) -> Option<ChainTree> {
        if self.0.is_empty() {
            return None;
        }
        let mut trees = (0..=MAX_LEVELS).filter_map(|levels| ChainTree::new(self, levels));
        Some(trees.find(ChainTree::reads_one_way).expect("one root in 2^27 is ambiguous"))
    }

    /// What follows the coinbase in a seal entry: nothing, if there are no blocks.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend((!self.0.is_empty()).then_some(LIST_FORMAT));
        for (chain, hash) in self.iter() {
            out.extend(chain.0.to_le_bytes());
            out.extend(hash.to_byte_array());
        }
    }

    /// Takes only what [`AuxBlocks::encode`] writes.
    pub(crate) fn decode(bytes: &[u8]) -> Option<AuxBlocks> {
        let items = bytes.get(1..).unwrap_or_default().as_chunks::<ITEM_LEN>().0;
        let item = |&[low, high, hash @ ..]: &[u8; ITEM_LEN]| {
            let chain = AuxChain::new(u16::from_le_bytes([low, high]))?;
            Some((chain, BlockHash::from_byte_array(hash)))
        };
        let blocks = AuxBlocks(items.iter().take(MAX_AUX_CHAINS).map(item).collect::<Option<_>>()?);
        let mut again = Vec::new();
        blocks.encode(&mut again);
        (again == bytes).then_some(blocks)
    }
}

/// The chain Merkle tree, leaves first. Two ids can ask for 65,536 leaves, so it is kept sparse.
struct ChainTree {
    rows: Vec<Row>,
}

struct Row {
    /// The nodes that have a block below them.
    used: BTreeMap<u32, Node>,
    /// Every other node.
    unused: Node,
}

impl Row {
    fn node(&self, at: u32) -> Node {
        self.used.get(&at).copied().unwrap_or(self.unused)
    }

    fn above(&self) -> Row {
        let join = |left: Node, right: Node| sha256d([&left[..], &right[..]]);
        let parent = |&at: &u32| (at / 2, join(self.node(at & !1), self.node(at | 1)));
        Row { used: self.used.keys().map(parent).collect(), unused: join(self.unused, self.unused) }
    }
}

impl ChainTree {
    /// `None` if two chains would share a slot.
    fn new(blocks: &AuxBlocks, levels: u32) -> Option<ChainTree> {
        let used = blocks.iter().map(|(chain, hash)| (chain.slot(levels), hash.to_byte_array()));
        let leaves = Row { used: used.collect(), unused: Node::default() };
        (leaves.used.len() == blocks.0.len()).then(|| {
            let rows = std::iter::successors(Some(leaves), |row| Some(row.above()));
            ChainTree { rows: rows.take(levels as usize + 1).collect() }
        })
    }

    fn levels(&self) -> u32 {
        self.rows.len() as u32 - 1
    }

    /// The root, in the order in which a hash is shown: the reverse of every other hash's.
    fn root(&self) -> Node {
        let mut root = self.rows[self.rows.len() - 1].node(0);
        root.reverse();
        root
    }

    fn commitment(&self) -> [u8; 44] {
        let size = 1u32 << self.levels();
        let fields = [&MAGIC[..], &self.root(), &size.to_le_bytes(), &NONCE.to_le_bytes()];
        fields.concat().try_into().expect("4 + 32 + 4 + 4 bytes")
    }

    /// An auxiliary chain searches the script, and must find one magic with the root just after.
    fn reads_one_way(&self) -> bool {
        let (commitment, root) = (self.commitment(), self.root());
        !commitment[1..].windows(MAGIC.len()).any(|bytes| bytes == MAGIC)
            && commitment.windows(root.len()).position(|bytes| bytes == root) == Some(MAGIC.len())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::blocks::merkle;

    fn blocks(ids: impl IntoIterator<Item = u16>) -> AuxBlocks {
        let block = |id: u16| Some((AuxChain::new(id)?, BlockHash::hash(&id.to_le_bytes())));
        AuxBlocks(ids.into_iter().filter_map(block).collect())
    }

    fn encoded(blocks: &AuxBlocks) -> Vec<u8> {
        let mut bytes = Vec::new();
        blocks.encode(&mut bytes);
        bytes
    }

    proptest! {
        #[test]
        fn the_sparse_tree_is_the_full_one(ids in prop::collection::vec(0..512u16, 1..8)) {
            let blocks = blocks(ids);
            let tree = blocks.tree().unwrap();
            let mut leaves = vec![Node::default(); 1 << tree.levels()];
            for (chain, hash) in blocks.iter() {
                leaves[chain.slot(tree.levels()) as usize] = hash.to_byte_array();
            }
            for (chain, _) in blocks.iter() {
                let (slot, branch) = blocks.branch(chain).unwrap();
                let (mut root, full) = merkle::fold(leaves.clone(), tree.levels(), slot as usize);
                root.reverse();
                prop_assert_eq!((tree.root(), branch), (root, full));
            }
        }
    }

    #[test]
    fn a_list_has_one_encoding() {
        for good in [blocks([]), blocks([7]), blocks(0..MAX_AUX_CHAINS as u16)] {
            assert_eq!(AuxBlocks::decode(&encoded(&good)), Some(good));
        }
        let two = encoded(&blocks([1, 2]));
        let (first, second) = two[1..].split_at(ITEM_LEN);
        for bad in [
            vec![LIST_FORMAT],
            [&[LIST_FORMAT + 1], first].concat(),
            [&[LIST_FORMAT], second, first].concat(),
            [&[LIST_FORMAT], first, first].concat(),
            [&[LIST_FORMAT][..], &AuxChain::PARENT_ID.to_le_bytes(), &first[2..]].concat(),
            two[..two.len() - 1].to_vec(),
            encoded(&blocks(0..=MAX_AUX_CHAINS as u16)),
        ] {
            assert_eq!(AuxBlocks::decode(&bad), None, "{bad:?}");
        }
    }
}
