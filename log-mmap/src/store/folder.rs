//! The folder of a log: the names of its files, and changes to them whose errors carry the path.
//!
//! A new file is written as a draft and then renamed, so no file is ever seen half made.

use std::fs::{self, File, TryLockError};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::format::segment::{MAX_PROLOGUE_LEN, Prologue};
use crate::{Error, Storage, StorageFile};

/// The kinds of numbered file.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Segment,
    Index,
    Draft,
}

impl Kind {
    const DIGITS: usize = 12;

    fn suffix(self) -> &'static str {
        match self {
            Self::Segment => ".seg",
            Self::Index => ".idx",
            Self::Draft => ".draft",
        }
    }

    fn parse(self, name: &str) -> Option<u64> {
        let digits = name.strip_suffix(self.suffix())?;
        let ours = digits.len() == Self::DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse().ok().filter(|_| ours)
    }
}

pub(crate) struct Folder {
    pub(crate) dir: PathBuf,
    pub(crate) storage: Arc<dyn Storage>,
    next_draft: AtomicU64,
}

impl Folder {
    pub(crate) fn new(dir: &Path, storage: Arc<dyn Storage>) -> Self {
        Self { dir: dir.into(), storage, next_draft: AtomicU64::new(0) }
    }

    pub(crate) fn path(&self, kind: Kind, number: u64) -> PathBuf {
        self.dir.join(format!("{number:0width$}{}", kind.suffix(), width = Kind::DIGITS))
    }

    pub(crate) fn mark_path(&self) -> PathBuf {
        self.dir.join("mark")
    }

    /// Shows `visit` the number of each file of a kind, in no order and in constant memory.
    pub(crate) fn list(&self, kind: Kind, mut visit: impl FnMut(u64)) -> Result<(), Error> {
        for entry in fs::read_dir(&self.dir).map_err(Error::io("list", &self.dir))? {
            let name = entry.map_err(Error::io("list", &self.dir))?.file_name();
            if let Some(number) = name.to_str().and_then(|name| kind.parse(name)) {
                visit(number);
            }
        }
        Ok(())
    }

    pub(crate) fn has_segments(&self) -> Result<bool, Error> {
        let mut found = false;
        self.list(Kind::Segment, |_| found = true)?;
        Ok(found)
    }

    pub(crate) fn open_segment(&self, number: u64) -> Result<Source, Error> {
        let path = self.path(Kind::Segment, number);
        let file = File::open(&path).map_err(Error::reading(&path))?;
        Ok(Source { path, file })
    }

    pub(crate) fn read_prologue(&self, number: u64) -> Result<Prologue, Error> {
        let Source { path, file } = self.open_segment(number)?;
        Prologue::decode(&path, number, &read_start(&file, &path, MAX_PROLOGUE_LEN)?)
    }

    pub(crate) fn read_segment(&self, number: u64) -> Result<(PathBuf, Vec<u8>), Error> {
        let source = self.open_segment(number)?;
        let bytes = source.read()?;
        Ok((source.path, bytes))
    }

