//! Ordered batches on their way to the committer.
//!
//! Cores hash their batches after ordering them, so batches arrive out of turn
//! and are put back in order here. The bound is kept at the door, *before* a batch
//! is ordered: one that has its place must never wait, since all later ones need it.

use std::collections::BTreeMap;

use coopmint_log::Batch;
use coopmint_protocol::LogIndex;
use parking_lot::{Condvar, Mutex};

use crate::Error;

/// With this much waiting for the disk, no further batch is judged.
const MAX_QUEUED_LEN: usize = 16 << 20;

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
    closed: bool,
    stall: Option<String>,
}

impl Queue {
    pub(super) fn new(next: LogIndex) -> Queue {
        let inner = Mutex::new(Inner { next, ..Inner::default() });
        Queue { inner, ready: Condvar::new(), room: Condvar::new() }
    }

    pub(super) fn wait_for_room(&self) -> Result<(), Error> {
        let mut inner = self.inner.lock();
        self.room.wait_while(&mut inner, |inner| inner.len >= MAX_QUEUED_LEN && !inner.closed);
        if inner.closed { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(super) fn push(&self, batch: Batch) {
        let mut inner = self.inner.lock();
        inner.len += batch.byte_len();
        inner.batches.insert(batch.range().start, batch);
        drop(inner);
        self.ready.notify_one();
    }

    /// Blocks until the next batch is here. False means that it never will be.
    pub(super) fn wait_for_work(&self) -> bool {
        let has_next = |inner: &Inner| inner.batches.contains_key(&inner.next);
        let mut inner = self.inner.lock();
        self.ready.wait_while(&mut inner, |inner| !has_next(inner) && !inner.closed);
        has_next(&inner)
    }

    /// Every batch that continues the log without a gap.
    pub(super) fn take(&self) -> Vec<Batch> {
        let mut group = Vec::new();
        let Inner { batches, len, next, .. } = &mut *self.inner.lock();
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
