//! How much may be on its way to the mint at once.
//!
//! A link keeps its order, and the mint logs unpaid entries only so fast. Any submission may turn
//! out unpaid, however sound it looked. So what is in flight never exceeds a small allowance plus
//! the link's *credit*: what its recent payments have earned at the mint, and its junk has not
//! spent. If all of it is junk, a payment behind it waits for the allowance alone.
//!
//! Anyone may use the open part of the allowance. The rest, and the credit, are for those who are
//! likely to pay, so that junk cannot keep a stream of payments from building its credit.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::budget::{Account, MAX_EARNED_ENTRIES, MAX_EARNED_TIME};

const OPEN_SLOTS: usize = 48;
/// The payers' part of the allowance.
const PAYERS_ALLOWANCE: Load = Load { entries: 128.0, seconds: 0.1 };
/// An address takes at most one of this many shares of a part at a turn.
const TURNS: usize = 4;
/// The most open slots of one turn.
pub(crate) const MAX_OPEN_TURN: usize = OPEN_SLOTS / TURNS;
/// The part of the credit that is relied on. Junk also costs the records of its batch.
const RELIED_ON: f64 = 0.5;
/// The upstream spends the link's earnings on things that are not seen here, such as heartbeats.
/// And with this, a link to an overloaded mint holds no more than it gets through in 1.5 s, so that
/// no super peer takes that mint for one that ignores it.
const CREDIT_HALF_LIFE: Duration = Duration::from_secs(2);

/// An amount of the two things that the mint may make a link wait for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) entries: f64,
    /// Of checks.
    pub(crate) seconds: f64,
}

pub(crate) struct Window {
    open: Arc<Semaphore>,
    payers: Mutex<Payers>,
    /// Addresses wait here in order, and the first of them waits for `freed`.
    line: tokio::sync::Mutex<()>,
    freed: Notify,
}

/// The payers' part: its credit, and what is in flight there.
struct Payers {
    credit: Load,
    credit_at: Instant,
    count: usize,
    work: Duration,
}

impl Payers {
    fn credit(&mut self) -> &mut Load {
        let now = Instant::now();
        let age = now - std::mem::replace(&mut self.credit_at, now);
        let kept = (-age.div_duration_f64(CREDIT_HALF_LIFE)).exp2();
        self.credit.entries *= kept;
        self.credit.seconds *= kept;
        &mut self.credit
    }

    /// Takes a turn of up to `most` slots, out of the first `share` of the room.
    fn take(&mut self, most: usize, share: f64) -> Option<usize> {
        let credit = *self.credit();
        let slots = PAYERS_ALLOWANCE.entries + RELIED_ON * credit.entries;
        let seconds = PAYERS_ALLOWANCE.seconds + RELIED_ON * credit.seconds;
        let free = ((share * slots) as usize).saturating_sub(self.count);
        if free == 0 || self.work.as_secs_f64() >= share * seconds {
            return None;
        }
        let count = most.min(free).min(slots as usize / TURNS);
        self.count += count;
        Some(count)
    }
}

impl Window {
    pub(crate) fn new() -> Arc<Window> {
        let (credit, count, work) = Default::default();
        Arc::new(Window {
            open: Arc::new(Semaphore::new(OPEN_SLOTS)),
            payers: Mutex::new(Payers { credit, credit_at: Instant::now(), count, work }),
            line: tokio::sync::Mutex::default(),
            freed: Notify::new(),
        })
    }

    /// A new link may lead to an upstream at which nothing has been earned.
    pub(crate) fn forget_credit(&self) {
        self.payers.lock().credit = Load::default();
    }

    /// Follows the link's account at the upstream, once some answers have come.
    pub(crate) fn settle(&self, earned: Load, spent: Load) {
        let mut payers = self.payers.lock();
        let Load { entries, seconds } = payers.credit();
        *entries = (MAX_EARNED_ENTRIES.min(*entries + earned.entries) - spent.entries).max(0.0);
        *seconds = (MAX_EARNED_TIME.min(*seconds + earned.seconds) - spent.seconds).max(0.0);
        self.freed.notify_one();
    }

