//! Bringing a folder to a state from which it can be written.
//!
//! Afterwards the last segment ends with its last valid record, all of it is durable, and the mark
//! says so. Every step can be interrupted and run again, and none is taken in a log that is found
//! to be damaged.

use crate::Error;
use crate::format::mark::{Mark, State};
use crate::format::segment::Prologue;
use crate::store::folder::{Folder, Handle, Kind};
use crate::store::mark_file::MarkFile;
use crate::store::survey::{Reach, Survey};

pub(super) struct Recovered {
    pub(super) mark: MarkFile,
    pub(super) last: Survey,
    pub(super) file: Handle,
}

/// Recovers the log in a claimed folder, or creates one.
pub(super) fn recover(folder: &Folder) -> Result<Recovered, Error> {
    let mut mark = MarkFile::open(folder, &Mark::default())?;
    if *mark.get() == Mark::default() && !folder.has_segments()? {
        folder
            .synced_draft(&[&Prologue::default().encode()])?
            .publish(folder.path(Kind::Segment, 0))?;
    }
    if mark.get().state == State::Cutting {
        finish_cut(folder, &mut mark)?;
    }

    let last = Survey::new(folder, mark.get(), Reach::All)?;
    let number = last.prologue.number;
    let file = folder.open(folder.path(Kind::Segment, number))?;
    // Valid records may lie beyond the first lost page. Left there, one could line up with the end
    // of a later write and come back.
    file.truncate(last.table.len)?;
    // A failed sync leaves pages that read well and count as clean, yet are not on disk. Only
    // writing them again makes a sync cover them.
    file.write_at(last.marked_len, &[&last.bytes[last.marked_len as usize..]])?;
    file.sync()?;
    folder.sync()?;
    let segments = mark.get().segments.start..number + 1;
    mark.settle(Mark {
        state: State::Ready,
        segments,
        durable: last.table.end(last.prologue.start()),
    })?;
    Ok(Recovered { mark, last, file })
}

/// Removes all that follows the mark.
fn finish_cut(folder: &Folder, mark: &mut MarkFile) -> Result<(), Error> {
    let cut = mark.get().clone();
    let Survey { prologue, bytes, .. } = Survey::new(folder, &cut, Reach::Mark)?;
    // The run that decided on the cut may have failed to make that decision durable.
    mark.settle(cut.clone())?;

    let number = prologue.number;
    folder.remove_from(Kind::Segment, number + 1)?;
    folder.remove_from(Kind::Index, number)?;
    // A new file, since old readers may still map the tail. It will get bodies again.
    let records = &bytes[prologue.len() as usize..];
    let prologue = Prologue { pruned: false, ..prologue };
    folder
        .synced_draft(&[&prologue.encode(), records])?
        .publish(folder.path(Kind::Segment, number))?;
    folder.sync()?;
    mark.settle(Mark { state: State::Ready, ..cut })
}
