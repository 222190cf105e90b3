//! Copying a ledger while its node runs.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use coopmint_protocol::LogIndex;

use super::{LOG_DIR, SNAPSHOT_DIR, snapshot};
use crate::{Error, store};

/// Copies the snapshots and the signed log of `data_dir` into `target`. Returns the copy's size.
///
/// The index is left out: the restored node rebuilds it.
pub fn back_up(data_dir: &Path, target: &Path) -> Result<LogIndex, Error> {
    // Snapshots are opened first, so that the log copied afterwards covers them,
    // and so that the node may delete them meanwhile.
    let sources = snapshot::list(&data_dir.join(SNAPSHOT_DIR))?.into_iter();
    let opened = sources.filter_map(|info| Some((File::open(&info.path).ok()?, info.path)));
    let opened: Vec<_> = opened.collect();
    let head = store::read_log(data_dir)?.copy_to(&target.join(LOG_DIR))?;

    let dir = target.join(SNAPSHOT_DIR);
    fs::create_dir_all(&dir).map_err(Error::at(&dir))?;
    for (mut source, path) in opened {
        let path = dir.join(path.file_name().expect("it was listed by name"));
        let mut copy = || io::copy(&mut source, &mut File::create_new(&path)?);
        copy().map_err(Error::at(&path))?;
        store::sync(&path)?;
    }
    store::sync(&dir)?;
    store::sync(target)?;
    Ok(head.size)
}
