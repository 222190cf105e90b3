//! Copying a ledger while its node runs.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use coopmint_log::Reader;
use coopmint_protocol::{Event, Height, LogIndex};

use super::{LOG_DIR, SNAPSHOT_DIR, certificates, scan, snapshot};
use crate::{Error, fork, store};

/// Copies the snapshots, the certificates, the signed log and any fork's base into `target`. Returns the log's size.
///
/// The index is left out: the restored node rebuilds it.
pub fn back_up(data_dir: &Path, target: &Path) -> Result<LogIndex, Error> {
    // Snapshots are opened first, so that the log copied afterwards covers them,
    // and so that the node may delete them meanwhile.
    let sources = snapshot::list(&data_dir.join(SNAPSHOT_DIR))?.into_iter();
    let opened = sources.filter_map(|info| Some((snapshot::hold(&info.path)?, info)));
    let opened: Vec<_> = opened.collect();
    certificates::copy(data_dir, target)?;
    let head = store::read_log(data_dir)?.copy_to(&target.join(LOG_DIR))?;
    let cut = opened.first().map_or(LogIndex(0), |(_, newest)| newest.log_size);
    if !can_replay(&store::read_log(target)?, cut)? {
        let cause = "it is pruned beyond the snapshots that it had when the copy began: try again";
        return Err(Error::at(data_dir)(io::Error::other(cause)));
    }

    let dir = target.join(SNAPSHOT_DIR);
    fs::create_dir_all(&dir).map_err(Error::at(&dir))?;
    for (mut source, info) in opened {
        let path = dir.join(info.path.file_name().expect("it was listed by name"));
        let copy = File::options().write(true).create_new(true).mode(0o600).open(&path);
        copy.and_then(|mut copy| io::copy(&mut source, &mut copy)).map_err(Error::at(&path))?;
        store::sync(&path)?;
    }
    store::sync(&dir)?;
    fork::copy_base(data_dir, target)?;
    store::sync(target)?;
    Ok(head.size)
}

/// Whether `log` has the transactions of every block that was unsealed at `cut`.
///
/// A long copy can be overtaken by the node, which prunes behind its own, newer snapshots.
pub(crate) fn can_replay(log: &Reader, cut: LogIndex) -> Result<bool, Error> {
    let (mut sealed, mut pruned) = (Height(0), Height(0));
    scan::entries(log, LogIndex(0)..log.size(), |entry, record| {
        match entry.event {
            Event::Seal { height, .. } if record.index < cut => sealed = height,
            Event::Accepted { height, .. } if record.body.is_none() => pruned = height,
            _ => {}
        }
        Ok::<_, Error>(())
    })?;
    Ok(pruned <= sealed)
}
