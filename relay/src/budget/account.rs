//! One address's budget: time, ledger entries and memory.
//!
//! Each kind of time has a bucket of its own, so that a heavy reader still has its payments
//! checked and its health probe answered.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;

use super::bucket::{Bucket, Drawn, Rate};
use crate::submissions::Submissions;
use crate::{Limits, meters};

/// The seconds of each kind of work that an address may have at once.
const TIME_BURST: f64 = 1.0;
pub(crate) const MAX_EARNED_TIME: f64 = 4.0;
/// An address may run this many seconds ahead of its rate of entries, and one batch more.
const ENTRIES_BURST_SECONDS: f64 = 10.0;
const BATCH: f64 = Submissions::MAX_COUNT as f64;
pub(crate) const MAX_EARNED_ENTRIES: f64 = 65_536.0;
/// What a paid payment earns for its share of the messages around it.
const EARNED_REQUEST_TIME: Duration = Duration::from_micros(30);
/// Entries that are waited for come this many times a second, in turn by address.
const TURNS_PER_SECOND: f64 = 50.0;
/// For each second that all addresses together owe, time costs each this many times more.
const SURCHARGE_PER_SECOND: f64 = 10.0;
/// The buffers that one address may hold, for each of the node's cores.
const HELD_LEN_PER_CORE: usize = 2 << 20;
/// A flood is forgotten this long after its end, at the rate of all addresses together.
const MAX_COMMON_DEBT: f64 = 5.0;
/// A relay's payers wait for its debt of checks too, so the surcharge takes it no deeper than this.
const MAX_SURCHARGED_DEBT: f64 = 0.25;
/// Only this much of one job bears on the price, or one long scan would make all time dear.
const MAX_SURCHARGED: f64 = 0.25;

/// What is metered. Time is in seconds of one core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resource {
    /// Checking submissions.
    Checks,
    /// Serving connections, requests and messages.
    Requests,
    /// Calls that may read a whole block, or every coin.
    Scans,
    /// What is stored for ever, counted in rejections.
    Entries,
}

const RESOURCES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SenderKind {
    Stranger,
    /// It never waits, since honest payments are in line behind whatever it forwards.
    Known,
}

/// The buffers of one address, or of all.
#[derive(Default)]
pub(super) struct Buffers {
    pub(super) held: AtomicUsize,
    /// The connections that are waiting for those to shrink.
    pub(super) waiting: AtomicUsize,
}

/// What all addresses share.
pub(super) struct SharedBudget {
    each: [Rate; RESOURCES],
    all: Mutex<[Bucket; RESOURCES]>,
    pub(super) buffers: Buffers,
    /// The most that one address may hold. All together may hold three times that.
    pub(super) max_held_each: usize,
    pub(super) jobs: Arc<Semaphore>,
    pub(super) scans: Arc<Semaphore>,
    jobs_each: usize,
}

impl SharedBudget {
    /// The most jobs and scans that can be under way. It is asked before any is.
    pub(super) fn threads(&self) -> usize {
        self.jobs.available_permits() + self.scans.available_permits()
    }

    pub(super) fn new(limits: &Limits, cores: usize) -> SharedBudget {
        let rates = |scale: f64, entries: u32| {
            let time = |share: f64| Rate { per_second: share * scale, burst: TIME_BURST * scale };
            let per_second = f64::from(entries.max(1));
            let burst = ENTRIES_BURST_SECONDS * per_second + BATCH;
            [time(0.25), time(0.5), time(0.25), Rate { per_second, burst }]
        };
        let cores = cores.max(2);
        let all = rates(cores as f64 / 2.0, limits.total_rejections_per_second);
        let jobs = 2 + cores / 4;
        SharedBudget {
            each: rates(1.0, limits.rejections_per_second),
            all: Mutex::new(all.map(Bucket::full)),
            buffers: Buffers::default(),
            max_held_each: HELD_LEN_PER_CORE * cores,
            jobs: Arc::new(Semaphore::new(jobs)),
            scans: Arc::new(Semaphore::new(jobs)),
            jobs_each: jobs / 2,
        }
    }
}

