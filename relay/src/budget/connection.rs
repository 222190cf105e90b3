//! One connection's share of its account: the time that it uses, and the buffers that it holds.
//!
//! A connection's task runs inside [`Connection::scope`], so whatever it calls can find who pays
//! without being told. No route or message can be added that goes unmetered.
//!
//! A connection's first few kilobytes are bounded by its slot. Buffers beyond those are counted as
//! they are made, and wait for room. Whoever has been given room may finish without waiting again,
//! and what is read ahead takes only spare room, so there is no deadlock. One who holds some and
//! makes no progress is closed when the room is wanted.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::sleep;

use super::account::Buffers;
use super::{Account, Resource};

/// What a connection may hold uncounted.
pub(crate) const SMALL_LEN: usize = 16 << 10;
/// Progress is looked for this often, and must be missed twice.
const STALL_CHECK: Duration = Duration::from_secs(1);
/// A peer that sends this much of a long message is making progress.
const PROGRESS_LEN: usize = 16 << 10;
const ROOM_CHECK: Duration = Duration::from_millis(10);

tokio::task_local!(static CURRENT: Arc<Connection>);

/// What a job on another thread makes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum JobSize {
    /// A small answer, quickly.
    Small,
    /// A large answer or a piece of one, quickly.
    Bulky,
    /// Anything, and it may take seconds.
    Scan,
}

impl JobSize {
    pub(crate) fn resource(self) -> Resource {
        if self == JobSize::Scan { Resource::Scans } else { Resource::Requests }
    }
}

pub(crate) struct Connection {
    pub(crate) account: Arc<Account>,
    held: AtomicUsize,
    /// Told when `held` is no longer small.
    loaded: Notify,
    /// The part of `held` that is waiting for room to grow, which is no stall of the peer's.
    cramped: AtomicUsize,
    /// The bytes of long messages that have come.
    received: AtomicUsize,
    has_progressed: AtomicBool,
    /// The waits that are the node's own doing.
    excuses: AtomicUsize,
}

/// Bytes that are counted against a connection until this is dropped.
pub struct Hold {
    connection: Arc<Connection>,
    len: usize,
}

/// Counts `len` bytes against the running task's connection, if it has one.
pub fn hold(len: usize) -> Option<Hold> {
    Connection::current().map(|connection| connection.hold(len))
}

/// The same, once there is room for them.
pub async fn make_room(len: usize) -> Option<Hold> {
    let connection = Connection::current().filter(|_| len > SMALL_LEN)?;
    connection.room().await;
    Some(connection.hold(len))
}

/// Notes that the running task's peer has sent `len` more bytes of a message that has room.
pub fn received(len: usize) {
    if let Some(connection) = Connection::current() {
        let before = connection.received.fetch_add(len, Relaxed);
        if before % PROGRESS_LEN + len >= PROGRESS_LEN {
            connection.progress();
        }
    }
}

/// Waits, before a request or a message, until the running task's address is not in debt.
pub async fn pace() {
    if let Some(connection) = Connection::current() {
        connection.account.pace(Resource::Requests).await;
    }
}

impl Connection {
    pub(crate) fn new(account: Arc<Account>) -> Arc<Connection> {
        let (held, loaded, cramped, received, has_progressed, excuses) = Default::default();
        Arc::new(Connection { account, held, loaded, cramped, received, has_progressed, excuses })
    }

    /// The connection that the running task serves.
    pub(crate) fn current() -> Option<Arc<Connection>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Runs `serving` as this connection's task. `None` means that it stalled, and was dropped.
    pub(crate) async fn scope<F: Future>(self: &Arc<Self>, serving: F) -> Option<F::Output> {
        tokio::select! {
            biased;
            served = CURRENT.scope(self.clone(), serving) => Some(served),
            () = self.stalled() => None,
        }
    }

