//! What a ledger is opened with.

use std::path::PathBuf;

use coopmint_sigverify::Verifier;

/// How a ledger is stored and checked.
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
