//! Finding the end of a log, without changing anything.
//!
//! Everything before the mark must be there and valid. Past it, the first invalid record is the
//! end: nothing after that record was ever covered by a sync, or the record would be whole.

use super::folder::{Folder, Kind, Source};
use crate::format::index::Table;
use crate::format::mark::{Mark, State};
use crate::format::record::Payload;
use crate::format::replay::Replay;
use crate::format::segment::Prologue;
use crate::{Error, Frontier};

/// How much of what follows the mark belongs to the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Nothing: it has been set aside.
    Mark,
    /// Notes for the marked size. Later entries may still be waiting for a live writer's sync.
    Notes,
    /// Every valid record.
    All,
}

/// The last segment of a log, checked.
pub(crate) struct Survey {
    pub(crate) source: Source,
    pub(crate) prologue: Prologue,
    pub(crate) table: Table,
    /// The tree over the whole log.
    pub(crate) tree: Frontier,
    /// The file's contents, up to the end of the log.
    pub(crate) bytes: Vec<u8>,
    /// The offset up to which the mark vouches for `bytes`.
    pub(crate) marked_len: u64,
}

impl Survey {
    /// Checks that every segment exists, and reads the last one.
    pub(crate) fn new(folder: &Folder, mark: &Mark, reach: Reach) -> Result<Self, Error> {
        if mark.state == State::Copying {
            return Err(Error::UnfinishedCopy { dir: folder.dir.clone() });
        }
        let number = last_segment(folder, mark, reach)?;
        let source = folder.open_segment(number)?;
        let mut bytes = source.read()?;
        let mut replay = Replay::new(&source.path, number, &bytes)?;
        // After a crash during a roll, the mark is still in the segment before.
        let marked = if mark.segments.contains(&number) {
            mark.durable
        } else {
            mark.durable.max(replay.position())
        };
        replay.run_to(marked)?;
        let marked_len = replay.table.len;
        replay.run_while(|payload| match reach {
            Reach::Mark => false,
            Reach::Notes => matches!(payload, Payload::Note(_)),
            Reach::All => true,
        });
        let Replay { prologue, table, tree, .. } = replay;
        bytes.truncate(table.len as usize);
        Ok(Self { source, prologue, table, tree, bytes, marked_len })
    }
}

fn last_segment(folder: &Folder, mark: &Mark, reach: Reach) -> Result<u64, Error> {
    let (mut segments, mut found) = (mark.segments.clone(), 0);
    folder.list(Kind::Segment, |number| {
        if reach == Reach::All {
            segments.end = segments.end.max(number + 1);
        }
        found += u64::from(segments.contains(&number));
    })?;
    if segments.is_empty() {
        return Err(Error::NoLog { dir: folder.dir.clone() });
    }
    // A listing can miss a file that pruning replaces meanwhile, so a low count is only a hint.
    if found != segments.end - segments.start {
        let mut paths = segments.clone().map(|number| folder.path(Kind::Segment, number));
        if let Some(path) = paths.find(|path| !path.exists()) {
            return Err(Error::Missing { path });
        }
    }
    Ok(segments.end - 1)
}
