//! What one address may ask of a node without paying, and what all of them may together.
//!
//! Every connection, on every listener, works for the account of its address. An account is
//! charged before the work, and waits when it is empty. Fees refund what they pay for, and earn
//! as much again, so the budget does not slow a sender who pays.

mod account;
mod bucket;
mod connection;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::Limits;
pub(crate) use account::{Account, Deposit, MAX_EARNED_ENTRIES, MAX_EARNED_TIME, Resource};
use account::{SenderKind, SharedBudget};
pub(crate) use connection::{Connection, JobSize, SMALL_LEN};
pub use connection::{CountGuard, Hold, hold, make_room, pace, received};

/// Accounts are swept once there are this many, and then whenever their number has doubled.
const FIRST_SWEEP: usize = 1024;
/// Past this many, debts are forgotten too. The bounds on all addresses together still hold.
const MAX_REMEMBERED: usize = 32_768;

/// The accounts of one node.
pub(crate) struct Budgets {
    shared: Arc<SharedBudget>,
    /// The accounts by address, and their number at the next sweep.
    accounts: Mutex<(HashMap<IpAddr, Arc<Account>>, usize)>,
}

impl Budgets {
    pub(crate) fn new(limits: &Limits, cores: usize) -> Budgets {
        let accounts = Mutex::new((HashMap::new(), FIRST_SWEEP));
        Budgets { shared: Arc::new(SharedBudget::new(limits, cores)), accounts }
    }

    /// The account of the address `peer`.
    pub(crate) fn of(&self, peer: IpAddr) -> Arc<Account> {
        let (accounts, next_sweep) = &mut *self.accounts.lock();
        if accounts.len() >= *next_sweep {
            let is_crowded = accounts.len() > MAX_REMEMBERED;
            accounts.retain(|_, it| Arc::strong_count(it) > 1 || !(is_crowded || it.is_as_new()));
            *next_sweep = FIRST_SWEEP.max(2 * accounts.len());
        }
        let open = || Account::new(self.shared.clone(), SenderKind::Stranger);
        accounts.entry(holder(peer)).or_insert_with(open).clone()
    }

    /// The threads that strangers' jobs need.
    pub(crate) fn threads(&self) -> usize {
        self.shared.threads()
    }

    /// An account for a super peer or a known follower, which meters its own clients.
    pub(crate) fn of_known_node(&self) -> Arc<Account> {
        Account::new(self.shared.clone(), SenderKind::Known)
    }
}

/// Who answers for an address. One IPv6 host commonly has a whole /64 to choose from.
pub fn holder(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

#[cfg(test)]
pub(crate) mod tests;
