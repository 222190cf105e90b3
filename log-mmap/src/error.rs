//! What can go wrong, and where. Each message is complete in itself, causes included.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::limits::VERSION;
use crate::{LogIndex, MAX_BODY_LEN, MAX_NOTE_LEN};

/// A failure of the log.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// The operating system refused an operation.
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// A sync failed. Trying again proves nothing: the kernel may have dropped the data.
    #[error("cannot sync {path}: {cause}")]
    Sync { path: PathBuf, cause: io::Error },
    /// The writer no longer knows what is on disk. Only opening the log again finds out.
    #[error("the log takes no more writes until it is opened again: {cause}")]
    Poisoned { cause: Arc<Error> },
    /// Durable history does not read back. Damage to a note names the entry that follows it.
    #[error("{path} is damaged at entry {entry} (byte {offset}): {flaw}")]
    Damaged { path: PathBuf, entry: LogIndex, offset: u64, flaw: Flaw },
    /// The header of a segment, or the mark, does not read back.
    #[error("the header of {path} is damaged: {flaw}")]
    BadHeader { path: PathBuf, flaw: Flaw },
    /// A derived file passes its checksums and yet contradicts the records.
    #[error("{path} does not match the log's records; remove it and it will be rebuilt")]
    FalseIndex { path: PathBuf },
    /// A file of the log is gone.
    #[error("{path} is missing from the log")]
    Missing { path: PathBuf },
    /// A file was written by a later release.
    #[error("{path} has format version {version}, and this release reads only version {VERSION}")]
    NewerVersion { path: PathBuf, version: u32 },
    /// The folder holds no log.
    #[error("there is no log in {dir}")]
    NoLog { dir: PathBuf },
    /// The folder holds a copy that was interrupted.
    #[error("{dir} holds an unfinished copy of a log")]
    UnfinishedCopy { dir: PathBuf },
    /// The destination of a copy is in use.
    #[error("{dir} already holds a log")]
    Occupied { dir: PathBuf },
    /// The folder has a writer.
    #[error("the log in {dir} is already open for writing")]
    Locked { dir: PathBuf },
    /// The operation changes files, and the reader has no live writer beside it.
    #[error("the log in {dir} is not open for writing")]
    ReadOnly { dir: PathBuf },
    /// The request is empty, or reaches past the size that applies to it.
    #[error("entries {}..{} are not within a log of size {size}", range.start, range.end)]
    OutOfRange { range: Range<LogIndex>, size: LogIndex },
    /// The folder holds only a tail that was set aside, and the request precedes it.
    #[error("the log in {dir} starts at entry {start}")]
    BeforeStart { dir: PathBuf, start: LogIndex },
    /// A batch does not start where the log, or the batch before it, ends.
    #[error("a batch starts at entry {found}, but the next entry is {expected}")]
    NotContiguous { expected: LogIndex, found: LogIndex },
    /// A batch overlaps the log and differs from it.
    #[error("the batch that starts at entry {first} contradicts entries already in the log")]
    Conflict { first: LogIndex },
    /// A body is longer than [`MAX_BODY_LEN`].
    #[error("entry {entry} has a body of {len} bytes; the limit is {MAX_BODY_LEN}")]
    BodyTooLong { entry: LogIndex, len: usize },
    /// A note is longer than [`MAX_NOTE_LEN`].
    #[error("a note has {len} bytes; the limit is {MAX_NOTE_LEN}")]
    NoteTooLong { len: usize },
}

/// What is wrong with stored bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains it")]
pub enum Flaw {
    #[error("the file ends too early")]
    Truncated,
    #[error("the bytes are not in the log's format")]
    Malformed,
    #[error("the checksum does not match")]
    Checksum,
    #[error("the body does not match its hash")]
    BodyHash,
    #[error("the segment does not fit the rest of the log")]
    Misfit,
}

impl Error {
    /// Whether the call failed only for lack of space, and may be repeated once there is some.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }

    /// For `map_err`: says what was being done, and to which file.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    /// For `map_err`, on reading a file that the log must have.
    pub(crate) fn reading(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| match cause.kind() {
            io::ErrorKind::NotFound => Self::Missing { path: path.into() },
            _ => Self::io("read", path)(cause),
        }
    }

    pub(crate) fn bad_header(path: &Path, flaw: Flaw) -> Self {
        Self::BadHeader { path: path.into(), flaw }
    }

    pub(crate) fn damaged(path: &Path, entry: u64, offset: u64, flaw: Flaw) -> Self {
        Self::Damaged { path: path.into(), entry: LogIndex(entry), offset, flaw }
    }
}
