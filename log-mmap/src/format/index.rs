//! The index of a segment: its tree nodes, and where its entries and notes are.
//!
//! ```text
//! magic | version u32 | zero u32 | binding 32 | length of the segment u64 | zero u64
//! nodes, 32 each | offsets of entries, u64 each | size u64 and offset u64 of each note
//! a checksum u32 for each 1,024 bytes of all the above
//! ```
//!
//! An index is a function of its segment's records and is never synced, so any part of the file may
//! be wrong. Each read checks the one block that it touches, which keeps opening an index O(1).

use super::segment::Prologue;
use super::{Position, preamble, put_u64s};
use crate::Hash;
use crate::tree::shape;

const MAGIC: &[u8; 8] = b"CMLOGIDX";
/// The part of the header that follows from the prologues alone.
const IDENTITY_LEN: usize = 48;
const NODES_OFFSET: usize = 64;
/// Fields are aligned to their size, which divides this, so none straddles two blocks.
const BLOCK_LEN: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(crate) struct NotePlace {
    pub(crate) size: u64,
    pub(crate) offset: u64,
}

/// An index in memory.
#[derive(Debug, Default)]
pub(crate) struct Table {
    /// Every perfect subtree whose last leaf is in the segment, by `Subtree::slot`.
    pub(crate) nodes: Vec<Hash>,
    pub(crate) entries: Vec<u64>,
    pub(crate) notes: Vec<NotePlace>,
    /// The offset at which the segment's records end.
    pub(crate) len: u64,
}

impl Table {
    pub(crate) fn empty(prologue: &Prologue) -> Self {
        Self { len: prologue.len(), ..Self::default() }
    }

    /// Where the segment ends, given where it starts.
    pub(crate) fn end(&self, start: Position) -> Position {
        Position {
            entries: start.entries + self.entries.len() as u64,
            notes: start.notes + self.notes.len() as u64,
        }
    }

    /// The index file of the segment that lies between two prologues.
    pub(crate) fn encode(&self, own: &Prologue, next: &Prologue) -> Vec<u8> {
        let mut out = identity(own, next);
        out.reserve(Layout::new(own, next).map_or(0, |layout| layout.file_len()));
        put_u64s(&mut out, [self.len, 0]);
        self.nodes.iter().for_each(|node| out.extend_from_slice(&node.0));
        put_u64s(&mut out, self.entries.iter().copied());
        put_u64s(&mut out, self.notes.iter().flat_map(|note| [note.size, note.offset]));
        let sums: Vec<_> =
            out.chunks(BLOCK_LEN).map(|block| crc32fast::hash(block).to_le_bytes()).collect();
        out.extend_from_slice(sums.as_flattened());
        out
    }
}

/// Binds an index to one content of one segment, pruned or not.
fn identity(own: &Prologue, next: &Prologue) -> Vec<u8> {
    let next = Prologue { pruned: false, ..next.clone() };
    let binding = blake3::hash(&[own.encode(), next.encode()].concat());
    [&preamble(MAGIC)[..], &[0; 4], binding.as_bytes()].concat()
}

/// Where the sections of an index file start.
#[derive(Clone, Copy, Debug)]
struct Layout {
    entries: usize,
    notes: usize,
    sums: usize,
}

impl Layout {
    fn new(own: &Prologue, next: &Prologue) -> Option<Self> {
        let (start, end) = (own.start(), next.start());
        let entry_count = end.entries.checked_sub(start.entries)? as usize;
        let note_count = end.notes.checked_sub(start.notes)? as usize;
        let entries = NODES_OFFSET + 32 * shape::slots(start.entries..end.entries);
        let notes = entries + 8 * entry_count;
        Some(Self { entries, notes, sums: notes + 16 * note_count })
    }

    fn file_len(self) -> usize {
        self.sums + 4 * self.sums.div_ceil(BLOCK_LEN)
    }
}

/// An index file. A getter returns `None` if its block is damaged.
pub(crate) struct IndexFile<B> {
    bytes: B,
    layout: Layout,
    pub(crate) end: Position,
    /// The offset at which the segment's records end.
    pub(crate) len: u64,
}

impl<B: AsRef<[u8]>> IndexFile<B> {
    /// Accepts `bytes` if they claim to index the segment between the two prologues.
    pub(crate) fn new(bytes: B, own: &Prologue, next: &Prologue) -> Option<Self> {
        let layout = Layout::new(own, next)?;
        if bytes.as_ref().len() != layout.file_len()
            || !bytes.as_ref().starts_with(&identity(own, next))
        {
            return None;
        }
        let mut file = Self { bytes, layout, end: next.start(), len: 0 };
        file.len = file.u64(IDENTITY_LEN)?;
        Some(file)
    }

    pub(crate) fn bytes(&self) -> &B {
        &self.bytes
    }

    pub(crate) fn node(&self, slot: usize) -> Option<Hash> {
        self.field(NODES_OFFSET + 32 * slot).map(Hash)
    }

    pub(crate) fn entry(&self, nth: usize) -> Option<u64> {
        self.u64(self.layout.entries + 8 * nth)
    }

    pub(crate) fn note(&self, nth: usize) -> Option<NotePlace> {
        let at = self.layout.notes + 16 * nth;
        Some(NotePlace { size: self.u64(at)?, offset: self.u64(at + 8)? })
    }

    /// Whether a block that would be believed differs from the true index file.
    pub(crate) fn contradicts(&self, truth: &[u8]) -> bool {
        let mut blocks = truth[..self.layout.sums].chunks(BLOCK_LEN).enumerate();
        blocks.any(|(number, truth)| self.block(number).is_some_and(|block| block != truth))
    }

    fn u64(&self, offset: usize) -> Option<u64> {
        self.field(offset).map(u64::from_le_bytes)
    }

    fn field<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.block(offset / BLOCK_LEN)?.get(offset % BLOCK_LEN..)?.first_chunk().copied()
    }

    fn block(&self, number: usize) -> Option<&[u8]> {
        let (blocks, sums) = self.bytes.as_ref().split_at(self.layout.sums);
        let block = blocks.chunks(BLOCK_LEN).nth(number)?;
        (sums.chunks(4).nth(number)? == crc32fast::hash(block).to_le_bytes()).then_some(block)
    }
}
