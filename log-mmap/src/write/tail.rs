//! The growing end of the log: the last segment, and the roll to the next one.
//!
//! Three things always hold, and recovery depends on them:
//!
//! - Past the last record, the file has only zeros.
//! - A segment gets its name only when its prologue, and every earlier segment, is durable.
//! - The mark is written only after the sync that it describes.

use std::{mem, sync::Arc};

use super::background::BackgroundTask;
use super::failure::Failure;
use super::recover::Recovered;
use crate::batch::Piece;
use crate::format::Position;
use crate::format::index::{NotePlace, Table};
use crate::format::mark::{Mark, State};
use crate::format::record::{ENTRY_OVERHEAD, MAX_ENTRY_RECORD, MAX_NOTE_RECORD, Payload};
use crate::format::segment::Prologue;
use crate::store::folder::{Draft, Folder, Handle, Kind, Source};
use crate::store::mark_file::MarkFile;
use crate::store::segment::Segment;
use crate::store::shared::Shared;
use crate::{Error, Frontier};

const MAX_SEGMENT_BYTES: u64 = 4 << 30;

pub(super) struct Tail {
    pub(super) shared: Arc<Shared>,
    pub(super) mark: MarkFile,
    /// The tree over all that is appended.
    pub(super) tree: Frontier,
    notes: u64,
    segment_bytes: u64,
    segment: Arc<Segment>,
    file: Handle,
    /// The offset at which the segment's records end.
    len: u64,
    /// The offset up to which space is reserved.
    allocated: u64,
    /// Allocates the next segment, from when this one is half full.
    spare: Option<BackgroundTask<Result<Draft, Error>>>,
    /// Trims and indexes the segment before this one.
    retiring: Option<BackgroundTask<()>>,
}

impl Tail {
    pub(super) fn new(
        recovered: Recovered,
        folder: Folder,
        segment_bytes: u64,
    ) -> Result<Self, Error> {
        let Recovered { mark, last, file } = recovered;
        let segment_bytes = segment_bytes.min(MAX_SEGMENT_BYTES);
        let len = last.table.len;
        let segment = map_for_growth(last.source, last.prologue, last.table, segment_bytes)?;
        let shared =
            Arc::new(Shared::new(folder, mark.get().segments.start, segment.clone(), true)?);
        let notes = segment.end().notes;
        Ok(Self {
            shared,
            mark,
            tree: last.tree,
            notes,
            segment_bytes,
            segment,
            file,
            len,
            allocated: len,
            spare: None,
            retiring: None,
        })
    }

    /// Appends entries, with one write for each segment that they reach.
    pub(super) fn append(&mut self, mut pieces: Vec<Piece<'_>>) -> Result<(), Failure> {
        if pieces.is_empty() {
            return self.make_room_for_note(MAX_NOTE_RECORD);
        }
        let mut rest = &mut pieces[..];
        while !rest.is_empty() {
            self.roll_if_full()?;
            // A segment takes at least one entry, however small it is meant to be.
            let mut room = self.segment_bytes.saturating_sub(self.len).max(1);
            let mut group = Vec::with_capacity(rest.len());
            while room > 0 && !rest.is_empty() {
                let piece = rest[0].take(room);
                room = room.saturating_sub(piece.records().len() as u64);
                group.push(piece);
                if rest[0].is_empty() {
                    rest = &mut rest[1..];
                }
            }
            self.append_group(&group)?;
        }
        self.prepare_spare();
        Ok(())
    }

