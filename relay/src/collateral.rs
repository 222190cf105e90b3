//! What a node sets aside for the submissions that it forwards, until their answers come.
//!
//! A link keeps its order, and the mint logs unpaid entries only so fast. Whatever junk is on its
//! way thus delays every payment behind it. So a submission goes on only if one of these holds:
//!
//! - its sender's fees have earned it an entry, as they have earned the link one at the mint;
//! - it has a slot in a small window, which all that is unproven shares;
//! - this node has checked it in full, and has no rival of it on the way.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::OutPoint;
use coopmint_engine::{Ledger, is_paid, unpaid_entries};
use coopmint_protocol::{Event, LogIndex};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::budget::{Account, Deposit, Resource};
use crate::queue::{SLICE, UNEARNED_SLICE};
use crate::submissions::Submissions;

/// The entries that the activity log's records of one batch count as, if none of it is paid for.
pub(crate) const BATCH_ENTRIES: f64 = 8.0;
/// The same for one txid in such a record.
pub(crate) const TXID_ENTRIES: f64 = 1.0 / 6.0;
/// The unproven submissions that may be on their way at once, and the most of one turn.
const WINDOW: usize = 48;
const MAX_TURN: usize = WINDOW / 4;

/// What is on its way that no fee has covered yet.
pub(crate) struct Unproven {
    window: Arc<Semaphore>,
    /// The coins of the payments that this node has checked.
    claimed: Arc<Mutex<HashSet<OutPoint>>>,
}

/// Coins that no other checked payment may spend, until this is dropped.
struct Claim(Arc<Mutex<HashSet<OutPoint>>>, Vec<OutPoint>);

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = self.0.lock();
        self.1.iter().for_each(|coin| _ = claimed.remove(coin));
    }
}

/// Why submissions may go on.
enum Cover {
    Earned(Deposit),
    Window(Deposit, #[expect(dead_code, reason = "it is held")] OwnedSemaphorePermit),
    Checked(#[expect(dead_code, reason = "it is held")] Claim),
}

/// What was set aside for the first submissions of a batch.
pub(crate) struct Collateral {
    cover: Cover,
    checks: Deposit,
    /// The work of each.
    work: Vec<Duration>,
    /// An answer before this entry is of a payment that was accepted earlier.
    pub(crate) sent_at: LogIndex,
}

/// What a forwarded submission has turned out to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Settlement {
    Paid,
    Repeated,
    /// It has taken this work, and these entries.
    Unpaid(Duration, u64),
}

impl Settlement {
    /// What has become of `bytes`, which `event` answers, unless it is a repeat.
    pub(crate) fn of(ledger: &Ledger, event: Event, bytes: &[u8]) -> Settlement {
        match event {
            _ if is_paid(ledger.chain(), event) => Settlement::Paid,
            // A coin that was unknown when it left may have had a costly script.
            Event::Rejected { .. } => {
                Settlement::Unpaid(ledger.work_estimates().each([bytes]).sum(), 1)
            }
            _ => Settlement::Unpaid(Duration::ZERO, unpaid_entries(bytes.len())),
        }
    }
}

impl Collateral {
    /// The number of submissions that it is for.
    pub(crate) fn len(&self) -> usize {
        self.work.len()
    }

    /// Charges for what `settlements` have not paid for. `owes_batch` adds the records of their batch.
    pub(crate) fn settle(mut self, settlements: &[Settlement], owes_batch: bool) {
        let (mut paid, mut paid_work, mut unpaid_work) = (0, Duration::ZERO, Duration::ZERO);
        let (mut logged, mut entries) = (0, if owes_batch { BATCH_ENTRIES } else { 0.0 });
        for (work, settlement) in std::mem::take(&mut self.work).into_iter().zip(settlements) {
            match *settlement {
                Settlement::Paid => (paid, paid_work) = (paid + 1, paid_work + work),
                Settlement::Repeated => unpaid_work += work,
                Settlement::Unpaid(done, count) => {
                    (logged, entries) = (logged + 1, entries + count as f64);
                    unpaid_work += work.max(done);
                }
            }
        }
        // Each txid is in two records: as it was taken, and as it was forwarded.
        entries += 2.0 * TXID_ENTRIES * (settlements.len() as u64 - paid) as f64;
        if let Cover::Earned(deposit) | Cover::Window(deposit, _) = &mut self.cover {
            let covered = entries.min(deposit.amount());
            deposit.spend(covered);
            entries -= covered;
        }
        let account = self.checks.account.clone();
        self.refund();
        account.owe(Resource::Entries, entries);
        account.charge(Resource::Checks, unpaid_work);
        account.note_rejections(logged);
        account.earn(paid, paid_work);
    }

