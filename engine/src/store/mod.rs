//! What the engine keeps on disk beside the log. All of it can be rebuilt from a whole log.

pub(crate) mod backup;
pub(crate) mod index;
mod index_store;
pub(crate) mod scan;
pub(crate) mod sections;
pub(crate) mod snapshot;

use std::fs::File;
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
