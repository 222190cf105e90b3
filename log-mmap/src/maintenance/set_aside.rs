//! Taking a tail off the log, and keeping it as evidence.
//!
//! The tail is first copied, durably. One update of the mark then decides the cut, and recovery
//! carries it out. So after a crash the log is whole or cut, and it is never cut without evidence.

use std::path::Path;

use crate::format::Position;
use crate::format::mark::{Mark, State};
use crate::store::folder::Folder;
use crate::store::mark_file::{MarkFile, Observed};
use crate::store::shared::Key;
use crate::{Error, LogIndex, Options, Reader, Writer};

/// Cuts the log in `dir`, which must have no writer, back to its first `keep` entries and their
/// notes.
///
/// `evidence_dir` becomes a log for [`Reader::open`] that starts at `keep`, and in which the tail
/// can be read and proved against its old heads. If there is no tail, nothing is done. After a
/// crash the call can be repeated.
pub fn set_aside(dir: &Path, keep: LogIndex, evidence_dir: &Path) -> Result<(), Error> {
    set_aside_with(dir, keep, evidence_dir, Options::default())
}

/// [`set_aside`], through the storage of `options`.
pub fn set_aside_with(
    dir: &Path,
    keep: LogIndex,
    evidence_dir: &Path,
    options: Options,
) -> Result<(), Error> {
    // Opening a writer would create a log where there is none.
    Observed::new(&Folder::new(dir, options.storage.clone()))?;
    let writer = Writer::open(dir, options.clone())?;
    let log = writer.reader();
    log.check_size(keep)?;
    if keep == log.size() {
        return writer.close();
    }

    let (segments, cut_segment) =
        (log.shared.segments(), log.shared.find(Key::Entry(keep.0))?.prologue.number);
    let cut = Position { entries: keep.0, notes: log.notes_before(keep.0)? };
    match log.export(evidence_dir, cut_segment..segments.end, cut..log.shared.visible()) {
        Err(Error::Occupied { .. }) if holds_tail(evidence_dir, &log, keep)? => {
            // The run that made the copy may have failed in its very last sync.
            let evidence = Folder::new(evidence_dir, options.storage.clone());
            let _claim = evidence.claim()?;
            let mut mark = MarkFile::open(&evidence, &Mark::default())?;
            mark.settle(mark.get().clone())?;
        }
        result => drop(result?),
    }

    writer.abandon_at(Mark {
        state: State::Cutting,
        segments: segments.start..cut_segment + 1,
        durable: cut,
    })?;
    Writer::open(dir, options)?.close()
}

/// Whether `dir` already holds all of `log` from `keep` on.
fn holds_tail(dir: &Path, log: &Reader, keep: LogIndex) -> Result<bool, Error> {
    let evidence = Reader::open(dir)?;
    Ok(evidence.start() <= keep
        && evidence.shared.visible() == log.shared.visible()
        && evidence.audit(|_, _| {}, |_| {})? == log.head_at(log.size())?)
}