    /// Gives back all that is left.
    pub(crate) fn refund(self) {
        self.checks.refund();
        if let Cover::Earned(entries) | Cover::Window(entries, _) = self.cover {
            entries.refund();
        }
    }
}

impl Unproven {
    pub(crate) fn new() -> Unproven {
        Unproven { window: Arc::new(Semaphore::new(WINDOW)), claimed: Arc::default() }
    }

    /// Covers the front of `batch`, waiting if need be. A known node has done so itself.
    pub(crate) async fn collateral(
        &self,
        ledger: &Ledger,
        account: &Arc<Account>,
        batch: &Submissions,
    ) -> Option<Collateral> {
        if account.is_known() {
            return None;
        }
        let (cover, count) = self.find_cover(ledger, account, batch).await;
        account.pace(Resource::Checks).await;
        let (mut work, mut total) = (Vec::with_capacity(count), Duration::ZERO);
        for each in ledger.work_estimates().each(batch.iter().take(count)) {
            work.push(each);
            total += each;
            if total >= SLICE {
                break;
            }
        }
        let checks = account.owe(Resource::Checks, total.as_secs_f64());
        Some(Collateral { cover, checks, work, sent_at: ledger.marks().held })
    }

    async fn find_cover(
        &self,
        ledger: &Ledger,
        account: &Arc<Account>,
        batch: &Submissions,
    ) -> (Cover, usize) {
        if let Some(entries) = account.take_earned_entries(batch.len()) {
            let count = entries.amount() as usize;
            return (Cover::Earned(entries), count);
        }
        let count = batch.len().min(account.entries_per_turn() as usize).min(MAX_TURN);
        let window = &self.window;
        if let Ok(slots) = window.clone().try_acquire_many_owned(count as u32)
            && let Some(entries) = account.try_take(Resource::Entries, count as f64)
        {
            return (Cover::Window(entries, slots), count);
        }
        if let Some((claim, count)) = self.vet(ledger, account, batch).await {
            return (Cover::Checked(claim), count);
        }
        let _turn = account.line.lock().await;
        let entries = account.take(Resource::Entries, count as f64).await;
        let slots = window.clone().acquire_many_owned(count as u32).await;
        (Cover::Window(entries, slots.expect("it is never closed")), count)
    }

    /// Checks the front of `batch` for a moment, and claims the coins of what passes.
    async fn vet(
        &self,
        ledger: &Ledger,
        account: &Arc<Account>,
        batch: &Submissions,
    ) -> Option<(Claim, usize)> {
        tokio::task::yield_now().await;
        account.pace(Resource::Checks).await;
        if account.is_in_debt(Resource::Entries) {
            return None;
        }
        let (start, claimed) = (std::time::Instant::now(), &self.claimed);
        let (mut claim, mut count) = (Claim(claimed.clone(), Vec::new()), 0);
        for coins in ledger.forecast().vet(batch.iter(), UNEARNED_SLICE) {
            let mut claimed = claimed.lock();
            if coins.iter().any(|coin| claimed.contains(coin)) {
                break;
            }
            claimed.extend(&coins);
            claim.1.extend(coins);
            count += 1;
            if start.elapsed() > UNEARNED_SLICE {
                break;
            }
        }
        if count == 0 {
            account.charge(Resource::Checks, start.elapsed().min(SLICE));
        }
        (count > 0).then_some((claim, count))
    }
}
