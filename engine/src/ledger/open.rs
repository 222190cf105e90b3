//! Opening a ledger: recover the log, load the newest good snapshot, replay the rest.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use coopmint_log::{Reader, Writer};
use coopmint_protocol::{Chain, LogIndex, Trust};
use coopmint_sigverify::Verifier;
use parking_lot::Mutex;

use super::upkeep::Archive;
use super::{Ledger, Signed};
use crate::Error;
use crate::fork::Base;
use crate::replay::audit::{check_note, first_mint};
use crate::replay::{Replay, Rigour};
use crate::state::State;
use crate::store::index::Index;
use crate::store::{INDEX_DIR, LOG_DIR, SNAPSHOT_DIR, snapshot};

/// How a ledger is stored. None of this changes what is valid.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The data folder.
    pub data_dir: PathBuf,
    /// What verifies signatures.
    pub verifier: Verifier,
    /// The log's segment size, and its storage.
    pub log: coopmint_log::Options,
    /// How many entries the index moves to disk at once.
    pub index_run_len: u64,
    /// The least that the ledger grows, in bytes, between snapshots.
    pub snapshot_after: u64,
    /// Prunes transactions older than this many blocks. `None` keeps all.
    pub keep_blocks: Option<u32>,
}

impl Options {
    /// The defaults.
    pub fn new(data_dir: impl Into<PathBuf>, verifier: Verifier) -> Options {
        Options {
            data_dir: data_dir.into(),
            verifier,
            log: coopmint_log::Options::default(),
            index_run_len: 1 << 19,
            snapshot_after: 256 << 20,
            keep_blocks: None,
        }
    }
}

/// A long job of start-up or audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Loading a snapshot, in bytes.
    Snapshot,
    /// Replaying the log, in entries.
    Replay,
    /// Indexing the log, in entries.
    Index,
    /// Checking the log's hashes and checkpoints, in entries.
    Hashes,
    /// Importing a fork's snapshot, in coins.
    Import,
    /// Loading the coins of a fork's base, in pages.
    Base,
}

/// Told how much of a task is done, and how much there is in all.
pub type Progress<'a> = &'a (dyn Fn(Task, u64, u64) + Sync);

impl Ledger {
    /// Opens or creates the ledger, and returns it with the log's one writer.
    ///
    /// The log may end in entries that are durable but were never signed for.
    pub(crate) fn open(
        chain: Chain,
        options: Options,
        progress: Progress<'_>,
    ) -> Result<(Ledger, Writer), Error> {
        let base = Base::open(&options.data_dir, &chain)?;
        let writer = Writer::open(&options.data_dir.join(LOG_DIR), options.log.clone())?;
        let log = writer.reader();
        let signed = match log.last_note()? {
            Some(note) => {
                let trust = Trust::lone_mint(chain.id(), first_mint(&log)?);
                Some(check_note(&trust, &log.head_at(note.size)?, &note.bytes)?.head())
            }
            None => None,
        };
        let (state, archive) = restore(&chain, base.as_ref(), &options, &log, progress)?;
        let assembler = Mutex::default();
        let verifier = &options.verifier;
        let replay =
            Replay { chain: &chain, log: &log, state: &state, assembler: &assembler, verifier };
        // A checkpoint is stored only after this node has checked all that it covers.
        signed
            .map_or(Ok(()), |head| replay.run(head, Rigour::Vouched, progress))
            .and_then(|()| replay.run(writer.head(), Rigour::Full, progress))
            .map_err(|error| match error {
                Error::Pruned(index) => Error::Unrecoverable(index),
                other => other,
            })?;

        let index_dir = options.data_dir.join(INDEX_DIR);
        let index = Index::open(&index_dir, options.index_run_len, &log, progress)?;
        let signed = Signed::new(signed.map_or(LogIndex(0), |head| head.size));
        let archive = Mutex::new(archive);
        Ok((Ledger { chain, options, log, state, index, signed, assembler, base, archive }, writer))
    }
}

/// The state in the newest usable snapshot, or that of an empty ledger.
fn restore(
    chain: &Chain,
    base: Option<&Base>,
    options: &Options,
    log: &Reader,
    progress: Progress<'_>,
) -> Result<(State, Archive), Error> {
    let dir = options.data_dir.join(SNAPSHOT_DIR);
    for info in snapshot::list(&dir)? {
        match snapshot::load(&info.path, chain, log, progress) {
            Ok(state) => {
                tracing::info!("loaded the snapshot at entry {}", info.log_size);
                let archive = Archive::after(&state.order.lock(), info.len);
                return Ok((state.inherit(base)?, archive));
            }
            // Any other failure may pass, and says nothing against the file.
            Err(Error::Io { cause, path }) if cause.kind() != ErrorKind::InvalidData => {
                return Err(Error::Io { cause, path });
            }
            Err(error) => {
                // Out of the way, so that it is never counted on, but kept for a look.
                let aside = info.path.with_extension("unusable");
                tracing::warn!("moving a snapshot to {}: {error}", aside.display());
                fs::rename(&info.path, &aside).map_err(Error::at(&info.path))?;
            }
        }
    }
    Ok((State::initial(chain, base, progress)?, Archive::default()))
}
