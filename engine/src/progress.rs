//! How long jobs say how far they are.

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