pub(crate) struct Account {
    pub(super) shared: Arc<SharedBudget>,
    kind: SenderKind,
    /// Locked before the commons'.
    buckets: Mutex<[Bucket; RESOURCES]>,
    /// One connection of the address waits for each resource, and the rest wait for that one.
    turns: [tokio::sync::Mutex<()>; RESOURCES],
    pub(super) room_turn: tokio::sync::Mutex<()>,
    /// The same for each part of the link's window.
    pub(crate) open_line: tokio::sync::Mutex<()>,
    pub(crate) payers_line: tokio::sync::Mutex<()>,
    refunded: Notify,
    pub(super) buffers: Buffers,
    pub(super) jobs: Arc<Semaphore>,
    pub(super) scans: Arc<Semaphore>,
    /// Its batches that are waiting for a core.
    pub(crate) queued: AtomicUsize,
}

impl Account {
    pub(super) fn new(shared: Arc<SharedBudget>, kind: SenderKind) -> Arc<Account> {
        let mut rates = shared.each;
        if kind == SenderKind::Known {
            rates[Resource::Checks as usize] = Rate { per_second: 1.0, burst: MAX_EARNED_TIME };
        }
        Arc::new(Account {
            buckets: Mutex::new(rates.map(Bucket::full)),
            turns: Default::default(),
            room_turn: Default::default(),
            open_line: Default::default(),
            payers_line: Default::default(),
            refunded: Notify::new(),
            buffers: Buffers::default(),
            jobs: Arc::new(Semaphore::new(shared.jobs_each)),
            scans: Arc::new(Semaphore::new(1)),
            queued: AtomicUsize::new(0),
            shared,
            kind,
        })
    }

    pub(crate) fn is_known(&self) -> bool {
        self.kind == SenderKind::Known
    }

    /// Whether forgetting it would forgive nothing.
    pub(super) fn is_as_new(&self) -> bool {
        self.buckets.lock().iter_mut().all(|bucket| bucket.free() >= bucket.rate.burst)
    }

    /// The checks that its fees have earned, and that it has not set aside.
    pub(crate) fn earned_work(&self) -> Duration {
        match self.is_known() {
            true => Duration::MAX,
            false => Duration::from_secs_f64(self.buckets.lock()[Resource::Checks as usize].earned),
        }
    }

    /// The entries that are given out at a turn.
    pub(crate) fn entries_per_turn(&self) -> f64 {
        (self.shared.each[Resource::Entries as usize].per_second / TURNS_PER_SECOND)
            .floor()
            .max(1.0)
    }

    /// Sets `amount` aside if it is there now.
    pub(crate) fn try_take(self: &Arc<Self>, resource: Resource, amount: f64) -> Option<Deposit> {
        self.draw(resource, amount, WaitPolicy::Now).ok().map(|(deposit, _)| deposit)
    }

    /// Sets `amount` aside, waiting for it if need be.
    pub(crate) async fn take(self: &Arc<Self>, resource: Resource, amount: f64) -> Deposit {
        let wait_policy = if self.is_known() { WaitPolicy::Regardless } else { WaitPolicy::Now };
        if let Ok((deposit, _)) = self.draw(resource, amount, wait_policy) {
            return deposit;
        }
        let _turn = self.turns[resource as usize].lock().await;
        loop {
            let refunded = self.refunded.notified();
            match self.draw(resource, amount, WaitPolicy::InTurn) {
                Ok((deposit, Duration::ZERO)) => return deposit,
                Ok((deposit, turn)) => return (sleep(turn).await, deposit).1,
                Err(time) => tokio::select! { () = sleep(time) => {}, () = refunded => {} },
            }
        }
    }

    /// Sets `amount` aside, in debt if need be.
    pub(crate) fn owe(self: &Arc<Self>, resource: Resource, amount: f64) -> Deposit {
        self.draw(resource, amount, WaitPolicy::Regardless).expect("a debt needs no wait").0
    }

