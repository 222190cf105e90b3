//! A segment that is open for reading: its map and its index.
//!
//! The index is in memory while the segment grows, and a mapped file once it is closed. Either way
//! a lookup costs no system call. An index that proves damaged is replaced in place.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;

use parking_lot::RwLock;

use super::folder::{Folder, Kind, Source};
use super::map::{Map, WholeMap};
use crate::format::Position;
use crate::format::index::{IndexFile, NotePlace, Table};
use crate::format::replay::Replay;
use crate::format::segment::Prologue;
use crate::{Error, Hash};

/// The index of a segment. A getter returns `None` if the index is damaged.
pub(crate) enum Index {
    Memory(Table),
    Mapped(IndexFile<WholeMap>),
}

impl Index {
    pub(crate) fn node(&self, slot: usize) -> Option<Hash> {
        match self {
            Self::Memory(table) => table.nodes.get(slot).copied(),
            Self::Mapped(file) => file.node(slot),
        }
    }

    pub(crate) fn entry(&self, nth: usize) -> Option<u64> {
        match self {
            Self::Memory(table) => table.entries.get(nth).copied(),
            Self::Mapped(file) => file.entry(nth),
        }
    }

    pub(crate) fn note(&self, nth: usize) -> Option<NotePlace> {
        match self {
            Self::Memory(table) => table.notes.get(nth).copied(),
            Self::Mapped(file) => file.note(nth),
        }
    }

    /// The offset at which the segment's records end.
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Memory(table) => table.len,
            Self::Mapped(file) => file.len,
        }
    }
}

pub(crate) struct Segment {
    pub(crate) path: PathBuf,
    pub(crate) prologue: Prologue,
    map: Map,
    index: RwLock<Index>,
}

impl Segment {
    /// Maps the last segment of a log, which may grow to `capacity` bytes.
    pub(crate) fn last(
        source: Source,
        prologue: Prologue,
        table: Table,
        capacity: u64,
    ) -> Result<Self, Error> {
        let Source { path, file } = source;
        let map = Map::new(&file, capacity).map_err(Error::io("map", &path))?;
        Ok(Self { path, prologue, map, index: RwLock::new(Index::Memory(table)) })
    }

    /// Maps the closed segment that `next` follows. Its records are read only if it has no usable
    /// index file.
    pub(crate) fn closed(folder: &Folder, next: &Prologue) -> Result<Self, Error> {
        let number = next.number - 1;
        let Source { path, file } = folder.open_segment(number)?;
        let map = WholeMap::new(&file).map_err(Error::io("map", &path))?;
        let mut replay = Replay::new(&path, number, map.as_ref())?;
        let stored = open_index(folder, &replay.prologue, next)
            .filter(|file| file.len <= map.as_ref().len() as u64);
        if stored.is_none() {
            replay.finish(next)?;
        }
        let Replay { prologue, table, .. } = replay;
        let index = RwLock::new(stored.map_or(Index::Memory(table), Index::Mapped));
        Ok(Self { path, prologue, map: map.0, index })
    }

    pub(crate) fn start(&self) -> Position {
        self.prologue.start()
    }

    /// Where the records written so far end, synced or not.
    pub(crate) fn end(&self) -> Position {
        match &*self.index.read() {
            Index::Memory(table) => table.end(self.start()),
            Index::Mapped(file) => file.end,
        }
    }

    /// The offset at which the records written so far end.
    pub(crate) fn len(&self) -> u64 {
        self.index.read().len()
    }

    /// The bytes in `range`, as far as records have been written there.
    pub(crate) fn bytes(&self, range: Range<u64>) -> &[u8] {
        let end = range.end.min(self.len());
        self.map.written(range.start.min(end)..end)
    }

    pub(crate) fn read_index<T>(&self, read: impl FnOnce(&Index) -> T) -> T {
        read(&self.index.read())
    }

    /// Adds records that have been written to the index of the last segment.
    pub(crate) fn extend_index(&self, extend: impl FnOnce(&mut Table)) {
        match &mut *self.index.write() {
            Index::Memory(table) => extend(table),
            Index::Mapped(_) => unreachable!("a closed segment does not grow"),
        }
    }

    /// Recomputes the index of a closed segment from its records.
    pub(crate) fn rebuild_index(&self, next: &Prologue) -> Result<(), Error> {
        let mut replay = Replay::new(&self.path, self.prologue.number, self.bytes(0..u64::MAX))?;
        replay.finish(next)?;
        self.replace_index(Index::Memory(replay.table));
        Ok(())
    }

    /// Moves the index of a closed segment from memory to its file, if it is not there yet.
    pub(crate) fn store_index(&self, folder: &Folder, next: &Prologue) -> Result<(), Error> {
        let bytes = match &*self.index.read() {
            Index::Memory(table) => table.encode(&self.prologue, next),
            Index::Mapped(_) => return Ok(()),
        };
        folder.write_index(self.prologue.number, &bytes)?;
        if let Some(file) = open_index(folder, &self.prologue, next) {
            self.replace_index(Index::Mapped(file));
        }
        Ok(())
    }

    /// Takes the segment and its index file out of this process's resident set.
    pub(crate) fn release(&self) {
        self.map.release();
        if let Index::Mapped(file) = &*self.index.read() {
            file.bytes().0.release();
        }
    }

    fn replace_index(&self, index: Index) {
        // Megabytes are freed only after the lock is given back.
        let _old = std::mem::replace(&mut *self.index.write(), index);
    }
}

fn open_index(folder: &Folder, own: &Prologue, next: &Prologue) -> Option<IndexFile<WholeMap>> {
    let file = File::open(folder.path(Kind::Index, own.number)).ok()?;
    IndexFile::new(WholeMap::new(&file).ok()?, own, next)
}
