//! Bitcoin's Merkle tree, for blocks too large to hold.
//!
//! Leaves are folded a chunk at a time as they arrive. A tree keeps two chunks
//! and one hash per chunk, and its first leaf, the coinbase, is given last.

use crate::hashing::sha256d;

pub(crate) type Node = [u8; 32];

pub(crate) const CHUNK_LEVELS: u32 = 12;
pub(crate) const CHUNK_LEN: usize = 1 << CHUNK_LEVELS;

#[derive(Clone)]
pub(crate) struct Tree {
    /// The first chunk, with a place kept for the coinbase.
    first: Vec<Node>,
    /// The roots of the full chunks after it.
    middle: Vec<Node>,
    last: Vec<Node>,
}

impl Default for Tree {
    fn default() -> Tree {
        Tree { first: vec![Node::default()], middle: Vec::new(), last: Vec::new() }
    }
}

impl Tree {
    /// The number of leaves, the coinbase included.
    pub(crate) fn len(&self) -> usize {
        self.first.len() + self.middle.len() * CHUNK_LEN + self.last.len()
    }

    pub(crate) fn push(&mut self, leaf: Node) {
        if self.first.len() < CHUNK_LEN {
            return self.first.push(leaf);
        }
        self.last.push(leaf);
        if self.last.len() == CHUNK_LEN {
            self.middle.push(fold(std::mem::take(&mut self.last), CHUNK_LEVELS, 0).0);
        }
    }

    /// The root of each chunk. With one chunk, that is the root of the tree.
    pub(crate) fn chunk_roots(&self, coinbase: Node) -> Vec<Node> {
        let levels = levels(self.len()).min(CHUNK_LEVELS);
        let mut first = self.first.clone();
        first[0] = coinbase;
        let mut roots = vec![fold(first, levels, 0).0];
        roots.extend(&self.middle);
        roots.extend((!self.last.is_empty()).then(|| fold(self.last.clone(), levels, 0).0));
        roots
    }

    pub(crate) fn root(&self, coinbase: Node) -> Node {
        let roots = self.chunk_roots(coinbase);
        let levels = levels(roots.len());
        fold(roots, levels, 0).0
    }
}

/// The height of a tree of `leaves`.
pub(crate) fn levels(leaves: usize) -> u32 {
    leaves.next_power_of_two().trailing_zeros()
}

/// Hashes `nodes` up by `levels`, pairing an odd last node with itself.
///
/// Returns the root, and the siblings on the way up from the node at `position`.
pub(crate) fn fold(mut nodes: Vec<Node>, levels: u32, mut position: usize) -> (Node, Vec<Node>) {
    let mut branch = Vec::with_capacity(levels as usize);
    for _ in 0..levels {
        if nodes.len() % 2 == 1 {
            nodes.push(nodes[nodes.len() - 1]);
        }
        branch.push(nodes[position ^ 1]);
        position /= 2;
        for parent in 0..nodes.len() / 2 {
            nodes[parent] = sha256d([nodes[2 * parent..][..2].as_flattened()]);
        }
        nodes.truncate(nodes.len() / 2);
    }
    assert_eq!(nodes.len(), 1);
    (nodes[0], branch)
}

#[cfg(test)]
mod tests {
    use bitcoin::TxMerkleNode;
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn the_streamed_root_is_rust_bitcoins_around_every_chunk_edge() {
        let edges = (1..=5).flat_map(|chunks| [-1, 0, 1, 2].map(|by| chunks * 4096 + by));
        for len in (1..20).chain(edges) {
            let leaves: Vec<Node> =
                (0..len).map(|n: i32| sha256d([&n.to_le_bytes()[..]])).collect();
            let mut tree = Tree::default();
            leaves[1..].iter().for_each(|&leaf| tree.push(leaf));
            let whole = leaves.iter().copied().map(TxMerkleNode::from_byte_array);
            let expected = bitcoin::merkle_tree::calculate_root(whole).unwrap();
            assert_eq!(tree.root(leaves[0]), expected.to_byte_array(), "{len} leaves");
        }
    }
}
