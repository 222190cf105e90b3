//! Entries made ready for the writer, away from the writer's thread.
//!
//! A batch holds its records exactly as they go to disk, and its tree nodes exactly as they go into
//! the index. The only nodes that it lacks are those that reach back before its first entry, at
//! most one for each level. So the writer's work for each entry is copying.

use std::{fmt, ops::Range};

use crate::format::index::Table;
use crate::format::record::Payload;
use crate::tree::node_hash;
use crate::tree::shape::{self, Subtree};
use crate::{Error, Frontier, Hash, Header, LogIndex, MAX_BODY_LEN, body_hash, leaf_hash};

/// A run of entries, encoded and hashed for one position in the log.
pub struct Batch {
    first: u64,
    records: Vec<u8>,
    /// Where each entry's record starts in `records`.
    offsets: Vec<usize>,
    /// By `Subtree::slot`. The slots of subtrees that start before `first` are left zero.
    nodes: Vec<Hash>,
    /// The first entry whose body is over the limit, and that body's length.
    too_long: Option<(LogIndex, usize)>,
}

impl Batch {
    /// Prepares `entries` to be appended at `first`.
    ///
    /// If a body is longer than [`MAX_BODY_LEN`], appending the batch fails.
    pub fn new<'a>(first: LogIndex, entries: impl IntoIterator<Item = (Header, &'a [u8])>) -> Self {
        let hashed = |(header, body)| (header, body_hash(body), Some(body));
        Self::of_hashed(first, entries.into_iter().map(hashed))
    }

    /// Prepares entries whose bodies the caller has hashed. One without a body is stored as pruned.
    pub fn of_hashed<'a>(
        first: LogIndex,
        entries: impl Iterator<Item = (Header, Hash, Option<&'a [u8]>)>,
    ) -> Self {
        let expected = entries.size_hint().0;
        let mut batch = Self {
            first: first.0,
            records: Vec::new(),
            offsets: Vec::with_capacity(expected),
            nodes: Vec::with_capacity(2 * expected + 2),
            too_long: None,
        };
        for (index, (header, body_hash, body)) in (first.0..u64::MAX).zip(entries) {
            batch.push(index, &header, body_hash, body);
        }
        batch
    }

    /// The positions of the entries.
    pub fn range(&self) -> Range<LogIndex> {
        LogIndex(self.first)..LogIndex(self.end())
    }

    /// The bytes that the entries take in a segment.
    pub fn byte_len(&self) -> usize {
        self.records.len()
    }

    fn push(&mut self, index: u64, header: &Header, body_hash: Hash, mut body: Option<&[u8]>) {
        if let Some(long) = body.take_if(|body| body.len() > MAX_BODY_LEN) {
            self.too_long.get_or_insert((LogIndex(index), long.len()));
        }
        self.offsets.push(self.records.len());
        Payload::Entry { header, body_hash, body }.encode(index, &mut self.records);

        let (mut subtree, mut hash) = (Subtree::leaf(index), leaf_hash(header, &body_hash));
        self.nodes.push(hash);
        while let Some(parent) = subtree.completed_parent() {
            hash = if parent.start >= self.first {
                node_hash(&self.node(Subtree { start: parent.start, ..subtree }), &hash)
            } else {
                Hash::default()
            };
            self.nodes.push(hash);
            subtree = parent;
        }
    }

    fn end(&self) -> u64 {
        self.first + self.offsets.len() as u64
    }

    /// The hash of a subtree that lies wholly inside the batch.
    pub(crate) fn node(&self, subtree: Subtree) -> Hash {
        self.nodes[subtree.slot(self.first)]
    }

    fn offset(&self, index: u64) -> usize {
        let nth = (index - self.first) as usize;
        self.offsets.get(nth).copied().unwrap_or(self.records.len())
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch({}..{}, {} bytes)", self.first, self.end(), self.byte_len())
    }
}

/// Some consecutive entries of a batch.
pub(crate) struct Piece<'a> {
    batch: &'a Batch,
    entries: Range<u64>,
}

impl<'a> Piece<'a> {
    /// Checks that `batches` can be appended to a log of `size`, and returns their new entries.
    pub(crate) fn beyond(size: u64, batches: &'a [Batch]) -> Result<Vec<Self>, Error> {
        let mut next = batches.first().map_or(size, |batch| batch.first.min(size));
        let mut pieces = Vec::with_capacity(batches.len());
        for batch in batches {
            if batch.first != next {
                return Err(Error::NotContiguous {
                    expected: LogIndex(next),
                    found: LogIndex(batch.first),
                });
            }
            if let Some((entry, len)) = batch.too_long {
                return Err(Error::BodyTooLong { entry, len });
            }
            next = batch.end();
            let entries = batch.first.max(size)..next;
            if !entries.is_empty() {
                pieces.push(Self { batch, entries });
            }
        }
        Ok(pieces)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Splits off the entries whose records start within the first `bytes`.
    pub(crate) fn take(&mut self, bytes: u64) -> Self {
        let (batch, start) = (self.batch, self.entries.start);
        let limit = batch.offset(start) + bytes as usize;
        let count = self.offsets().partition_point(|&offset| offset < limit);
        self.entries.start += count as u64;
        Self { batch, entries: start..self.entries.start }
    }

    pub(crate) fn records(&self) -> &'a [u8] {
        &self.batch.records
            [self.batch.offset(self.entries.start)..self.batch.offset(self.entries.end)]
    }

    /// Extends `tree` with the entries, and reports the nodes that join the two.
    pub(crate) fn graft(&self, tree: &mut Frontier, mut joined: impl FnMut(Subtree, Hash)) {
        for subtree in shape::cover(self.entries.clone()) {
            tree.graft(subtree, self.batch.node(subtree), &mut joined);
        }
    }

    /// Extends `tree`, and the index of the segment that starts at entry `base`, with the entries.
    pub(crate) fn index(&self, tree: &mut Frontier, table: &mut Table, base: u64) {
        let slot = |index| shape::slots(self.batch.first..index);
        table
            .nodes
            .extend_from_slice(&self.batch.nodes[slot(self.entries.start)..slot(self.entries.end)]);
        self.graft(tree, |subtree, hash| table.nodes[subtree.slot(base)] = hash);

        let (origin, start) = (self.batch.offset(self.entries.start), table.len);
        table.entries.extend(self.offsets().iter().map(|offset| start + (offset - origin) as u64));
        table.len += self.records().len() as u64;
    }

    fn offsets(&self) -> &'a [usize] {
        let nth = |index| (index - self.batch.first) as usize;
        &self.batch.offsets[nth(self.entries.start)..nth(self.entries.end)]
    }
}
