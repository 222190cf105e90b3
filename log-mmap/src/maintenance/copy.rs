//! Copying a log, or its tail, to another folder.
//!
//! The destination's mark says `Copying` until everything else is durable. So an interrupted copy
//! is never taken for a log, and can be started over without risk to a folder that holds a real one.

use std::{ops::Range, path::Path};

use crate::format::Position;
use crate::format::mark::{Mark, State};
use crate::format::replay::Replay;
use crate::format::segment::Prologue;
use crate::store::folder::{Folder, Kind};
use crate::store::mark_file::MarkFile;
use crate::store::shared::Key;
use crate::{Error, Reader, TreeHead};

impl Reader {
    /// Makes a durable copy of everything up to the last note, and returns the copy's head.
    ///
    /// `dir` must not hold a log. Writing and pruning may go on meanwhile.
    pub fn copy_to(&self, dir: &Path) -> Result<TreeHead, Error> {
        let (notes, first) = (self.shared.visible().notes, self.shared.segments().start);
        let (last, end) = if notes > self.shared.start.notes {
            let end = Position { entries: self.note(notes - 1)?.size.0, notes };
            (self.shared.find(Key::Note(notes - 1))?.prologue.number, end)
        } else {
            (first, self.shared.start)
        };
        self.export(dir, first..last + 1, end)
    }

    /// Makes `dir` a log of `segments`, the last of them cut at `end`.
    pub(super) fn export(
        &self,
        dir: &Path,
        segments: Range<u64>,
        end: Position,
    ) -> Result<TreeHead, Error> {
        let source = &self.shared.folder;
        let target = Folder::new(dir, source.storage.clone());
        let _claim = target.claim()?;
        let unfinished = Mark { state: State::Copying, ..Mark::default() };
        let mut mark = MarkFile::open(&target, &unfinished)?;
        if *mark.get() != unfinished {
            return Err(Error::Occupied { dir: dir.into() });
        }
        target.remove_from(Kind::Segment, 0)?;
        target.remove_from(Kind::Index, 0)?;

        let last = segments.end - 1;
        for number in segments.start..last {
            copy_closed(source, &target, number)?;
        }
        let head = copy_last(source, &target, last, end)?;
        target.sync()?;
        mark.settle(Mark { state: State::Ready, segments, durable: end })?;
        Ok(head)
    }
}

fn copy_closed(source: &Folder, target: &Folder, number: u64) -> Result<(), Error> {
    let (path, bytes) = source.read_segment(number)?;
    let next = source.read_prologue(number + 1)?;
    let mut replay = Replay::new(&path, number, &bytes)?;
    replay.finish(&next)?;
    write_segment(target, &replay.prologue, replay.records())?;
    target.write_index(number, &replay.table.encode(&replay.prologue, &next))
}

fn copy_last(
    source: &Folder,
    target: &Folder,
    number: u64,
    end: Position,
) -> Result<TreeHead, Error> {
    let (path, bytes) = source.read_segment(number)?;
    let mut replay = Replay::new(&path, number, &bytes)?;
    replay.run_to(end)?;
    // In the copy this segment can grow, and so have bodies to prune again.
    let prologue = Prologue { pruned: false, ..replay.prologue.clone() };
    write_segment(target, &prologue, replay.records())?;
    Ok(replay.tree.head())
}

fn write_segment(target: &Folder, prologue: &Prologue, records: &[u8]) -> Result<(), Error> {
    let draft = target.synced_draft(&[&prologue.encode(), records])?;
    draft.publish(target.path(Kind::Segment, prologue.number)).map(drop)
}
