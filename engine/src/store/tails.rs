//! The tails that have been set aside, each as a log of its own entries.
//!
//! They are for people to look at. Nothing reads them, so only the latest are kept.

use std::cmp::Reverse;
use std::path::Path;
use std::{fs, io};

use coopmint_log::{Writer, set_aside_with};
use coopmint_protocol::{Event, LogIndex};

use super::{LOG_DIR, scan};
use crate::Error;
use crate::options::Options;

const DIR: &str = "set-aside";
/// The most tails that are kept beside the newest, and their bytes in all.
const MAX_OLDER: usize = 15;
const MAX_OLDER_LEN: u64 = 1 << 30;

/// Cuts the log of `writer` to `keep` entries, and keeps the rest in a folder of its own.
///
/// Returns the new writer, and the payments and records that were in the tail.
pub(crate) fn cut_log(
    writer: Writer,
    keep: LogIndex,
    options: &Options,
) -> Result<(Writer, Vec<Vec<u8>>), Error> {
    let (log, head, mut submissions) = (writer.reader(), writer.head(), Vec::new());
    scan::entries(&log, keep..head.size, |entry, record| {
        if matches!(entry.event, Event::Accepted { .. } | Event::Record { .. }) {
            submissions.extend(record.body.map(<[u8]>::to_vec));
        }
        Ok::<_, Error>(())
    })?;
    writer.close()?;
    let (dir, tails) = (options.data_dir.join(LOG_DIR), options.data_dir.join(DIR));
    if let Err(error) = make_room(&tails) {
        tracing::warn!("cannot remove the oldest tails from {}: {error}", tails.display());
    }
    // The same entries may be set aside again, under other checkpoints.
    let stem = format!("{keep}-{}-{:.12}", head.size, head.root.to_string());
    let mut names =
        [stem.clone()].into_iter().chain((2..).map(|copy: u64| format!("{stem}-{copy}")));
    let name = names.find(|name| !tails.join(name).exists()).expect("the names never end");
    set_aside_with(&dir, keep, &tails.join(&name), options.log.clone())?;
    tracing::warn!("entries {keep} to {} are set aside in {DIR}/{name}", head.size.0 - 1);
    Ok((Writer::open(&dir, options.log.clone())?, submissions))
}

/// Removes the oldest tails, until the rest are within the bounds.
fn make_room(dir: &Path) -> io::Result<()> {
    if !dir.exists() {
        return Ok(());
    }
    let mut tails = Vec::new();
    for item in fs::read_dir(dir)? {
        let item = item?;
        if item.file_type()?.is_dir() && item.file_name().to_str().is_some_and(is_tail) {
            tails.push((Reverse(item.metadata()?.modified()?), item.path()));
        }
    }
    tails.sort();
    let mut len = 0;
    for (newer, (_, path)) in tails.into_iter().enumerate() {
        for file in fs::read_dir(&path)? {
            len += file?.metadata()?.len();
        }
        if newer >= MAX_OLDER || len > MAX_OLDER_LEN {
            fs::remove_dir_all(path)?;
        }
    }
    Ok(())
}

/// Whether a folder has a name that [`cut_log`] gives. One that an operator has renamed stays.
fn is_tail(name: &str) -> bool {
    let is_number = |part: &str| u64::from_str_radix(part, 16).is_ok();
    name.split('-').count() >= 3 && name.split('-').all(is_number)
}
