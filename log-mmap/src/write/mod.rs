//! The writer: the one serial stage of a log.
//!
//! In the steady state, appending is one `pwritev`, annotating another, and syncing one `fdatasync`
//! followed by a write to the mark. A full disk leaves the writer usable. After any other I/O
//! failure it cannot know what is on disk, so it refuses all further work.

mod background;
mod failure;
mod recover;
mod tail;

use std::{fmt, path::Path, sync::Arc};

use self::tail::Tail;
use crate::batch::Piece;
use crate::format::mark::Mark;
use crate::read::Nodes;
use crate::store::folder::{Folder, Lock};
use crate::store::storage::RealDisk;
use crate::tree::shape;
use crate::{Batch, Error, MAX_NOTE_LEN, Reader, Storage, TreeHead};
use failure::Failure;

/// How a log is written. Any of it may differ from one run to the next.
#[derive(Clone)]
pub struct Options {
    /// The length at which a segment is closed, at most 4 GiB. Its last entry may reach beyond.
    pub segment_bytes: u64,
    /// What all changes pass through.
    pub storage: Arc<dyn Storage>,
}

impl Default for Options {
    /// Segments of 64 MiB on the real disk.
    fn default() -> Self {
        Self { segment_bytes: 64 << 20, storage: Arc::new(RealDisk) }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("segment_bytes", &self.segment_bytes)
            .finish_non_exhaustive()
    }
}

/// Appends to a log. A folder has at most one writer, across all processes.
///
/// Dropping it without [`close`](Self::close) is as safe as a crash, and no safer.
pub struct Writer {
    tail: Tail,
    poison: Option<Arc<Error>>,
    /// Declared last, so that the folder stays locked until the tail has finished its background tasks.
    _claim: Lock,
}

impl Writer {
    /// Creates a log in `dir`, or recovers the one there. All that it then holds is durable.
    pub fn open(dir: &Path, options: Options) -> Result<Self, Error> {
        let folder = Folder::new(dir, options.storage);
        let claim = folder.claim()?;
        let tail = Tail::new(recover::recover(&folder)?, folder, options.segment_bytes)?;
        Ok(Self { tail, poison: None, _claim: claim })
    }

    /// A reader that follows this writer.
    pub fn reader(&self) -> Reader {
        Reader { shared: self.tail.shared.clone() }
    }

    /// The head over all that is appended, synced or not.
    pub fn head(&self) -> TreeHead {
        self.tail.tree.head()
    }

    /// What [`head`](Self::head) would be after appending `batches`. If `append` would refuse them,
    /// that is the present head.
    pub fn head_after(&self, batches: &[Batch]) -> TreeHead {
        let mut tree = self.tail.tree.clone();
        for piece in self.new_entries(batches).unwrap_or_default() {
            piece.graft(&mut tree, |_, _| {});
        }
        tree.head()
    }

    /// Appends contiguous batches. They are durable, and readable, after the next sync.
    ///
    /// If the error [`is_disk_full`](Error::is_disk_full), some of the entries may have been
    /// appended. The call can be repeated: entries that the log already has are skipped.
    pub fn append(&mut self, batches: &[Batch]) -> Result<(), Error> {
        self.check_poison()?;
        let pieces = self.new_entries(batches)?;
        self.attempt(|tail| tail.append(pieces))
    }

    /// Makes all entries and notes durable, shows them to readers, and returns their head.
    pub fn sync(&mut self) -> Result<TreeHead, Error> {
        self.attempt(Tail::sync)?;
        Ok(self.head())
    }

    /// Stores a note for the present size, outside the tree. It is durable after the next sync, and
    /// readable as soon as the entries before it are.
    ///
    /// A successful [`append`](Self::append) has reserved the space for one note of any length.
    pub fn annotate(&mut self, note: &[u8]) -> Result<(), Error> {
        if note.len() > MAX_NOTE_LEN {
            return Err(Error::NoteTooLong { len: note.len() });
        }
        self.attempt(|tail| tail.annotate(note))
    }

    /// Makes everything durable, the mark included, and gives back the space that was reserved.
    pub fn close(mut self) -> Result<(), Error> {
        self.attempt(Tail::close)
    }

    /// Replaces the mark durably, and ends the writer without another write.
    pub(crate) fn abandon_at(mut self, mark: Mark) -> Result<(), Error> {
        self.tail.mark.settle(mark)
    }

    /// The entries of `batches` that the log lacks. Those that it has must be the same.
    fn new_entries<'a>(&self, batches: &'a [Batch]) -> Result<Vec<Piece<'a>>, Error> {
        let size = self.tail.tree.size();
        let pieces = Piece::beyond(size, batches)?;
        for batch in batches.iter().take_while(|batch| batch.range().start.0 < size) {
            let range = batch.range();
            let stored = Nodes::around(&self.tail.shared, range.start.0)?;
            for subtree in shape::cover(range.start.0..range.end.0.min(size)) {
                if stored.subtree(subtree)? != batch.node(subtree) {
                    return Err(Error::Conflict { first: range.start });
                }
            }
        }
        Ok(pieces)
    }

    fn check_poison(&self) -> Result<(), Error> {
        self.poison.clone().map_or(Ok(()), |cause| Err(Error::Poisoned { cause }))
    }

    fn attempt(
        &mut self,
        change: impl FnOnce(&mut Tail) -> Result<(), Failure>,
    ) -> Result<(), Error> {
        self.check_poison()?;
        match change(&mut self.tail) {
            Ok(()) => Ok(()),
            Err(Failure::Full(error)) => Err(error),
            Err(Failure::Fatal(error)) => {
                self.poison = Some(Arc::new(error));
                self.check_poison()
            }
        }
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer")
            .field("dir", &self.tail.shared.folder.dir)
            .field("head", &self.head())
            .finish()
    }
}
