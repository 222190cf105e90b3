//! The seam between the log and the disk.
//!
//! Every change to a file or folder passes through [`Storage`], so tests can make any of them fail
//! or get lost. Reads go straight to the file system.

use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, pwritev, retry_on_intr};

/// Changes to folders. None is durable before [`Storage::sync_dir`], except where stated.
pub trait Storage: Send + Sync {
    /// Creates a folder and any missing parents, durably.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// Creates an empty file that does not exist yet.
    fn create(&self, path: &Path) -> io::Result<Box<dyn StorageFile>>;
    /// Opens a file for writing.
    fn open(&self, path: &Path) -> io::Result<Box<dyn StorageFile>>;
    /// Renames a file within its folder, atomically replacing `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Whether the writer may do its background tasks on other threads. A simulation says no, so that a seed
    /// fixes the order of operations.
    fn allows_threads(&self) -> bool {
        true
    }
}

/// Changes to one file. None is durable before [`StorageFile::sync`].
pub trait StorageFile: Send + Sync {
    /// Writes all of `parts`, back to back, at `offset`. A failure may leave some of it written.
    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    /// Extends the file with zeros to at least `len` bytes, and reserves the space.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Shortens the file to `len` bytes.
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
}

/// The operating system's own file system.
pub(crate) struct RealDisk;

impl Storage for RealDisk {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let dir = std::path::absolute(dir)?;
        let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
        fs::create_dir_all(&dir)?;
        dir.ancestors().skip(1).take(missing).try_for_each(|parent| self.sync_dir(parent))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn StorageFile>> {
        Ok(Box::new(RealFile(File::create_new(path)?)))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn StorageFile>> {
        Ok(Box::new(RealFile(File::options().write(true).open(path)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }
}

struct RealFile(File);

impl RealFile {
    /// Reserves space where the file system has no `fallocate`.
    fn fill_with_zeros(&self, from: u64, to: u64) -> io::Result<()> {
        const STEP: usize = 1 << 20;
        let zeros = vec![0; STEP];
        (from..to)
            .step_by(STEP)
            .try_for_each(|at| self.0.write_all_at(&zeros[..STEP.min((to - at) as usize)], at))
    }
}

impl StorageFile for RealFile {
    fn write_at(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = retry_on_intr(|| pwritev(&self.0, rest, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        let have = self.0.metadata()?.len();
        if len <= have {
            return Ok(());
        }
        match retry_on_intr(|| fallocate(&self.0, FallocateFlags::empty(), have, len - have)) {
            Err(Errno::OPNOTSUPP) => self.fill_with_zeros(have, len),
            result => Ok(result?),
        }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
