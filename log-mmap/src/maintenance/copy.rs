//! Copying a log, or its tail, to another folder.
//!
//! The destination's mark says `Copying` until everything else is durable. So an interrupted copy
//! is never taken for a log, and can be started over without risk to a folder that holds a real one.

use std::ops::Range;
use std::path::{Path, PathBuf};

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
        self.export(dir, first..last + 1, self.shared.start..end)
    }

    /// Makes `dir` a log of `records`, which start in the first of `segments` and end in the last.
    pub(super) fn export(
        &self,
        dir: &Path,
        segments: Range<u64>,
        records: Range<Position>,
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

        let (last, Range { start, end }) = (segments.end - 1, records);
        let shift = u64::from(segments.start == 0 && start > Position::default());
        let source = Excerpt { folder: source, start, shift };
        for number in segments.start..last {
            copy_closed(&source, &target, number)?;
        }
        let head = copy_last(&source, &target, last, end)?;
        target.sync()?;
        let segments = segments.start + shift..segments.end + shift;
        mark.settle(Mark { state: State::Ready, segments, durable: end })?;
        Ok(head)
    }
}

/// A log's segments, as they would be if it began at `start`.
struct Excerpt<'a> {
    folder: &'a Folder,
    start: Position,
    /// Added to their numbers, since a segment 0 always starts at the first entry of all.
    shift: u64,
}

impl Excerpt<'_> {
    fn renumbered(&self, prologue: Prologue) -> Prologue {
        Prologue { number: prologue.number + self.shift, ..prologue }
    }

    fn read_segment(&self, number: u64) -> Result<(PathBuf, Vec<u8>), Error> {
        let (path, mut bytes) = self.folder.read_segment(number)?;
        let mut replay = Replay::new(&path, number, &bytes)?;
        replay.run_to(self.start.max(replay.position()))?;
        let (notes, skipped) = (replay.position().notes, replay.table.len as usize);
        let prologue = self.renumbered(Prologue { notes, tree: replay.tree, ..replay.prologue });
        bytes.splice(..skipped, prologue.encode());
        Ok((path, bytes))
    }
}

fn copy_closed(source: &Excerpt<'_>, target: &Folder, number: u64) -> Result<(), Error> {
    let (path, bytes) = source.read_segment(number)?;
    let next = source.renumbered(source.folder.read_prologue(number + 1)?);
    let mut replay = Replay::new(&path, number + source.shift, &bytes)?;
    replay.finish(&next)?;
    write_segment(target, &replay.prologue, replay.records())?;
    target.write_index(replay.prologue.number, &replay.table.encode(&replay.prologue, &next))
}

fn copy_last(
    source: &Excerpt<'_>,
    target: &Folder,
    number: u64,
    end: Position,
) -> Result<TreeHead, Error> {
    let (path, bytes) = source.read_segment(number)?;
    let mut replay = Replay::new(&path, number + source.shift, &bytes)?;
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