    /// Runs `work`, and charges for the CPU that it takes on the runtime's own threads.
    pub(crate) async fn timed<F: Future>(&self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|context| self.charged(Resource::Requests, || work.as_mut().poll(context))).await
    }

    /// Runs `work` on this thread, and charges for its CPU.
    pub(crate) fn charged<T>(&self, resource: Resource, work: impl FnOnce() -> T) -> T {
        if self.account.is_known() {
            return work();
        }
        let (start, output) = (thread_time(), work());
        self.account.charge(resource, thread_time().saturating_sub(start));
        output
    }

    /// Waits until a job may have a thread. A known node's need not wait.
    pub(crate) async fn turn(&self, job: JobSize) -> Option<[OwnedSemaphorePermit; 2]> {
        let account = Some(&self.account).filter(|account| !account.is_known())?;
        let (own, common) = match job {
            JobSize::Scan => (&account.scans, &account.shared.scans),
            JobSize::Small | JobSize::Bulky => (&account.jobs, &account.shared.jobs),
        };
        let may_start = || job == JobSize::Small || self.is_holding() || self.has_room();
        loop {
            if !may_start() {
                self.room().await;
            }
            let own = self.excused(own.clone().acquire_owned()).await.ok()?;
            account.pace(job.resource()).await;
            let common = self.excused(common.clone().acquire_owned()).await.ok()?;
            if may_start() {
                return Some([own, common]);
            }
        }
    }

    pub(crate) fn hold(self: &Arc<Self>, len: usize) -> Hold {
        let mut hold = Hold { connection: self.clone(), len: 0 };
        hold.resize(len);
        hold
    }

    /// What `len` bytes of one connection count as. One large answer does not fill all the room.
    fn counted(&self, len: usize) -> usize {
        len.saturating_sub(SMALL_LEN).min(self.account.shared.max_held_each / 2)
    }

    /// Whether some of its bytes are counted.
    pub(crate) fn is_holding(&self) -> bool {
        self.held.load(Relaxed) > SMALL_LEN
    }

    /// What others of the same address hold, what all others hold, and the most for one address.
    fn crowd(&self) -> (usize, usize, usize) {
        let (own, shared) = (self.counted(self.held.load(Relaxed)), &self.account.shared);
        let others = |buffers: &Buffers| buffers.held.load(Relaxed).saturating_sub(own);
        (others(&self.account.buffers), others(&shared.buffers), shared.max_held_each)
    }

    /// The buffers that are in the way of one more. The last third of the common room is for
    /// addresses that hold nothing.
    fn obstacle(&self) -> Option<&Buffers> {
        match self.crowd() {
            _ if self.account.is_known() => None,
            (address, _, most) if address >= most => Some(&self.account.buffers),
            (address, all, most) => (all >= most * if address == 0 { 3 } else { 2 })
                .then_some(&self.account.shared.buffers),
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.obstacle().is_none()
    }

    /// Whether there is room for a buffer that only makes things quicker. Payers may have more.
    pub(crate) fn has_spare_room(&self) -> bool {
        let (address, all, most) = self.crowd();
        (4 * address < most && 2 * all < most)
            || (4 * address < 3 * most && all < most && !self.account.earned_work().is_zero())
    }

    /// Waits until there is room for one more large buffer.
    pub(crate) async fn room(&self) {
        if !self.has_room() {
            let _turn = self.account.room_turn.lock().await;
            while let Some(buffers) = self.obstacle() {
                let _waiting = CountGuard::among(&buffers.waiting);
                sleep(ROOM_CHECK).await;
            }
        }
    }

    /// Notes that the peer has sent or taken a good part of what is held for it.
    pub(crate) fn progress(&self) {
        self.has_progressed.store(true, Relaxed);
    }

    /// Awaits something that is the node's own doing, and so is no stall of the peer's.
    pub(crate) async fn excused<F: Future>(&self, wait: F) -> F::Output {
        let _excuse = CountGuard::among(&self.excuses);
        wait.await
    }

    async fn stalled(&self) {
        let (account, most, mut misses) = (&self.account, self.account.shared.max_held_each, 0);
        // Answers that were not known to be large are made without room, and may overfill it.
        let is_wanted = |buffers: &Buffers, overfull: usize| {
            buffers.waiting.load(Relaxed) > 0 || buffers.held.load(Relaxed) > overfull
        };
        loop {
            if !self.is_holding() {
                misses = 0;
                self.loaded.notified().await;
            }
            sleep(STALL_CHECK).await;
            let is_stuck = !self.has_progressed.swap(false, Relaxed)
                && self.excuses.load(Relaxed) == 0
                && self.held.load(Relaxed) > SMALL_LEN + self.cramped.load(Relaxed);
            misses = if is_stuck { misses + 1 } else { 0 };
            if misses >= 2
                && (is_wanted(&account.buffers, 2 * most)
                    || is_wanted(&account.shared.buffers, 4 * most))
            {
                return;
            }
        }
    }
}

/// More in a count, until it is dropped.
pub struct CountGuard<'a>(&'a AtomicUsize, usize);

impl CountGuard<'_> {
    /// Adds one to `count`.
    pub fn among(count: &AtomicUsize) -> CountGuard<'_> {
        CountGuard::adding(count, 1)
    }

    fn adding(count: &AtomicUsize, more: usize) -> CountGuard<'_> {
        count.fetch_add(more, Relaxed);
        CountGuard(count, more)
    }
}

impl Drop for CountGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Hold {
    /// Counts `len` bytes instead, once there is room for them.
    pub(crate) async fn grow(&mut self, len: usize) {
        let cramped = CountGuard::adding(&self.connection.cramped, self.len);
        self.connection.room().await;
        drop(cramped);
        self.resize(len);
    }

    /// Counts `len` bytes instead. To let go of a large buffer is progress.
    pub fn resize(&mut self, len: usize) {
        let (connection, account) = (&self.connection, &self.connection.account);
        if len == self.len || account.is_known() {
            return;
        }
        let change = len.wrapping_sub(self.len);
        let before = connection.held.fetch_add(change, Relaxed);
        let [before, after] =
            [before, before.wrapping_add(change)].map(|len| connection.counted(len));
        if before != after {
            for buffers in [&account.buffers, &account.shared.buffers] {
                buffers.held.fetch_add(after.wrapping_sub(before), Relaxed);
            }
        }
        if before == 0 && after > 0 {
            connection.loaded.notify_one();
        }
        if std::mem::replace(&mut self.len, len) >= len + SMALL_LEN {
            connection.progress();
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.resize(0);
    }
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
