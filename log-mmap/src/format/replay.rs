//! The one pass over a segment's records, shared by recovery, index rebuilds, pruning, copying and
//! audits. It checks each record and recomputes the tree and the index as it goes.

use std::path::Path;

use super::Position;
use super::index::{NotePlace, Table};
use super::record::Payload;
use super::segment::Prologue;
use crate::tree::shape::Subtree;
use crate::{Error, Flaw, Frontier, leaf_hash};

/// A cursor over the bytes of a segment.
pub(crate) struct Replay<'a> {
    path: &'a Path,
    bytes: &'a [u8],
    pub(crate) prologue: Prologue,
    /// The tree over all entries before the cursor.
    pub(crate) tree: Frontier,
    /// The index of the records before the cursor.
    pub(crate) table: Table,
}

impl<'a> Replay<'a> {
    /// Stands before the first record of segment `number`.
    pub(crate) fn new(path: &'a Path, number: u64, bytes: &'a [u8]) -> Result<Self, Error> {
        let prologue = Prologue::decode(path, number, bytes)?;
        let (tree, table) = (prologue.tree.clone(), Table::empty(&prologue));
        Ok(Self { path, bytes, prologue, tree, table })
    }

    pub(crate) fn position(&self) -> Position {
        self.table.end(self.prologue.start())
    }

    /// The bytes of the records before the cursor.
    pub(crate) fn records(&self) -> &'a [u8] {
        &self.bytes[self.prologue.len() as usize..self.table.len as usize]
    }

    /// Advances to `end`, showing `visit` each record with the tree before it. All must be valid.
    pub(crate) fn visit_to(
        &mut self,
        end: Position,
        mut visit: impl FnMut(&Frontier, Payload<'a>) -> Result<(), Flaw>,
    ) -> Result<(), Error> {
        while self.position() < end {
            let (payload, len) = self.peek().map_err(|flaw| self.damage(flaw))?;
            visit(&self.tree, payload).map_err(|flaw| self.damage(flaw))?;
            self.advance(payload, len);
        }
        if self.position() == end { Ok(()) } else { Err(self.damage(Flaw::Misfit)) }
    }

    /// Advances to `end`. All records up to there must be valid.
    pub(crate) fn run_to(&mut self, end: Position) -> Result<(), Error> {
        self.visit_to(end, |_, _| Ok(()))
    }

    /// Advances while records are valid and `wanted`.
    pub(crate) fn run_while(&mut self, wanted: impl Fn(&Payload<'a>) -> bool) {
        while let Some((payload, len)) = self.peek().ok().filter(|(payload, _)| wanted(payload)) {
            self.advance(payload, len);
        }
    }

    /// Advances to the end of a closed segment, and checks that `next` continues from there.
    pub(crate) fn finish(&mut self, next: &Prologue) -> Result<(), Error> {
        self.run_to(next.start())?;
        if self.tree == next.tree {
            return Ok(());
        }
        // Every checksum holds, so nothing tells which entry was replaced.
        Err(Error::damaged(self.path, self.prologue.tree.size(), self.prologue.len(), Flaw::Misfit))
    }

    fn peek(&self) -> Result<(Payload<'a>, usize), Flaw> {
        Payload::decode(self.tree.size(), &self.bytes[self.table.len as usize..])
    }

    fn advance(&mut self, payload: Payload<'_>, len: usize) {
        let (size, offset) = (self.tree.size(), self.table.len);
        match payload {
            Payload::Entry { header, body_hash, .. } => {
                let (leaf, nodes) = (leaf_hash(header, &body_hash), &mut self.table.nodes);
                nodes.push(leaf);
                self.tree.graft(Subtree::leaf(size), leaf, |_, hash| nodes.push(hash));
                self.table.entries.push(offset);
            }
            Payload::Note(_) => self.table.notes.push(NotePlace { size, offset }),
        }
        self.table.len += len as u64;
    }

    fn damage(&self, flaw: Flaw) -> Error {
        Error::damaged(self.path, self.tree.size(), self.table.len, flaw)
    }
}
