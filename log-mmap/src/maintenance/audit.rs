//! Checking a whole log from its records alone.

use std::fs;

use crate::format::index::IndexFile;
use crate::format::record::Payload;
use crate::format::replay::Replay;
use crate::format::segment::Prologue;
use crate::store::folder::{Folder, Kind};
use crate::{Error, Flaw, Frontier, LogIndex, Reader, TreeHead, body_hash};

impl Reader {
    /// Reads every record from disk, hashes every body and rebuilds the tree. Returns its head.
    ///
    /// `on_note` gets each note with the recomputed head that it was written at. `progress` gets the
    /// number of entries checked, after each segment.
    ///
    /// An index file that would be believed must agree with the records. One that is missing or
    /// fails its checksums is no error, since it is never believed.
    pub fn audit(
        &self,
        mut on_note: impl FnMut(&TreeHead, &[u8]),
        mut progress: impl FnMut(LogIndex),
    ) -> Result<TreeHead, Error> {
        let (folder, end) = (&self.shared.folder, self.shared.visible());
        let segments = self.shared.segments();
        let mut head = Frontier::default().head();
        for number in segments.clone() {
            let (path, bytes) = folder.read_segment(number)?;
            let mut replay = Replay::new(&path, number, &bytes)?;
            if number == segments.start && replay.position() != self.shared.start {
                return Err(Error::bad_header(&path, Flaw::Misfit));
            }
            let next = (number + 1 < segments.end)
                .then(|| folder.read_prologue(number + 1))
                .transpose()?;
            let next = next.filter(|next| next.start() <= end);
            replay.visit_to(next.as_ref().map_or(end, Prologue::start), |tree, payload| {
                match payload {
                    Payload::Note(note) => on_note(&tree.head(), note),
                    Payload::Entry { body: Some(body), body_hash: stated, .. }
                        if body_hash(body) != stated =>
                    {
                        return Err(Flaw::BodyHash);
                    }
                    Payload::Entry { .. } => {}
                }
                Ok(())
            })?;
            head = replay.tree.head();
            progress(head.size);
            match next {
                Some(next) => {
                    replay.finish(&next)?;
                    check_index(folder, &replay, &next)?;
                }
                // No prologue vouches for the last segment, but the tree in memory does.
                None if head == self.head_at(head.size)? => break,
                None => {
                    return Err(Error::damaged(
                        &path,
                        replay.prologue.tree.size(),
                        replay.prologue.len(),
                        Flaw::Misfit,
                    ));
                }
            }
        }
        Ok(head)
    }
}

fn check_index(folder: &Folder, replay: &Replay<'_>, next: &Prologue) -> Result<(), Error> {
    let path = folder.path(Kind::Index, replay.prologue.number);
    let stored =
        fs::read(&path).ok().and_then(|bytes| IndexFile::new(bytes, &replay.prologue, next));
    match stored {
        Some(stored) if stored.contradicts(&replay.table.encode(&replay.prologue, next)) => {
            Err(Error::FalseIndex { path })
        }
        _ => Ok(()),
    }
}
