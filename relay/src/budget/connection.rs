//! One connection's share of its account: the time that it uses, and the buffers that it holds.
//!
//! A connection's task runs inside [`Connection::attend`], so whatever it calls can find who pays
//! without being told. No route or message can be added that goes unmetered.
//!
//! Buffers are counted as they are made, and a large one is made only when there is room. While
//! there is none, a connection that holds some and makes no progress is closed.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::sleep;

use super::{Account, Resource};

/// A connection that holds less than this is never closed for it, and needs no room for it.
pub(crate) const SMALL_LEN: usize = 16 << 10;
/// Progress is looked for this often, and must be missed twice.
const STALL_CHECK: Duration = Duration::from_secs(1);
const ROOM_CHECK: Duration = Duration::from_millis(10);

tokio::task_local!(static CURRENT: Arc<Connection>);

pub(crate) struct Connection {
    pub(crate) account: Arc<Account>,
    held: AtomicUsize,
    /// Told when `held` is no longer small.
    loaded: Notify,
    has_progressed: AtomicBool,
    /// The waits that are the node's own doing.
    excuses: AtomicUsize,
}

/// Bytes that are counted against a connection until this is dropped.
pub(crate) struct Hold {
    connection: Arc<Connection>,
    len: usize,
}

/// Counts `len` bytes against the running task's connection, if it has one.
pub(crate) fn hold(len: usize) -> Option<Hold> {
    Connection::current().map(|connection| connection.hold(len))
}

/// The same, once there is room for them.
pub(crate) async fn make_room(len: usize) -> Option<Hold> {
    let connection = Connection::current().filter(|_| len >= SMALL_LEN)?;
    connection.room().await;
    Some(connection.hold(len))
}

/// Waits, before a request or a message, until the running task's address is not in debt.
pub(crate) async fn pace() {
    if let Some(connection) = Connection::current() {
        connection.account.pace(Resource::Requests).await;
    }
}

impl Connection {
    pub(crate) fn new(account: Arc<Account>) -> Arc<Connection> {
        let (held, loaded, has_progressed, excuses) = Default::default();
        Arc::new(Connection { account, held, loaded, has_progressed, excuses })
    }

    /// The connection that the running task serves.
    pub(crate) fn current() -> Option<Arc<Connection>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Runs `serving` as this connection's task. `None` means that it stalled, and was dropped.
    pub(crate) async fn attend<F: Future>(self: &Arc<Self>, serving: F) -> Option<F::Output> {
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

    /// Waits until a job may start that takes a thread and makes an answer. A known node's need not.
    pub(crate) async fn turn(&self, resource: Resource) -> Option<[OwnedSemaphorePermit; 2]> {
        let account = Some(&self.account).filter(|account| !account.is_known())?;
        let (own, common) = match resource {
            Resource::Scans => (&account.scans, &account.commons.scans),
            _ => (&account.jobs, &account.commons.jobs),
        };
        let own = own.clone().acquire_owned().await.ok()?;
        account.pace(resource).await;
        loop {
            self.room().await;
            let common = common.clone().acquire_owned().await.ok()?;
            if self.has_room() {
                return Some([own, common]);
            }
        }
    }

    pub(crate) fn hold(self: &Arc<Self>, len: usize) -> Hold {
        let mut hold = Hold { connection: self.clone(), len: 0 };
        hold.resize(len);
        hold
    }

    /// What others of the same address hold, what all others hold, and the most for one address.
    fn crowd(&self) -> (usize, usize, usize) {
        let (own, commons) = (self.held.load(Relaxed), &self.account.commons);
        let others = |held: &AtomicUsize| held.load(Relaxed).saturating_sub(own);
        (others(&self.account.held), others(&commons.held), commons.max_held_each)
    }

    /// The last third of the common room is for addresses that hold next to nothing.
    fn has_room(&self) -> bool {
        let (address, all, most) = self.crowd();
        self.account.is_known()
            || (address < most && all < most * if address < SMALL_LEN { 3 } else { 2 })
    }

    /// Whether there is room for a buffer that only makes things quicker. Payers may have more.
    pub(crate) fn has_spare_room(&self) -> bool {
        let (address, all, most) = self.crowd();
        (4 * address < most && 2 * all < most)
            || (2 * all < 3 * most && !self.account.earned_work().is_zero())
    }

    /// Waits until there is room for one more large buffer.
    pub(crate) async fn room(&self) {
        if !self.has_room() {
            let _turn = self.account.room_turn.lock().await;
            while !self.has_room() {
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
        struct Excuse<'a>(&'a AtomicUsize);
        impl Drop for Excuse<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.excuses.fetch_add(1, Relaxed);
        let _excuse = Excuse(&self.excuses);
        wait.await
    }

    async fn stalled(&self) {
        let (account, most) = (&self.account, self.account.commons.max_held_each);
        let (is_loaded, mut misses) = (|| self.held.load(Relaxed) >= SMALL_LEN, 0);
        loop {
            if !is_loaded() {
                misses = 0;
                self.loaded.notified().await;
            }
            sleep(STALL_CHECK).await;
            let is_stuck = !self.has_progressed.swap(false, Relaxed)
                && self.excuses.load(Relaxed) == 0
                && is_loaded();
            misses = if is_stuck { misses + 1 } else { 0 };
            let is_full = account.held.load(Relaxed) >= most
                || account.commons.held.load(Relaxed) >= 2 * most;
            if misses >= 2 && is_full {
                return;
            }
        }
    }
}

impl Hold {
    /// Counts `len` bytes instead. To let go of a large buffer is progress.
    pub(crate) fn resize(&mut self, len: usize) {
        let (connection, account) = (&self.connection, &self.connection.account);
        if len == self.len || account.is_known() {
            return;
        }
        let change = len.wrapping_sub(self.len);
        let [own, ..] = [&connection.held, &account.held, &account.commons.held]
            .map(|held| held.fetch_add(change, Relaxed));
        if own < SMALL_LEN && own.wrapping_add(change) >= SMALL_LEN {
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
