//! Whether a writer can go on after an error.

use crate::Error;

/// How a change to the tail failed. Fatal unless the failing step says otherwise.
pub(super) enum Failure {
    /// There was no space, and the files are still in a known state.
    Full(Error),
    Fatal(Error),
}

impl Failure {
    /// For `map_err`, on a step that leaves nothing behind when it fails.
    pub(super) fn harmless(error: Error) -> Self {
        if error.is_disk_full() { Self::Full(error) } else { Self::Fatal(error) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}