    /// Takes `count` open slots, if they are free and nobody is waiting for them.
    pub(crate) fn try_open(&self, count: usize) -> Option<Reservation> {
        self.open.clone().try_acquire_many_owned(count as u32).ok().map(Reservation::Open)
    }

    pub(crate) async fn open(&self, count: usize) -> Reservation {
        let slots = self.open.clone().acquire_many_owned(count as u32).await;
        Reservation::Open(slots.expect("it is never closed"))
    }

    /// Takes at least one of the payers' slots and at most `most`, in turn by address.
    pub(crate) async fn for_payer(self: &Arc<Self>, account: &Account, most: usize) -> Reservation {
        let reserve = |share| {
            let count = self.payers.lock().take(most, share)?;
            Some(Reservation::Payers { window: self.clone(), count, work: Duration::ZERO })
        };
        // While half the room is free, nobody is kept waiting by one who skips the line.
        if let Some(reservation) = reserve(0.5) {
            return reservation;
        }
        let _own_turn = account.payers_line.lock().await;
        let _turn = self.line.lock().await;
        loop {
            match reserve(1.0) {
                Some(reservation) => return reservation,
                None => self.freed.notified().await,
            }
        }
    }
}

/// Slots in the window, until this is dropped.
pub(crate) enum Reservation {
    Open(OwnedSemaphorePermit),
    Payers { window: Arc<Window>, count: usize, work: Duration },
}

impl Reservation {
    pub(crate) fn len(&self) -> usize {
        match self {
            Reservation::Open(slots) => slots.num_permits(),
            Reservation::Payers { count, .. } => *count,
        }
    }

    /// Keeps only `new_count` of the slots, for submissions that take `new_work` in all.
    pub(crate) fn fit(&mut self, new_count: usize, new_work: Duration) {
        match self {
            Reservation::Open(slots) => drop(slots.split(slots.num_permits() - new_count)),
            Reservation::Payers { window, count, work } => {
                let mut payers = window.payers.lock();
                payers.count -= std::mem::replace(count, new_count) - new_count;
                payers.work = payers.work + new_work - std::mem::replace(work, new_work);
                window.freed.notify_one();
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.fit(0, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::task::unconstrained;

    use super::*;
    use crate::budget::tests::{address, budgets};

    /// How many submissions of `work` each can be in flight in the payers' part.
    fn room(window: &Arc<Window>, work: Duration) -> usize {
        let account = budgets(1, 1).of(address(1));
        let next = || {
            let mut slot = unconstrained(window.for_payer(&account, 1)).now_or_never()?;
            slot.fit(1, work);
            Some(slot)
        };
        std::iter::from_fn(next).collect::<Vec<_>>().len()
    }

    #[tokio::test(start_paused = true)]
    async fn credit_comes_of_fees_and_goes_by_junk_by_age_and_with_the_link() {
        let (window, none) = (Window::new(), Load::default());
        let entries = |entries| Load { entries, seconds: 0.0 };
        assert_eq!(room(&window, Duration::ZERO), 128);
        window.settle(entries(1000.0), none);
        assert_eq!(room(&window, Duration::ZERO), 628);
        window.settle(none, entries(600.0));
        assert_eq!(room(&window, Duration::ZERO), 328);
        tokio::time::advance(CREDIT_HALF_LIFE).await;
        assert_eq!(room(&window, Duration::ZERO), 228);
        window.forget_credit();
        assert_eq!(room(&window, Duration::ZERO), 128);
    }

    #[tokio::test(start_paused = true)]
    async fn cheap_payments_earn_no_room_for_costly_junk() {
        let window = Window::new();
        window.settle(Load { entries: 10_000.0, seconds: 0.11 }, Load::default());
        assert_eq!(room(&window, Duration::from_millis(10)), 16);
    }
}
