//! What a node sets aside for the submissions that it forwards, until their answers come.
//!
//! Each takes a slot in the link's [window](crate::window), and its sender's deposit for what it
//! will cost if it pays no fee. The payers' slots are for a sender whose fees have earned that
//! deposit, and for a payment that this node has checked in full. All else takes the open ones.
//!
//! Nobody holds a slot while waiting for a budget.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Ledger, is_paid, unpaid_entries};
use coopmint_protocol::{Event, LogIndex};

use crate::budget::{Account, Connection, Deposit, Resource};
use crate::queue::{SLICE, UNEARNED_SLICE};
use crate::submissions::Submissions;
use crate::window::{Load, MAX_OPEN_TURN, Reservation, Window};

/// The entries that the activity log's records of one batch count as, if none of it is paid for.
pub(crate) const BATCH_ENTRIES: f64 = 8.0;
/// The same for one txid in such a record.
pub(crate) const TXID_ENTRIES: f64 = 1.0 / 6.0;
/// What a rejection costs its sender. Its txid is in two records: as taken, and as forwarded.
const REJECTION_ENTRIES: f64 = 1.0 + 2.0 * TXID_ENTRIES;
/// How far checked payments may overdraw their address's entries, so that a spent one can pay.
const OVERDRAFT_ENTRIES: f64 = 64.0;

/// Leave for some submissions to go on.
struct Cover {
    slots: Reservation,
    entries: Deposit,
}

/// What was set aside for the first submissions of a batch.
pub(crate) struct Collateral {
    window: Arc<Window>,
    /// With the deposit for checks. A known node has covered its submissions itself.
    cover: Option<(Cover, Deposit)>,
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
    /// The fate of `bytes`, which `event` answers, unless it is a repeat.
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
    /// Covers the front of `batch`, waiting if need be.
    pub(crate) async fn take(
        ledger: &Ledger,
        window: &Arc<Window>,
        sender: &Connection,
        batch: &Submissions,
    ) -> Collateral {
        let (account, window) = (&sender.account, window.clone());
        if account.is_known() {
            let (work, sent_at) = (vec![Duration::ZERO; batch.len()], ledger.marks().held);
            return Collateral { window, cover: None, work, sent_at };
        }
        let mut cover = loop {
            account.pace(Resource::Checks).await;
            // The address's other connections may have run it into debt during the wait.
            match sender.excused(find_cover(ledger, &window, account, batch)).await {
                Some(cover) if !account.must_wait(Resource::Checks) => break cover,
                Some(cover) => cover.entries.refund(),
                None => {}
            }
        };
        let (mut work, mut total) = (Vec::with_capacity(cover.slots.len()), Duration::ZERO);
        for each in ledger.work_estimates().each(batch.iter().take(cover.slots.len())) {
            work.push(each);
            total += each;
            if total >= SLICE {
                break;
            }
        }
        cover.slots.fit(work.len(), total);
        let checks = account.owe(Resource::Checks, total.as_secs_f64());
        Collateral { window, cover: Some((cover, checks)), work, sent_at: ledger.marks().held }
    }

    /// The number of submissions that it is for.
    pub(crate) fn len(&self) -> usize {
        self.work.len()
    }

    /// Charges for what `settlements` have not paid for. `owes_batch` adds the records of their batch.
    pub(crate) fn settle(self, settlements: &[Settlement], owes_batch: bool) {
        let (mut paid, mut paid_work, mut unpaid_work) = (0, Duration::ZERO, Duration::ZERO);
        let (mut logged, mut entries) = (0, if owes_batch { BATCH_ENTRIES } else { 0.0 });
        for (work, settlement) in self.work.into_iter().zip(settlements) {
            match *settlement {
                Settlement::Paid => (paid, paid_work) = (paid + 1, paid_work + work),
                Settlement::Repeated => unpaid_work += work,
                Settlement::Unpaid(done, count) => {
                    (logged, entries) = (logged + 1, entries + count as f64);
                    unpaid_work += work.max(done);
                }
            }
        }
        let txid_entries = TXID_ENTRIES * (settlements.len() as u64 - paid) as f64;
        self.window.settle(
            Load { entries: paid as f64, seconds: paid_work.as_secs_f64() },
            Load { entries: entries + txid_entries, seconds: unpaid_work.as_secs_f64() },
        );
        let Some((mut cover, checks)) = self.cover else { return };
        entries += 2.0 * txid_entries;
        let (account, covered) = (checks.account.clone(), entries.min(cover.entries.amount()));
        cover.entries.spend(covered);
        [cover.entries, checks].into_iter().for_each(Deposit::refund);
        account.owe(Resource::Entries, entries - covered);
        account.charge(Resource::Checks, unpaid_work);
        account.note_rejections(logged);
        account.earn(paid, paid_work);
    }

    /// Gives it all back.
    pub(crate) fn refund(self) {
        if let Some((cover, checks)) = self.cover {
            [cover.entries, checks].into_iter().for_each(Deposit::refund);
        }
    }
}

/// Waits for slots and entries. `None` means that the account must wait for checks first.
async fn find_cover(
    ledger: &Ledger,
    window: &Arc<Window>,
    account: &Arc<Account>,
    batch: &Submissions,
) -> Option<Cover> {
    let turn = batch.len().min(account.entries_per_turn() as usize).min(MAX_OPEN_TURN);
    if account.earned_entries() < REJECTION_ENTRIES {
        if let Some(slots) = window.try_open(turn)
            && let Some(entries) = account.try_take(Resource::Entries, turn as f64)
        {
            return Some(Cover { slots, entries });
        }
        // Checks are coming, so the thread's other tasks go first.
        tokio::task::yield_now().await;
    }
    let mut slots = window.for_payer(account, batch.len()).await;
    if account.must_wait(Resource::Checks) {
        return None;
    }
    let earned = account.take_earned_entries(slots.len(), REJECTION_ENTRIES);
    if let Some((entries, count)) = earned.or_else(|| vet(ledger, account, batch, slots.len())) {
        slots.fit(count, Duration::ZERO);
        return Some(Cover { slots, entries });
    }
    drop(slots);
    let _turn = account.open_line.lock().await;
    let entries = account.take(Resource::Entries, turn as f64).await;
    Some(Cover { slots: window.open(turn).await, entries })
}

/// Checks up to `most` at the front of `batch` for a moment. Takes a deposit for those that
/// pass, since a rival may yet beat them, and returns it with their number.
fn vet(
    ledger: &Ledger,
    account: &Arc<Account>,
    batch: &Submissions,
    most: usize,
) -> Option<(Deposit, usize)> {
    let affordable = (account.free_entries() + OVERDRAFT_ENTRIES) / REJECTION_ENTRIES;
    let payments = batch.iter().take(most.min(affordable as usize));
    let start = Instant::now();
    let in_time = payments.enumerate().map_while(|(at, payment)| {
        (at == 0 || start.elapsed() < UNEARNED_SLICE).then_some(payment)
    });
    let count = ledger.forecast().vet(in_time, UNEARNED_SLICE);
    if count == 0 {
        account.charge(Resource::Checks, start.elapsed().min(SLICE));
        return None;
    }
    Some((account.overdraw_entries(count as f64 * REJECTION_ENTRIES), count))
}