    /// Waits until the account is not in debt.
    pub(crate) async fn pace(self: &Arc<Self>, resource: Resource) {
        drop(self.take(resource, 0.0).await);
    }

    /// The deposit and the time until its turn, or else the time until it can be drawn.
    fn draw(
        self: &Arc<Self>,
        resource: Resource,
        amount: f64,
        wait_policy: WaitPolicy,
    ) -> Result<(Deposit, Duration), Duration> {
        let is_shared = resource == Resource::Entries;
        let deposit = |drawn| Deposit { account: self.clone(), resource, drawn, is_shared };
        if self.is_known() && resource != Resource::Checks {
            return Ok((deposit(Drawn::default()), Duration::ZERO));
        }
        let own = &mut self.buckets.lock()[resource as usize];
        let (drawn, mut turn) = (own.split(amount), Duration::ZERO);
        let is_earned = drawn.free == 0.0 && own.earned > 0.0;
        let wait = if is_earned { Duration::ZERO } else { own.wait_for(drawn.free) };
        if !wait.is_zero() && wait_policy != WaitPolicy::Regardless {
            return Err(wait);
        }
        if is_shared && !is_earned {
            // Those who wait are served in the order that they ran it into debt.
            let all = &mut self.shared.all.lock()[resource as usize];
            turn = all.wait_for(drawn.free);
            if !turn.is_zero() && wait_policy == WaitPolicy::Now {
                return Err(turn);
            }
            all.draw(Drawn { earned: 0.0, ..drawn });
        }
        own.draw(drawn);
        Ok((deposit(drawn), turn))
    }

    /// Whether [`pace`](Account::pace) would wait for a kind of time.
    pub(crate) fn must_wait(self: &Arc<Self>, resource: Resource) -> bool {
        self.try_take(resource, 0.0).is_none()
    }

    /// The entries that its fees have earned, and that it has not set aside.
    pub(crate) fn earned_entries(&self) -> f64 {
        self.buckets.lock()[Resource::Entries as usize].earned
    }

    /// The entries that time has given it. They are negative in debt.
    pub(crate) fn free_entries(&self) -> f64 {
        self.buckets.lock()[Resource::Entries as usize].free()
    }

    /// Sets aside `each` earned entries up to `most` times, and says how often, if at all.
    pub(crate) fn take_earned_entries(
        self: &Arc<Self>,
        most: usize,
        each: f64,
    ) -> Option<(Deposit, usize)> {
        let own = &mut self.buckets.lock()[Resource::Entries as usize];
        let count = most.min((own.earned / each) as usize);
        let drawn = Drawn { earned: own.earned.min(count as f64 * each), free: 0.0 };
        (count > 0).then(|| (self.draw_own_entries(own, drawn), count))
    }

    /// Sets entries aside, in debt if need be, and leaves those of all addresses together alone.
    pub(crate) fn overdraw_entries(self: &Arc<Self>, amount: f64) -> Deposit {
        let own = &mut self.buckets.lock()[Resource::Entries as usize];
        self.draw_own_entries(own, Drawn { earned: 0.0, free: amount })
    }

    fn draw_own_entries(self: &Arc<Self>, own: &mut Bucket, drawn: Drawn) -> Deposit {
        own.draw(drawn);
        Deposit { account: self.clone(), resource: Resource::Entries, drawn, is_shared: false }
    }

    /// Takes `count` entries for something that can be done without, if there are plenty.
    pub(crate) fn take_spare_entries(self: &Arc<Self>, count: f64) -> bool {
        let has_plenty = || {
            let all = &mut self.shared.all.lock()[Resource::Entries as usize];
            all.free() > all.rate.burst / 2.0
        };
        self.is_known() || (has_plenty() && self.try_take(Resource::Entries, count).is_some())
    }

