//! Ordered batches on their way to the committer.
//!
//! Cores hash their batches after ordering them, so batches arrive out of turn
//! and are put back in order here. The bound is kept on entry, *before* a batch
//! is ordered: one that has its place must never wait, since all later ones need it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use coopmint_log::Batch;
use coopmint_protocol::LogIndex;
use parking_lot::{Condvar, Mutex};

use crate::Error;

/// With this much waiting for the disk, no further batch is judged.
const MAX_QUEUED_LEN: usize = 16 << 20;

/// While cores are at work, commits start no closer together than this. Each costs a sync
/// and a signature, which would take the CPU from them. With no core at work, nothing waits.
const BUSY_COMMIT_GAP: Duration = Duration::from_millis(4);

pub(super) struct Queue {
    inner: Mutex<Inner>,
    ready: Condvar,
    room: Condvar,
}

#[derive(Default)]
struct Inner {
    batches: BTreeMap<LogIndex, Batch>,
    len: usize,
    /// The first entry that the committer has not taken.
    next: LogIndex,
    /// The threads that hold a permit, and may push.
    at_work: usize,
    /// The committer has a batch, and is waiting for others to join it.
    lingering: bool,
    taken_at: Option<Instant>,
    closed: bool,
    stall: Option<String>,
}

/// A thread's leave to make batches. The committer learns when it is given up.
pub(super) struct BatchPermit<'a>(&'a Queue);

impl Drop for BatchPermit<'_> {
    fn drop(&mut self) {
        let mut inner = self.0.inner.lock();
        inner.at_work -= 1;
        let wake = inner.at_work == 0 || !inner.lingering;
        drop(inner);
        if wake {
            self.0.ready.notify_one();
        }
    }
}

impl Queue {
    pub(super) fn new(next: LogIndex) -> Queue {
        let inner = Mutex::new(Inner { next, ..Inner::default() });
        Queue { inner, ready: Condvar::new(), room: Condvar::new() }
    }

    /// Waits for room. Batches pushed under the permit are announced when it is dropped.
    pub(super) fn enter(&self) -> Result<BatchPermit<'_>, Error> {
        let mut inner = self.inner.lock();
        self.room.wait_while(&mut inner, |inner| inner.len >= MAX_QUEUED_LEN && !inner.closed);
        if inner.closed {
            return Err(Error::Stopped);
        }
        inner.at_work += 1;
        Ok(BatchPermit(self))
    }

    pub(super) fn push(&self, batch: Batch) {
        let mut inner = self.inner.lock();
        inner.len += batch.byte_len();
        inner.batches.insert(batch.range().start, batch);
    }

    /// Blocks until it is time to commit the next batch. False means that there never will be one.
    pub(super) fn wait_for_work(&self) -> bool {
        let has_next = |inner: &Inner| inner.batches.contains_key(&inner.next);
        let mut inner = self.inner.lock();
        // Whatever has been ordered is committed, even after the close, since the state has it.
        let may_get_more = |inner: &Inner| !inner.closed || inner.at_work > 0;
        self.ready.wait_while(&mut inner, |inner| !has_next(inner) && may_get_more(inner));
        if let Some(due) = inner.taken_at.map(|taken_at| taken_at + BUSY_COMMIT_GAP) {
            inner.lingering = true;
            self.ready.wait_while_until(
                &mut inner,
                |inner| inner.at_work > 0 && !inner.closed,
                due,
            );
            inner.lingering = false;
        }
        has_next(&inner)
    }

    /// Every batch that continues the log without a gap.
    pub(super) fn take(&self) -> Vec<Batch> {
        let mut group = Vec::new();
        let Inner { batches, len, next, taken_at, .. } = &mut *self.inner.lock();
        *taken_at = Some(Instant::now());
        while let Some(batch) = batches.remove(next) {
            *next = batch.range().end;
            *len -= batch.byte_len();
            group.push(batch);
        }
        self.room.notify_all();
        group
    }

    pub(super) fn close(&self) {
        self.inner.lock().closed = true;
        self.ready.notify_all();
        self.room.notify_all();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.inner.lock().closed
    }

    pub(super) fn stall(&self) -> Option<String> {
        self.inner.lock().stall.clone()
    }

    /// Records why the committer is held up, or that it no longer is. Returns the old cause.
    pub(super) fn set_stall(&self, cause: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.inner.lock().stall, cause)
    }
}