    /// Creates the folder if need be, becomes its only writer, and clears away abandoned drafts.
    pub(crate) fn claim(&self) -> Result<Lock, Error> {
        self.storage.create_dir(&self.dir).map_err(Error::io("create", &self.dir))?;
        let dir = File::open(&self.dir).map_err(Error::io("open", &self.dir))?;
        let lock = match dir.try_lock() {
            Ok(()) => Lock(dir),
            Err(TryLockError::WouldBlock) => return Err(Error::Locked { dir: self.dir.clone() }),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &self.dir)(cause)),
        };
        self.remove_from(Kind::Draft, 0)?;
        Ok(lock)
    }

    /// Removes the files of a kind whose number is `first` or more.
    pub(crate) fn remove_from(&self, kind: Kind, first: u64) -> Result<(), Error> {
        let mut doomed = Vec::new();
        self.list(kind, |number| doomed.extend((number >= first).then_some(number)))?;
        // Listing order varies, and a simulation must repeat.
        doomed.sort_unstable();
        doomed.into_iter().try_for_each(|number| {
            let path = self.path(kind, number);
            self.storage.remove(&path).map_err(Error::io("remove", &path))
        })
    }

    pub(crate) fn open(&self, path: PathBuf) -> Result<Handle, Error> {
        let file = self.storage.open(&path).map_err(Error::io("open", &path))?;
        Ok(Handle { path, file })
    }

    pub(crate) fn draft(&self) -> Result<Draft, Error> {
        let path = self.path(Kind::Draft, self.next_draft.fetch_add(1, Ordering::Relaxed));
        let file = self.storage.create(&path).map_err(Error::io("create", &path))?;
        let guard = TempFileGuard { storage: self.storage.clone(), path: Some(path.clone()) };
        Ok(Draft { handle: Handle { path, file }, guard })
    }

    /// A draft whose contents are `parts`, and durable.
    pub(crate) fn synced_draft(&self, parts: &[&[u8]]) -> Result<Draft, Error> {
        let draft = self.draft()?;
        draft.handle.write_at(0, parts)?;
        draft.handle.sync()?;
        Ok(draft)
    }

    /// Stores an index. It is derived, so nothing is synced.
    pub(crate) fn write_index(&self, number: u64, bytes: &[u8]) -> Result<(), Error> {
        let draft = self.draft()?;
        draft.handle.write_at(0, &[bytes])?;
        draft.publish(self.path(Kind::Index, number)).map(drop)
    }

    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.storage
            .sync_dir(&self.dir)
            .map_err(|cause| Error::Sync { path: self.dir.clone(), cause })
    }
}

/// Reads up to `len` bytes from a file that has just been opened.
pub(crate) fn read_start(file: &File, path: &Path, len: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(len as usize);
    file.take(len).read_to_end(&mut bytes).map_err(Error::io("read", path))?;
    Ok(bytes)
}

/// A segment's file, open for reading. It stays the same file when pruning replaces the segment.
pub(crate) struct Source {
    pub(crate) path: PathBuf,
    pub(crate) file: File,
}

impl Source {
    /// Reads the whole file, once. Passes over everything use this and not a map, so that a bad
    /// sector is an error rather than a signal.
    pub(crate) fn read(&self) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        (&self.file).read_to_end(&mut bytes).map_err(Error::io("read", &self.path))?;
        Ok(bytes)
    }
}

/// A file that is open for writing.
pub(crate) struct Handle {
    path: PathBuf,
    file: Box<dyn StorageFile>,
}

impl Handle {
    pub(crate) fn write_at(&self, offset: u64, parts: &[&[u8]]) -> Result<(), Error> {
        self.file.write_at(offset, parts).map_err(Error::io("write", &self.path))
    }

    pub(crate) fn allocate(&self, len: u64) -> Result<(), Error> {
        self.file.allocate(len).map_err(Error::io("reserve space for", &self.path))
    }

    pub(crate) fn truncate(&self, len: u64) -> Result<(), Error> {
        self.file.truncate(len).map_err(Error::io("truncate", &self.path))
    }

    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.file.sync().map_err(|cause| Error::Sync { path: self.path.clone(), cause })
    }
}

/// A file under a temporary name. It is removed unless it is published.
pub(crate) struct Draft {
    pub(crate) handle: Handle,
    guard: TempFileGuard,
}

impl Draft {
    /// Gives the file its real name, which is durable once the folder is synced.
    pub(crate) fn publish(mut self, path: PathBuf) -> Result<Handle, Error> {
        self.guard
            .storage
            .rename(&self.handle.path, &path)
            .map_err(Error::io("put in place", &path))?;
        self.guard.path = None;
        Ok(Handle { path, ..self.handle })
    }
}

struct TempFileGuard {
    storage: Arc<dyn Storage>,
    path: Option<PathBuf>,
}

impl Drop for TempFileGuard {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // If this fails, the next claim of the folder removes the file.
            let _ = self.storage.remove(path);
        }
    }
}

/// A file on which an advisory lock may be held.
pub(crate) struct Lock(pub(crate) File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec would keep the lock alive.
        let _ = self.0.unlock();
    }
}