    /// Charges for time that was used and that no fee has paid for.
    pub(crate) fn charge(&self, resource: Resource, time: Duration) {
        if time.is_zero() || (self.is_known() && resource != Resource::Checks) {
            return;
        }
        let own = &mut self.buckets.lock()[resource as usize];
        let mut drawn = own.split(time.as_secs_f64());
        if self.is_known() {
            drawn.free = drawn.free.min(own.free().max(0.0));
        } else {
            // The price rises until all addresses together are within their rate. A light user
            // hardly notices it.
            let all = &mut self.shared.all.lock()[resource as usize];
            let (debt, counted) = ((-all.free()).max(0.0), drawn.free.min(MAX_SURCHARGED));
            all.add(-counted.min((MAX_COMMON_DEBT - debt).max(0.0)));
            let most = match resource {
                Resource::Checks => (own.free() - drawn.free + MAX_SURCHARGED_DEBT).max(0.0),
                _ => f64::INFINITY,
            };
            drawn.free += most.min(SURCHARGE_PER_SECOND * debt * counted);
        }
        own.draw(drawn);
    }

    /// Credits `count` payments whose fees have paid for `work`.
    pub(crate) fn earn(&self, count: u64, work: Duration) {
        if count == 0 {
            return;
        }
        let earnings = [
            (Resource::Checks, work.as_secs_f64(), MAX_EARNED_TIME),
            (Resource::Requests, count as f64 * EARNED_REQUEST_TIME.as_secs_f64(), MAX_EARNED_TIME),
            (Resource::Entries, count as f64, MAX_EARNED_ENTRIES),
        ];
        let mut buckets = self.buckets.lock();
        for (resource, amount, most) in earnings {
            let earned = &mut buckets[resource as usize].earned;
            *earned = most.min(*earned + amount);
        }
        drop(buckets);
        self.refunded.notify_waiters();
    }

    /// Tells the meters of `count` rejections, if they are past the burst.
    pub(crate) fn note_rejections(&self, count: u64) {
        let is_low = |buckets: &Mutex<[Bucket; RESOURCES]>| {
            buckets.lock()[Resource::Entries as usize].free() < BATCH
        };
        if count > 0 && !self.is_known() && (is_low(&self.buckets) || is_low(&self.shared.all)) {
            meters::throttled(count);
        }
    }
}

/// What to do when an amount is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WaitPolicy {
    /// Go without.
    Now,
    /// Wait for the address's own bucket, and then join the line for the common one.
    InTurn,
    /// Run into debt.
    Regardless,
}

/// What has been set aside. Whatever is not refunded is spent.
pub(crate) struct Deposit {
    pub(crate) account: Arc<Account>,
    resource: Resource,
    drawn: Drawn,
    /// What time gave of it was taken from all addresses together too.
    is_shared: bool,
}

impl Deposit {
    /// What is left of it.
    pub(crate) fn amount(&self) -> f64 {
        self.drawn.earned + self.drawn.free
    }

    /// Whether it is all covered by fees, or by a known node's word.
    pub(crate) fn is_earned(&self) -> bool {
        self.drawn.free == 0.0 || self.account.is_known()
    }

    /// Spends `amount` of it, if it has so much.
    pub(crate) fn spend(&mut self, amount: f64) -> bool {
        let is_there = amount <= self.amount();
        if is_there {
            let earned = amount.min(self.drawn.earned);
            self.drawn = Drawn {
                earned: self.drawn.earned - earned,
                free: self.drawn.free - (amount - earned),
            };
        }
        is_there
    }

    /// Gives back what is left.
    pub(crate) fn refund(self) {
        let Deposit { account, resource, drawn, is_shared } = self;
        let mut buckets = account.buckets.lock();
        buckets[resource as usize].add(drawn.free);
        buckets[resource as usize].earned += drawn.earned;
        if is_shared {
            account.shared.all.lock()[resource as usize].add(drawn.free);
        }
        drop(buckets);
        account.refunded.notify_waiters();
    }
}
