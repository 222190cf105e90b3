//! A temporary folder that is removed however its owner ends.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use rustix::fs::{Access, access, statfs};
use tempfile::TempDir;

/// `statfs` types of tmpfs and ramfs.
const MEMORY_FILE_SYSTEMS: [u32; 2] = [0x0102_1994, 0x8584_58f6];

/// A new, empty folder. It is removed when dropped, and when this process dies.
#[derive(Debug)]
pub struct Scratch {
    folder: TempDir,
    /// Removes the folder once its input closes. A benchmark's folder can hold gigabytes, and
    /// Ctrl-C runs no destructor.
    janitor: Child,
}

impl Scratch {
    /// Makes a folder in `parent`, or else in a temporary directory, on a disk if one is.
    pub fn new(parent: Option<&Path>) -> Result<Scratch> {
        let parent = parent.map_or_else(temporary_directory, Path::to_owned);
        let folder = tempfile::Builder::new().prefix("coopmint-").tempdir_in(&parent);
        let folder =
            folder.with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        let janitor = Command::new("sh")
            .args(["-c", r#"read -r _; rm -rf -- "$0""#])
            .arg(folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start sh")?;
        Ok(Scratch { folder, janitor })
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Whether the folder is in memory, where a sync costs nothing.
    pub fn is_in_memory(&self) -> bool {
        is_in_memory(self.path())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes its input. If it fails, `folder` is dropped next and does the same job.
        let _ = self.janitor.wait();
    }
}

fn temporary_directory() -> PathBuf {
    let on_disk = |path: &PathBuf| !is_in_memory(path) && access(path, Access::WRITE_OK).is_ok();
    [env::temp_dir(), "/var/tmp".into()].into_iter().find(on_disk).unwrap_or_else(env::temp_dir)
}

fn is_in_memory(path: &Path) -> bool {
    statfs(path).is_ok_and(|stat| MEMORY_FILE_SYSTEMS.contains(&(stat.f_type as u32)))
}