    pub(super) fn annotate(&mut self, note: &[u8]) -> Result<(), Failure> {
        let (size, mut record) = (self.tree.size(), Vec::new());
        Payload::Note(note).encode(size, &mut record);
        self.make_room_for_note(record.len() as u64)?;
        let offset = self.len;
        self.write(&[&record])?;
        self.segment.extend_index(|table| {
            table.notes.push(NotePlace { size, offset });
            table.len = self.len;
        });
        self.notes += 1;
        if self.shared.visible().entries == size {
            self.shared.reveal(self.position());
        }
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Result<(), Failure> {
        if self.is_dirty() {
            self.file.sync()?;
            self.mark.advance(self.mark_here())?;
        }
        self.shared.reveal(self.position());
        Ok(())
    }

    pub(super) fn close(&mut self) -> Result<(), Failure> {
        self.sync()?;
        self.file.truncate(self.len)?;
        Ok(self.mark.settle(self.mark_here())?)
    }

    fn append_group(&mut self, group: &[Piece<'_>]) -> Result<(), Failure> {
        let parts: Vec<_> = group.iter().map(Piece::records).collect();
        self.reserve(total_len(&parts) + MAX_NOTE_RECORD)?;
        self.write(&parts)?;
        let base = self.segment.start().entries;
        self.segment.extend_index(|table| {
            group.iter().for_each(|piece| piece.index(&mut self.tree, table, base));
        });
        Ok(())
    }

    /// A note stays with its entries, even in a full segment, while the reserved space lasts.
    fn make_room_for_note(&mut self, bytes: u64) -> Result<(), Failure> {
        if self.len + bytes > self.allocated {
            self.roll_if_full()?;
            self.reserve(bytes)?;
        }
        Ok(())
    }

    fn reserve(&mut self, bytes: u64) -> Result<(), Failure> {
        if self.len + bytes > self.allocated {
            let wanted = (self.len + bytes).max(self.usual_allocation());
            self.file.allocate(wanted).map_err(Failure::harmless)?;
            self.allocated = wanted;
        }
        Ok(())
    }

    fn write(&mut self, parts: &[&[u8]]) -> Result<(), Failure> {
        match self.file.write_at(self.len, parts) {
            Ok(()) => {
                self.len += total_len(parts);
                Ok(())
            }
            // A copy-on-write file system can run out even within reserved space. What did get
            // written must go, or a shorter record could end where a body spells another record.
            Err(error) if error.is_disk_full() => {
                self.file.truncate(self.len)?;
                self.file.sync()?;
                self.allocated = self.len;
                Err(Failure::Full(error))
            }
            Err(error) => Err(Failure::Fatal(error)),
        }
    }

    fn prepare_spare(&mut self) {
        if self.spare.is_none() && self.len >= self.segment_bytes / 2 {
            let (shared, len) = (self.shared.clone(), self.usual_allocation());
            let work = move || allocated_draft(&shared.folder, len);
            self.spare = Some(BackgroundTask::start(&*self.shared.folder.storage, work));
        }
    }

    fn roll_if_full(&mut self) -> Result<(), Failure> {
        if self.len < self.segment_bytes || self.position() == self.segment.start() {
            return Ok(());
        }
        let (shared, allocated) = (self.shared.clone(), self.usual_allocation());
        let folder = &shared.folder;
        let draft = match self.spare.take().and_then(|mut spare| spare.finish()) {
            Some(Ok(draft)) => draft,
            _ => allocated_draft(folder, allocated).map_err(Failure::harmless)?,
        };
        let number = self.segment.prologue.number + 1;
        let prologue =
            Prologue { number, pruned: false, notes: self.notes, tree: self.tree.clone() };
        draft.handle.write_at(0, &[&prologue.encode()]).map_err(Failure::harmless)?;
        if self.is_dirty() {
            self.file.sync()?;
        }
        draft.handle.sync()?;
        let file = draft.publish(folder.path(Kind::Segment, number)).map_err(Failure::harmless)?;
        folder.sync()?;

        let table = Table::empty(&prologue);
        let source = folder.open_segment(number)?;
        let segment = map_for_growth(source, prologue.clone(), table, self.segment_bytes)?;
        shared.roll(segment.clone());
        let closed = mem::replace(&mut self.segment, segment);
        let closed_file = mem::replace(&mut self.file, file);
        (self.len, self.allocated) = (prologue.len(), allocated);
        self.mark.settle(self.mark_here())?;

        // One at a time: if the disk cannot keep up, the writer waits rather than piling them up.
        self.retiring = None;
        let work = move || retire(&shared, &closed, &closed_file, &prologue);
        self.retiring = Some(BackgroundTask::start(&*self.shared.folder.storage, work));
        Ok(())
    }

    fn usual_allocation(&self) -> u64 {
        self.segment_bytes + MAX_NOTE_RECORD
    }

    fn position(&self) -> Position {
        Position { entries: self.tree.size(), notes: self.notes }
    }

    fn is_dirty(&self) -> bool {
        self.mark.get().durable != self.position()
    }

    fn mark_here(&self) -> Mark {
        let segments = self.mark.get().segments.start..self.segment.prologue.number + 1;
        Mark { state: State::Ready, segments, durable: self.position() }
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        (self.spare, self.retiring) = (None, None);
        self.shared.freeze();
    }
}

fn total_len(parts: &[&[u8]]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

fn allocated_draft(folder: &Folder, len: u64) -> Result<Draft, Error> {
    let draft = folder.draft()?;
    draft.handle.allocate(len)?;
    Ok(draft)
}

/// Reserves address space for all that a segment can come to hold, so that neither its map nor its
/// index has to move while readers use them.
fn map_for_growth(
    source: Source,
    prologue: Prologue,
    mut table: Table,
    segment_bytes: u64,
) -> Result<Arc<Segment>, Error> {
    let entries = segment_bytes.saturating_sub(table.len) as usize / ENTRY_OVERHEAD + 1;
    // Should the allocator refuse, the vectors simply grow as they fill.
    let _ = table.entries.try_reserve_exact(entries);
    let _ = table.nodes.try_reserve_exact(2 * entries + u64::BITS as usize);
    let capacity = segment_bytes.max(table.len) + MAX_ENTRY_RECORD + MAX_NOTE_RECORD;
    Segment::last(source, prologue, table, capacity).map(Arc::new)
}

/// Gives back the disk space and the memory that a segment needed only while it grew.
fn retire(shared: &Shared, closed: &Segment, file: &Handle, next: &Prologue) {
    // Zeros left at the end are harmless: the next prologue says where the records stop.
    let _ = file.truncate(closed.len());
    shared.store_index(closed, next);
    shared.shed();
}
