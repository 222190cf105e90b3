//! The certificates that a node keeps: the latest, and one for each change of roster.
//!
//! The latest goes to each of two files in turn, so a torn write leaves the one before.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use coopmint_finality::Lineage;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::wire::{Fields, put_blob};
use coopmint_protocol::{Chain, DecodeError, LogIndex};

use super::sections::damaged;
use crate::{Error, store};

pub(crate) const DIR: &str = "finality";
const SLOTS: [&str; 2] = ["latest-0", "latest-1"];
const FORMAT: u8 = 1;

/// What is stored of a node's [`Decisions`](coopmint_finality::Decisions).
#[derive(Clone, Default)]
pub(crate) struct Latest {
    /// The highest decision heard of.
    pub(crate) newest: Option<Arc<Certificate>>,
    /// The highest decision whose entries the ledger holds.
    pub(crate) applied: Option<Arc<Certificate>>,
    /// The ledger is proved to be a part of the final one up to here.
    pub(crate) floor: LogIndex,
}

/// The rosters that `data_dir` knows of. Every change is checked. `None` is a chain with a lone mint.
pub fn read_lineage(data_dir: &Path, chain: &Chain) -> Result<Option<Lineage>, Error> {
    let Some(mut lineage) = Lineage::founding(chain) else { return Ok(None) };
    loop {
        let path = change_path(data_dir, lineage.changes.len());
        let Some(bytes) = read_if_there(&path)? else { return Ok(Some(lineage)) };
        let change = Certificate::decode(&bytes).ok().map(Arc::new);
        if change.is_none_or(|change| lineage.follow(&change) != Ok(true)) {
            return Err(Error::at(&path)(damaged("it does not certify the next roster")));
        }
    }
}

pub(crate) struct Store {
    data_dir: PathBuf,
    slots: [File; 2],
    writes: u64,
}

impl Store {
    pub(crate) fn open(data_dir: &Path) -> Result<(Store, Latest), Error> {
        let dir = data_dir.join(DIR);
        fs::create_dir_all(&dir).map_err(Error::at(&dir))?;
        let (writes, latest) = read_latest(data_dir)?;
        let open = |name| {
            let path = dir.join(name);
            let file = File::options().write(true).create(true).truncate(false).open(&path);
            file.map_err(Error::at(&path))
        };
        let slots = [open(SLOTS[0])?, open(SLOTS[1])?];
        store::sync(&dir).and(store::sync(data_dir))?;
        Ok((Store { data_dir: data_dir.into(), slots, writes }, latest))
    }

    pub(crate) fn keep(&mut self, latest: &Latest) -> Result<(), Error> {
        let writes = self.writes + 1;
        let mut body = [writes, latest.floor.0].map(u64::to_le_bytes).concat();
        for certificate in [&latest.newest, &latest.applied] {
            put_blob(
                &mut body,
                &certificate.as_deref().map(Certificate::encode).unwrap_or_default(),
            );
        }
        let mut bytes = [&[FORMAT][..], blake3::hash(&body).as_bytes()].concat();
        put_blob(&mut bytes, &body);
        let slot = (writes % 2) as usize;
        let written = self.slots[slot].write_all_at(&bytes, 0).and(self.slots[slot].sync_data());
        written.map_err(|cause| Error::Io {
            path: self.data_dir.join(DIR).join(SLOTS[slot]),
            cause,
        })?;
        self.writes = writes;
        Ok(())
    }

    pub(crate) fn keep_change(&self, change: &Certificate) -> Result<(), Error> {
        let path = change_path(&self.data_dir, change.decision.roster as usize);
        store::replace_file(&path, &change.encode()).map_err(Error::at(&path))
    }
}

/// Copies what `data_dir` keeps, if anything, while its node may be running.
pub(crate) fn copy(data_dir: &Path, target: &Path) -> Result<(), Error> {
    if !data_dir.join(DIR).exists() {
        return Ok(());
    }
    Store::open(target)?.0.keep(&read_latest(data_dir)?.1)?;
    for number in 0.. {
        let Some(bytes) = read_if_there(&change_path(data_dir, number))? else { break };
        let path = change_path(target, number);
        store::replace_file(&path, &bytes).map_err(Error::at(&path))?;
    }
    Ok(())
}

pub(crate) fn read_latest(data_dir: &Path) -> Result<(u64, Latest), Error> {
    let (mut best, mut torn) = ((0, Latest::default()), 0);
    for path in SLOTS.map(|name| data_dir.join(DIR).join(name)) {
        let Some(bytes) = read_if_there(&path)?.filter(|bytes| !bytes.is_empty()) else { continue };
        match decode(&bytes) {
            Ok(slot) if slot.0 > best.0 => best = slot,
            Ok(_) => {}
            Err(DecodeError::Version(0) | DecodeError::Truncated | DecodeError::Invalid(_))
                if torn == 0 =>
            {
                torn += 1
            }
            Err(error) => return Err(Error::at(&path)(io::Error::other(error))),
        }
    }
    Ok(best)
}

fn decode(bytes: &[u8]) -> Result<(u64, Latest), DecodeError> {
    let mut file = Fields(bytes);
    file.version()?;
    let (sum, body) = (file.array::<32>()?, file.blob()?);
    if blake3::hash(body) != sum {
        return Err(DecodeError::Invalid("checksum"));
    }
    let mut body = Fields(body);
    let (writes, floor) = (body.u64()?, LogIndex(body.u64()?));
    let mut certificate = || {
        let bytes = Some(body.blob()?).filter(|bytes| !bytes.is_empty());
        bytes.map(|bytes| Certificate::decode(bytes).map(Arc::new)).transpose()
    };
    Ok((writes, Latest { newest: certificate()?, applied: certificate()?, floor }))
}

/// The file of the change that ends roster `number`.
fn change_path(data_dir: &Path, number: usize) -> PathBuf {
    data_dir.join(DIR).join(format!("roster-{:06}", number + 1))
}

fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(Error::at(path)),
    }
}
