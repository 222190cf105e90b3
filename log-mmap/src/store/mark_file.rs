//! Reading and updating the mark.
//!
//! The file is never replaced, and a writer holds an exclusive lock on it. That is how a read-only
//! view learns whether the log is being written, without ever making a writer's start fail.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;

use super::folder::{Folder, Handle, Lock, read_start};
use crate::Error;
use crate::format::mark::{MAX_MARK_FILE_LEN, Mark};

/// The mark, open for writing.
pub(crate) struct MarkFile {
    handle: Handle,
    mark: Mark,
    serial: u64,
    _presence: Lock,
}

impl MarkFile {
    /// Opens the mark of a claimed folder. A folder without a log gets `initial`.
    pub(crate) fn open(folder: &Folder, initial: &Mark) -> Result<Self, Error> {
        let path = folder.mark_path();
        let file = match open_for_reading(folder) {
            Err(Error::NoLog { .. }) => {
                folder.synced_draft(&[&initial.encode_file()])?.publish(path.clone())?;
                open_for_reading(folder)?
            }
            other => other?,
        };
        // This waits only for read-only views that are being opened.
        file.0.lock().map_err(Error::io("lock", &path))?;
        let (mark, serial) =
            Mark::decode_file(&path, &read_start(&file.0, &path, MAX_MARK_FILE_LEN)?)?;
        // No segment may be durable without the mark, whichever run created it.
        folder.sync()?;
        Ok(Self { handle: folder.open(path)?, mark, serial, _presence: file })
    }

    pub(crate) fn get(&self) -> &Mark {
        &self.mark
    }

    /// Updates the mark without a sync. What it describes must be durable already.
    pub(crate) fn advance(&mut self, mark: Mark) -> Result<(), Error> {
        let (offset, slot) = mark.encode(self.serial + 1);
        self.handle.write_at(offset, &[&slot])?;
        (self.mark, self.serial) = (mark, self.serial + 1);
        Ok(())
    }

    /// Updates the mark durably, in both slots, so that losing either one loses nothing.
    pub(crate) fn settle(&mut self, mark: Mark) -> Result<(), Error> {
        self.advance(mark.clone())?;
        self.advance(mark)?;
        self.handle.sync()
    }
}

/// The mark, as a read-only view finds it.
pub(crate) struct Observed {
    pub(crate) mark: Mark,
    /// If there is no writer, none gets going until this is dropped.
    pub(crate) has_writer: bool,
    _lock: Lock,
}

impl Observed {
    pub(crate) fn new(folder: &Folder) -> Result<Self, Error> {
        let (path, file) = (folder.mark_path(), open_for_reading(folder)?);
        let has_writer = match file.0.try_lock_shared() {
            Ok(()) => false,
            Err(TryLockError::WouldBlock) => true,
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", &path)(cause)),
        };
        let (mark, _) = Mark::decode_file(&path, &read_start(&file.0, &path, MAX_MARK_FILE_LEN)?)?;
        Ok(Self { mark, has_writer, _lock: file })
    }
}

fn open_for_reading(folder: &Folder) -> Result<Lock, Error> {
    let path = folder.mark_path();
    match File::open(&path) {
        Err(cause)
            if cause.kind() == ErrorKind::NotFound
                && !(folder.dir.exists() && folder.has_segments()?) =>
        {
            Err(Error::NoLog { dir: folder.dir.clone() })
        }
        file => file.map(Lock).map_err(Error::reading(&path)),
    }
}
