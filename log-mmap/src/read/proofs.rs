//! Building proofs from stored nodes.
//!
//! Every perfect subtree is stored, so a proof takes O(log n) lookups, and hashing only along the
//! ragged right edge. All that lies left of a segment is in its prologue: a proof about recent
//! entries touches no old segment.

use std::{ops::Range, sync::Arc};

use crate::store::segment::Segment;
use crate::store::shared::{Key, Shared};
use crate::tree::root_of_peaks;
use crate::tree::shape::{self, Subtree};
use crate::{
    ConsistencyProof, Error, Hash, InclusionProof, LogIndex, RangeProof, Reader, TreeHead,
};

impl Reader {
    /// The head that the log had at `size`.
    pub fn head_at(&self, size: LogIndex) -> Result<TreeHead, Error> {
        self.check_size(size)?;
        Ok(TreeHead { size, root: Nodes::around(&self.shared, size.0)?.node(0..size.0)? })
    }

    /// Proves that the entry at `index` is in the tree of `size`.
    pub fn inclusion(&self, index: LogIndex, size: LogIndex) -> Result<InclusionProof, Error> {
        self.check_range(&(index..index.next()), size)?;
        self.hashes(index, shape::inclusion(index.0, size.0)).map(InclusionProof)
    }

    /// Proves that the entries of `range`, at least one, are in the tree of `size`.
    pub fn range_proof(&self, range: Range<LogIndex>, size: LogIndex) -> Result<RangeProof, Error> {
        self.check_range(&range, size)?;
        self.hashes(range.start, shape::range(&(range.start.0..range.end.0), size.0))
            .map(RangeProof)
    }

    /// Proves that the tree of size `new` extends the tree of size `old`.
    pub fn consistency(&self, old: LogIndex, new: LogIndex) -> Result<ConsistencyProof, Error> {
        self.check_size(new)?;
        if old > new {
            return Err(Error::OutOfRange { range: LogIndex(0)..old, size: new });
        }
        self.hashes(old, shape::consistency(old.0, new.0)).map(ConsistencyProof)
    }

    fn hashes(&self, around: LogIndex, wanted: Vec<Range<u64>>) -> Result<Vec<Hash>, Error> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let nodes = Nodes::around(&self.shared, around.0)?;
        wanted.into_iter().map(|node| nodes.node(node)).collect()
    }

    pub(crate) fn check_size(&self, size: LogIndex) -> Result<(), Error> {
        match self.size() {
            durable if size > durable => {
                Err(Error::OutOfRange { range: LogIndex(0)..size, size: durable })
            }
            _ => Ok(()),
        }
    }

    fn check_range(&self, range: &Range<LogIndex>, size: LogIndex) -> Result<(), Error> {
        if range.is_empty() || range.end > size {
            return Err(Error::OutOfRange { range: range.clone(), size });
        }
        self.check_size(size)
    }
}

/// The stored tree, seen from one segment. Only entries that have been appended may be asked for.
pub(crate) struct Nodes<'a> {
    shared: &'a Shared,
    home: Arc<Segment>,
    home_entries: Range<u64>,
}

impl<'a> Nodes<'a> {
    pub(crate) fn around(shared: &'a Shared, index: u64) -> Result<Self, Error> {
        let home = shared.find(Key::Entry(index))?;
        let home_entries = home.start().entries..home.end().entries;
        Ok(Self { shared, home, home_entries })
    }

    pub(crate) fn subtree(&self, subtree: Subtree) -> Result<Hash, Error> {
        if let Some(peak) = self.home.prologue.tree.peak(subtree) {
            return Ok(peak);
        }
        let read = |segment: &Segment| {
            self.shared.look_up(segment, |index| index.node(subtree.slot(segment.start().entries)))
        };
        match subtree.end() - 1 {
            last_leaf if self.home_entries.contains(&last_leaf) => read(&self.home),
            last_leaf => read(&*self.shared.find(Key::Entry(last_leaf))?),
        }
    }

    fn node(&self, leaves: Range<u64>) -> Result<Hash, Error> {
        let mut parts = shape::cover(leaves.clone());
        if (leaves.end - leaves.start).is_power_of_two()
            && let Some(whole) = parts.next()
        {
            return self.subtree(whole);
        }
        let peaks: Result<Vec<_>, _> = parts.map(|part| self.subtree(part)).collect();
        Ok(root_of_peaks(&peaks?))
    }
}
