//! What the archivist shares with the ledger's other threads.

use crossbeam::channel::{Receiver, Sender};

use crate::order::Order;

/// Where the archivist is asked to take a cut. It drops what it is sent once it has.
pub(super) type CutRequests = (Sender<Sender<()>>, Receiver<Sender<()>>);

/// What is known of the newest snapshot.
#[derive(Default)]
pub(super) struct Archive {
    /// The ledger's length in bytes at its cut.
    pub(super) ledger_len: u64,
    pub(super) file_len: u64,
}

impl Archive {
    pub(super) fn after(cut: &Order, file_len: u64) -> Archive {
        Archive { ledger_len: cut.len, file_len }
    }
}
