//! Proofs, and how to check them.
//!
//! Every argument may come from an adversary. Verification never panics, and its work is bounded by
//! the number of leaves given plus the 64 levels that a tree can have.

use std::{ops::Range, slice};

use serde::{Deserialize, Serialize};

use super::{Hash, LogIndex, TreeHead, node_hash, root_of_peaks, shape};

/// Why a proof is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// The claim is about no entries, or about entries past the end of the tree.
    #[error("the entries to prove are not within a tree of size {size}")]
    OutOfRange {
        /// The size of the tree.
        size: LogIndex,
    },
    /// The proof does not have the length that the claim calls for.
    #[error("the proof has {found} hashes where {expected} are needed")]
    WrongLength {
        /// The length that follows from the positions and sizes.
        expected: usize,
        /// The length of the proof.
        found: usize,
    },
    /// The hashes lead to another root.
    #[error("the proof does not lead to the root")]
    WrongRoot,
}

/// Shows that one leaf is in a tree: the siblings on its path to the root, lowest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct InclusionProof(pub Vec<Hash>);

impl InclusionProof {
    /// Checks that `leaf` is at `index` in the tree of `head`.
    pub fn verify(&self, index: LogIndex, leaf: &Hash, head: &TreeHead) -> Result<(), ProofError> {
        if index >= head.size {
            return Err(ProofError::OutOfRange { size: head.size });
        }
        let nodes = shape::inclusion(index.0, head.size.0);
        check_length(&self.0, nodes.len())?;
        let mut root = *leaf;
        for (node, sibling) in nodes.iter().zip(&self.0) {
            root = if node.start < index.0 {
                node_hash(sibling, &root)
            } else {
                node_hash(&root, sibling)
            };
        }
        check_root(root, head)
    }
}

/// Shows that one tree is a prefix of another. Empty if the old tree is empty or the two are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ConsistencyProof(pub Vec<Hash>);

impl ConsistencyProof {
    /// Checks that the tree of `new` is the tree of `old` with leaves appended.
    pub fn verify(&self, old: &TreeHead, new: &TreeHead) -> Result<(), ProofError> {
        if old.size > new.size {
            return Err(ProofError::OutOfRange { size: new.size });
        }
        let nodes = shape::consistency(old.size.0, new.size.0);
        check_length(&self.0, nodes.len())?;
        if old.size.0 == 0 {
            check_root(root_of_peaks(&[]), old)?;
            return if new.size.0 == 0 { check_root(old.root, new) } else { Ok(()) };
        }
        let mut path = nodes.iter().zip(&self.0).peekable();
        let last_peak = path.next_if(|(node, _)| node.end == old.size.0);
        let mut old_root = last_peak.map_or(old.root, |(_, hash)| *hash);
        let mut new_root = old_root;
        for (node, sibling) in path {
            if node.start < old.size.0 {
                old_root = node_hash(sibling, &old_root);
                new_root = node_hash(sibling, &new_root);
            } else {
                new_root = node_hash(&new_root, sibling);
            }
        }
        check_root(old_root, old)?;
        check_root(new_root, new)
    }
}

/// Shows that a contiguous run of leaves is in a tree: the largest nodes outside the run, left to
/// right. It has at most two hashes for each level, however long the run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RangeProof(pub Vec<Hash>);

impl RangeProof {
    /// Checks that `leaves`, at least one, are at `first` and onwards in the tree of `head`.
    pub fn verify(
        &self,
        first: LogIndex,
        leaves: &[Hash],
        head: &TreeHead,
    ) -> Result<(), ProofError> {
        check_root(self.root(first, leaves, head.size, |_, _| {})?, head)
    }

    /// Derives the inclusion proof of each leaf, hashing each node once.
    ///
    /// This checks the proof's shape only. The results are valid exactly if the proof is.
    pub fn split(
        &self,
        first: LogIndex,
        leaves: &[Hash],
        size: LogIndex,
    ) -> Result<Vec<InclusionProof>, ProofError> {
        let height = (u64::BITS - size.0.leading_zeros()) as usize;
        let mut proofs: Vec<_> =
            leaves.iter().map(|_| InclusionProof(Vec::with_capacity(height))).collect();
        self.root(first, leaves, size, |below, sibling| {
            proofs[below].iter_mut().for_each(|proof| proof.0.push(sibling));
        })?;
        Ok(proofs)
    }

    fn root(
        &self,
        first: LogIndex,
        leaves: &[Hash],
        size: LogIndex,
        on_sibling: impl FnMut(Range<usize>, Hash),
    ) -> Result<Hash, ProofError> {
        let end =
            first.0.checked_add(leaves.len() as u64).filter(|&end| first.0 < end && end <= size.0);
        let run = first.0..end.ok_or(ProofError::OutOfRange { size })?;
        check_length(&self.0, shape::range(&run, size.0).len())?;
        let outside = self.0.iter();
        Ok(RangeWalk { run, leaves, outside, on_sibling }.hash(0..size.0))
    }
}

/// Rebuilds a tree from a run of leaves and the nodes around it.
struct RangeWalk<'a, F> {
    run: Range<u64>,
    leaves: &'a [Hash],
    outside: slice::Iter<'a, Hash>,
    /// Told, lowest first, of each node's sibling and of which `leaves` are below that node.
    on_sibling: F,
}

impl<F: FnMut(Range<usize>, Hash)> RangeWalk<'_, F> {
    fn hash(&mut self, node: Range<u64>) -> Hash {
        let below = self.below(&node);
        if below.is_empty() {
            return *self.outside.next().expect("the length was checked");
        }
        if node.end - node.start == 1 {
            return self.leaves[below.start];
        }
        let (left, right) = shape::children(&node);
        let (below_left, below_right) = (self.below(&left), self.below(&right));
        let (left, right) = (self.hash(left), self.hash(right));
        (self.on_sibling)(below_left, right);
        (self.on_sibling)(below_right, left);
        node_hash(&left, &right)
    }

    fn below(&self, node: &Range<u64>) -> Range<usize> {
        let place =
            |index: u64| (index.clamp(self.run.start, self.run.end) - self.run.start) as usize;
        place(node.start)..place(node.end)
    }
}

fn check_length(proof: &[Hash], expected: usize) -> Result<(), ProofError> {
    match proof.len() {
        found if found == expected => Ok(()),
        found => Err(ProofError::WrongLength { expected, found }),
    }
}

fn check_root(root: Hash, head: &TreeHead) -> Result<(), ProofError> {
    if root == head.root { Ok(()) } else { Err(ProofError::WrongRoot) }
}
