//! How much of the ledger is durable and signed for, for threads and tasks to wait on.

use std::time::Duration;

use coopmint_protocol::LogIndex;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::Error;

#[derive(Clone, Copy)]
struct Mark {
    size: LogIndex,
    /// The size will grow no further.
    closed: bool,
}

impl Mark {
    fn decides(self, size: LogIndex) -> bool {
        self.size >= size || self.closed
    }

    fn reached(self, size: LogIndex) -> Result<(), Error> {
        if self.size >= size { Ok(()) } else { Err(Error::Stopped) }
    }
}

pub(crate) struct Signed {
    mark: Mutex<Mark>,
    grown: Condvar,
    closed: Condvar,
    tasks: watch::Sender<Mark>,
}

impl Signed {
    pub(crate) fn new(size: LogIndex) -> Signed {
        let mark = Mark { size, closed: false };
        let (grown, closed) = (Condvar::new(), Condvar::new());
        Signed { mark: Mutex::new(mark), grown, closed, tasks: watch::Sender::new(mark) }
    }

    pub(crate) fn size(&self) -> LogIndex {
        self.mark.lock().size
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.mark.lock().closed
    }

    pub(crate) fn advance(&self, size: LogIndex) {
        self.change(|mark| mark.size = size);
    }

    pub(crate) fn close(&self) {
        self.change(|mark| mark.closed = true);
        self.closed.notify_all();
    }

    fn change(&self, change: impl FnOnce(&mut Mark)) {
        let mut mark = self.mark.lock();
        change(&mut mark);
        let changed = *mark;
        drop(mark);
        self.tasks.send_replace(changed);
        self.grown.notify_all();
    }

    pub(crate) async fn reach(&self, size: LogIndex) -> Result<(), Error> {
        let mut marks = self.tasks.subscribe();
        let mark = marks.wait_for(|mark| mark.decides(size)).await;
        mark.map_err(|_| Error::Stopped)?.reached(size)
    }

    pub(crate) fn block_until(&self, size: LogIndex) -> Result<(), Error> {
        let mut mark = self.mark.lock();
        self.grown.wait_while(&mut mark, |mark| !mark.decides(size));
        mark.reached(size)
    }

    /// Sleeps for `time`, or fails as soon as the ledger closes.
    pub(crate) fn pause(&self, time: Duration) -> Result<(), Error> {
        let mut mark = self.mark.lock();
        self.closed.wait_while_for(&mut mark, |mark| !mark.closed, time);
        if mark.closed { Err(Error::Stopped) } else { Ok(()) }
    }
}
