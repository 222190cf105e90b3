//! The right edge of a tree: all that is needed to extend it and to compute its root.

use super::shape::Subtree;
use super::{Hash, LogIndex, TreeHead, node_hash, root_of_peaks};

/// A growing tree that keeps one hash for each set bit of its size.
///
/// ```
/// use coopmint_log::{Frontier, HEADER_LEN, body_hash, leaf_hash};
///
/// let leaf = leaf_hash(&[0; HEADER_LEN], &body_hash(b"first"));
/// let mut tree = Frontier::default();
/// tree.push(leaf);
/// assert_eq!(tree.head().root, leaf);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frontier {
    size: u64,
    /// The roots of the perfect subtrees that cover the tree, left to right.
    peaks: Vec<Hash>,
}

impl Frontier {
    /// Appends a leaf.
    pub fn push(&mut self, leaf: Hash) {
        self.graft(Subtree::leaf(self.size), leaf, |_, _| {});
    }

    /// The size and root of the tree.
    pub fn head(&self) -> TreeHead {
        TreeHead { size: LogIndex(self.size), root: root_of_peaks(&self.peaks) }
    }

    pub(crate) fn from_peaks(size: u64, peaks: Vec<Hash>) -> Self {
        assert_eq!(peaks.len(), size.count_ones() as usize);
        Self { size, peaks }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn peaks(&self) -> &[Hash] {
        &self.peaks
    }

    /// The hash of `subtree`, if it is one of the peaks.
    pub(crate) fn peak(&self, subtree: Subtree) -> Option<Hash> {
        let is_peak = subtree.completed_parent().is_none()
            && self.size >> subtree.level == subtree.end() >> subtree.level;
        is_peak.then(|| self.peaks[subtree.start.count_ones() as usize])
    }

    /// Appends a whole subtree, and reports each larger one that it completes, lowest first.
    pub(crate) fn graft(
        &mut self,
        mut subtree: Subtree,
        mut hash: Hash,
        mut completed: impl FnMut(Subtree, Hash),
    ) {
        assert_eq!(subtree.start, self.size, "a tree grows only at its end");
        self.size = subtree.end();
        while let Some(parent) = subtree.completed_parent() {
            let left = self.peaks.pop().expect("each set bit of the size has a peak");
            (subtree, hash) = (parent, node_hash(&left, &hash));
            completed(subtree, hash);
        }
        self.peaks.push(hash);
    }
}
