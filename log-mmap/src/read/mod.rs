//! Reading a log, beside its writer or without one.
//!
//! A reader sees only durable entries, and only the notes for those. What it has once seen does not
//! change, except that pruning takes bodies away.

mod notes;
mod proofs;
mod span;

use std::{fmt, ops::Range, path::Path, sync::Arc};

pub use notes::Note;
pub(crate) use proofs::Nodes;
pub use span::{Record, Span};

use crate::format::mark::State;
use crate::store::folder::Folder;
use crate::store::mark_file::Observed;
use crate::store::segment::Segment;
use crate::store::shared::{Key, Shared};
use crate::store::storage::RealDisk;
use crate::store::survey::{Reach, Survey};
use crate::{Error, LogIndex};

/// A view of a log. Cheap to clone, and usable from any thread.
///
/// One that comes from [`Writer::reader`](crate::Writer::reader) follows the log as it grows.
#[derive(Clone)]
pub struct Reader {
    pub(crate) shared: Arc<Shared>,
}

impl Reader {
    /// Opens a view of the log as it is now, changing nothing in the folder.
    ///
    /// Beside a writer, in this process or another, the view ends at the last sync. Without one, it
    /// holds what [`Writer::open`](crate::Writer::open) would recover.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let folder = Folder::new(dir, Arc::new(RealDisk));
        let observed = Observed::new(&folder)?;
        let reach = match observed.mark.state {
            State::Cutting => Reach::Mark,
            _ if observed.has_writer => Reach::Notes,
            _ => Reach::All,
        };
        let Survey { source, prologue, table, .. } = Survey::new(&folder, &observed.mark, reach)?;
        let len = table.len;
        let last = Arc::new(Segment::last(source, prologue, table, len)?);
        let shared = Shared::new(folder, observed.mark.segments.start, last, false)?;
        Ok(Self { shared: Arc::new(shared) })
    }

    /// The first entry that can be read: zero, except in a tail that was set aside.
    pub fn start(&self) -> LogIndex {
        LogIndex(self.shared.start.entries)
    }

    /// The number of durable entries.
    pub fn size(&self) -> LogIndex {
        LogIndex(self.shared.visible().entries)
    }

    /// A non-empty prefix of `range`, without copying. It stops early at the end of a segment or of
    /// the durable entries.
    pub fn span(&self, range: Range<LogIndex>) -> Result<Span, Error> {
        let size = self.size();
        if range.is_empty() || range.start >= size {
            return Err(Error::OutOfRange { range, size });
        }
        let segment = self.shared.find(Key::Entry(range.start.0))?;
        let (base, segment_end) = (segment.start().entries, segment.end().entries);
        let entries = range.start.0..range.end.min(size).0.min(segment_end);
        let bytes = self.shared.look_up(&segment, |index| {
            let offset = |entry| {
                if entry < segment_end {
                    index.entry((entry - base) as usize)
                } else {
                    Some(index.len())
                }
            };
            Some(offset(entries.start)?..offset(entries.end)?)
        })?;
        Ok(Span::new(segment, entries, bytes))
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("dir", &self.shared.folder.dir)
            .field("size", &self.size())
            .finish()
    }
}
