//! What the engine keeps on disk beside the log. All but certificates can be rebuilt from it.

pub(crate) mod backup;
pub(crate) mod certificates;
pub(crate) mod index;
mod index_store;
pub(crate) mod scan;
pub(crate) mod sections;
pub(crate) mod snapshot;
pub(crate) mod tails;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use coopmint_log::Reader;

use crate::Error;

pub(crate) const LOG_DIR: &str = "ledger";
pub(crate) const INDEX_DIR: &str = "index";
pub(crate) const SNAPSHOT_DIR: &str = "snapshots";

/// A read-only view of the log in a data folder, whose node may be running.
pub fn read_log(data_dir: &Path) -> Result<Reader, Error> {
    Ok(Reader::open(&data_dir.join(LOG_DIR))?)
}

/// Whether a ledger has ever been opened in `data_dir`.
pub fn has_ledger(data_dir: &Path) -> bool {
    data_dir.join(LOG_DIR).exists()
}

/// Makes a file's contents, or a folder's names, durable.
pub(crate) fn sync(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|file| file.sync_all()).map_err(Error::at(path))
}

/// Replaces a file in one durable step, making its folder if need be. Only its owner can read it.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let dir = path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
    fs::create_dir_all(dir)?;
    let mut partial = path.as_os_str().to_owned();
    partial.push(".partial");
    let _left_by_a_crash = fs::remove_file(&partial);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
    file.write_all(contents).and(file.sync_all())?;
    fs::rename(&partial, path)?;
    File::open(dir)?.sync_all()
}
