//! How much of the ledger is signed for and how much is final, for threads and tasks to wait on.

use std::time::Duration;

use coopmint_protocol::LogIndex;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::Error;

/// How long a reader waits for the backbone to make final what its answer rests on.
const PATIENCE: Duration = Duration::from_secs(20);

/// A stretch of time in which no tail is set aside, so that an index means one entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Era(u64);

impl Era {
    /// Setting a tail aside is an era of its own, in which nothing unfinished may be relied on.
    fn is_unsettled(self) -> bool {
        self.0 % 2 == 1
    }
}

/// How far a ledger reaches at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Marks {
    /// The entries that are durable and signed for.
    pub held: LogIndex,
    /// Those of them that are final. With a lone mint, all are.
    pub size: LogIndex,
    /// The era of those that are not.
    pub era: Era,
    /// Nothing will change any more.
    pub closed: bool,
}

/// What someone waits for.
#[derive(Clone, Copy)]
pub(crate) enum Goal {
    /// That so many entries are final, whichever they are.
    Size(LogIndex),
    /// That so many entries of this era are held.
    Held(LogIndex, Era),
    /// That so many entries of this era are final.
    Final(LogIndex, Era),
}

impl Goal {
    fn outcome(self, marks: &Marks) -> Option<Result<(), Error>> {
        let (reached, era) = match self {
            Goal::Size(size) => (marks.size >= size, None),
            Goal::Held(size, era) => (marks.held >= size, Some(era)),
            Goal::Final(size, era) => (marks.size >= size, Some(era)),
        };
        if era.is_some_and(|era| era != marks.era || era.is_unsettled()) {
            Some(Err(Error::SetAside))
        } else if reached {
            Some(Ok(()))
        } else {
            marks.closed.then_some(Err(Error::Stopped))
        }
    }
}

pub(crate) struct Signed {
    marks: Mutex<Marks>,
    changed: Condvar,
    closed: Condvar,
    tasks: watch::Sender<Marks>,
    /// Whether a signature alone makes entries final.
    lone: bool,
}

impl Signed {
    /// `size` is the final size of a backbone's ledger.
    pub(crate) fn new(held: LogIndex, size: Option<LogIndex>) -> Signed {
        let marks = Marks { held, size: size.unwrap_or(held), ..Marks::default() };
        let (changed, closed, tasks) = (Condvar::new(), Condvar::new(), watch::Sender::new(marks));
        Signed { marks: Mutex::new(marks), changed, closed, tasks, lone: size.is_none() }
    }

    pub(crate) fn marks(&self) -> Marks {
        *self.marks.lock()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Marks> {
        self.tasks.subscribe()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.marks.lock().closed
    }

    pub(crate) fn advance(&self, held: LogIndex) {
        self.change(|marks| {
            marks.held = held;
            marks.size = if self.lone { held } else { marks.size };
        });
    }

    /// Wakes those who watch even if `size` is no news, since a decision may bring other news.
    pub(crate) fn finalise(&self, size: LogIndex) {
        self.change(|marks| marks.size = marks.size.max(size));
    }

    /// Called before a tail is set aside, and again after.
    pub(crate) fn end_era(&self, held: LogIndex) {
        self.change(|marks| (marks.held, marks.era) = (held, Era(marks.era.0 + 1)));
    }

    pub(crate) fn close(&self) {
        self.change(|marks| marks.closed = true);
        self.closed.notify_all();
    }

    fn change(&self, change: impl FnOnce(&mut Marks)) {
        let mut marks = self.marks.lock();
        change(&mut marks);
        // Under the lock, since the committer and the backbone both come here.
        self.tasks.send_replace(*marks);
        drop(marks);
        self.changed.notify_all();
    }

    pub(crate) async fn reach(&self, goal: Goal) -> Result<(), Error> {
        let mut watch = self.watch();
        let marks = watch.wait_for(|marks| goal.outcome(marks).is_some()).await;
        marks.ok().and_then(|marks| goal.outcome(&marks)).unwrap_or(Err(Error::Stopped))
    }

    /// Fails with [`Error::NotFinal`] once `patience` is over.
    pub(crate) fn block_until(&self, goal: Goal, patience: Option<Duration>) -> Result<(), Error> {
        let (mut marks, waiting) =
            (self.marks.lock(), |marks: &mut _| goal.outcome(marks).is_none());
        match patience.filter(|_| !self.lone) {
            Some(patience) => drop(self.changed.wait_while_for(&mut marks, waiting, patience)),
            None => self.changed.wait_while(&mut marks, waiting),
        }
        goal.outcome(&marks).unwrap_or(Err(Error::NotFinal))
    }

    /// Blocks until the first `size` entries of `era` are final. On a backbone, not for ever.
    pub(crate) fn confirm(&self, size: LogIndex, era: Era) -> Result<(), Error> {
        self.block_until(Goal::Final(size, era), Some(PATIENCE))
    }

    /// Sleeps for `time`, or fails as soon as the ledger closes.
    pub(crate) fn pause(&self, time: Duration) -> Result<(), Error> {
        let mut marks = self.marks.lock();
        self.closed.wait_while_for(&mut marks, |marks| !marks.closed, time);
        if marks.closed { Err(Error::Stopped) } else { Ok(()) }
    }
}
