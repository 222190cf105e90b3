//! Which nodes a tree has and which of them a proof needs: arithmetic only, no hashes.
//!
//! A node is named by the leaves that it covers. Prover and verifier both take their lists of nodes
//! from here, so they cannot disagree about the order.

use std::{iter, ops::Range};

/// A perfect subtree: `2^level` leaves from `start`, which is a multiple of that number. Once its
/// last leaf is in the log, its hash never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subtree {
    pub(crate) start: u64,
    pub(crate) level: u32,
}

impl Subtree {
    pub(crate) fn leaf(index: u64) -> Self {
        Self { start: index, level: 0 }
    }

    pub(crate) fn end(self) -> u64 {
        self.start + (1 << self.level)
    }

    /// The parent of this subtree, if this is its right half.
    pub(crate) fn completed_parent(self) -> Option<Self> {
        let width = 1 << self.level;
        (self.start & width != 0).then(|| Self { start: self.start - width, level: self.level + 1 })
    }

    /// The place of this subtree in the list of all that end after leaf `first`, in the order in
    /// which appending completes them (post-order).
    pub(crate) fn slot(self, first: u64) -> usize {
        slots(first..self.end() - 1) + self.level as usize
    }
}

/// How many perfect subtrees appending `leaves` completes. A tree of `n` has `2n - popcount(n)`.
pub(crate) fn slots(leaves: Range<u64>) -> usize {
    2 * (leaves.end - leaves.start) as usize + leaves.start.count_ones() as usize
        - leaves.end.count_ones() as usize
}

/// The fewest perfect subtrees that cover `leaves`, left to right.
pub(crate) fn cover(mut leaves: Range<u64>) -> impl Iterator<Item = Subtree> {
    iter::from_fn(move || {
        let fitting = leaves.end.checked_sub(leaves.start)?.checked_ilog2()?;
        let subtree =
            Subtree { start: leaves.start, level: fitting.min(leaves.start.trailing_zeros()) };
        leaves.start = subtree.end();
        Some(subtree)
    })
}

/// The children of a node over at least two leaves.
pub(crate) fn children(node: &Range<u64>) -> (Range<u64>, Range<u64>) {
    let middle = node.start + (1 << (node.end - node.start - 1).ilog2());
    (node.start..middle, middle..node.end)
}

/// Walks from the root towards `leaf` until `stop`. Returns the node reached and the siblings passed
/// on the way, lowest first.
fn descend(
    leaf: u64,
    size: u64,
    stop: impl Fn(&Range<u64>) -> bool,
) -> (Range<u64>, Vec<Range<u64>>) {
    let mut node = 0..size;
    let mut siblings = Vec::new();
    while !stop(&node) {
        let (left, right) = children(&node);
        let (next, sibling) = if leaf < left.end { (left, right) } else { (right, left) };
        siblings.push(sibling);
        node = next;
    }
    siblings.reverse();
    (node, siblings)
}

/// The nodes of an inclusion proof, lowest first. Needs `index < size`.
pub(crate) fn inclusion(index: u64, size: u64) -> Vec<Range<u64>> {
    descend(index, size, |node| node.end - node.start == 1).1
}

/// The nodes of a consistency proof, lowest first. Needs `old <= new`.
///
/// It starts with the last peak of the old tree, unless that is the whole old tree, whose root the
/// verifier has.
pub(crate) fn consistency(old: u64, new: u64) -> Vec<Range<u64>> {
    if old == 0 {
        return Vec::new();
    }
    let (peak, mut nodes) = descend(old - 1, new, |node| node.end == old);
    if peak.start != 0 {
        nodes.insert(0, peak);
    }
    nodes
}

/// The nodes of a range proof: the largest that lie outside `leaves`, left to right. Needs a
/// non-empty range within `size`.
pub(crate) fn range(leaves: &Range<u64>, size: u64) -> Vec<Range<u64>> {
    let before = cover(0..leaves.start).map(|peak| peak.start..peak.end());
    let after = inclusion(leaves.end - 1, size).into_iter().filter(|node| node.start >= leaves.end);
    before.chain(after).collect()
}
