//! What a mint asks of a payment beyond the chain's rules: one price, which rises with the backlog.
//!
//! Replay knows nothing of this, so a release may change it. A payment that the rules allow is
//! refused only as `busy`, `free-quota` or `too-large`, which no super peer holds against a mint.

use std::time::Duration;

use coopmint_protocol::{Chain, Event, Height, Reason};

use crate::coins::{COIN_MEMORY_LEN, memory_len};
use crate::order::{Limits, Order, WEIGHT_PER_SIGOP};
use crate::rules::work::Work;
use crate::rules::{Cost, Locks, Spend};
use crate::treasury::spends_treasury;

/// The memory that a payment may add at no charge.
const FREE_MEMORY_LEN: u64 = 2 * COIN_MEMORY_LEN;
const WEIGHT_PER_MEMORY_BYTE: u64 = 2;
/// The least fee moves in steps of this part of a block, so that a quote holds for a while.
const STEPS_PER_BLOCK: f64 = 8.0;

/// What a payment takes, and what it offers for that.
#[derive(Clone, Copy)]
pub(crate) struct Price {
    cost: Cost,
    /// The weight that it pays for.
    weight: u64,
    /// The memory that its coins add, beyond [`FREE_MEMORY_LEN`].
    memory_len: u64,
    /// The chain's rules fix a dividend's fee, so no more can be asked of it.
    is_dividend: bool,
    pub(crate) work: Duration,
}

impl Price {
    /// Fails if no fee would do.
    pub(crate) fn of(spend: &Spend<'_>, work: Work) -> Result<Price, Reason> {
        if !work.is_within_limits() {
            return Err(Reason::TooLarge);
        }
        let outputs = spend.tx().outputs.iter().filter(|output| output.is_spendable());
        let made: u64 = outputs.map(|output| memory_len(output.script)).sum();
        let freed: u64 = spend.coins().iter().map(|coin| memory_len(&coin.script)).sum();
        let (cost, memory_len) = (spend.cost(), made.saturating_sub(freed + FREE_MEMORY_LEN));
        // A microsecond is a weight unit, which makes a signature the same 50 as a sigop.
        let room = room(cost.weight, cost.sigops).max(work.total().as_micros() as u64);
        let weight = room + WEIGHT_PER_MEMORY_BYTE * memory_len;
        let is_dividend = spends_treasury(spend);
        Ok(Price { cost, weight, memory_len, is_dividend, work: work.total() })
    }
}

/// The room that a transaction takes in a block, as weight.
fn room(weight: u32, sigops: u16) -> u64 {
    u64::from(weight).max(WEIGHT_PER_SIGOP * u64::from(sigops))
}

fn pays(fee_sat: u64, weight: u64, sat_per_kvb: u64) -> bool {
    u128::from(fee_sat) * 1000 >= u128::from(weight.div_ceil(4)) * u128::from(sat_per_kvb)
}

/// Whether an accepted transaction has paid for its room, as far as its entry shows.
pub fn is_paid(chain: &Chain, event: Event) -> bool {
    let rate = chain.rules().min_fee_sat_per_kvb.into();
    matches!(event, Event::Accepted { fee, weight, sigops, .. }
        if pays(fee.to_sat(), room(weight, sigops), rate))
}

/// How a payment gets in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FeeClass {
    Paid,
    Free,
}

/// What is asked at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) least_fee_sat_per_kvb: u64,
    /// What is left of the free quota. `None` once a later block has begun.
    free_room: Option<u64>,
}

/// One mint's policy, or what another node can tell of it.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) limits: Limits,
    /// The lowest block that takes transactions.
    pub(crate) open: Height,
    pub(crate) is_backbone: bool,
}

impl Policy {
    pub(crate) fn terms(&self, order: &Order) -> Terms {
        let least = self.limits.min_fee_sat_per_kvb;
        let last = order.drafts.back().filter(|draft| draft.height >= self.open);
        let Some(last) = last.filter(|last| last.height > self.open) else {
            let (height, load) = order.free_load;
            let used = last.map_or(0, |last| {
                last.free_weight.max(if height == last.height { load } else { 0 })
            });
            let free_room = Some(order.free_quota(&self.limits).saturating_sub(used));
            return Terms { least_fee_sat_per_kvb: least, free_room };
        };
        let backlog = f64::from(last.height.0 - self.open.0) + self.limits.fullness(last);
        Terms { least_fee_sat_per_kvb: congested_rate(least, backlog), free_room: None }
    }

    /// Whether `price` gets in on `terms`, whatever its scripts say.
    pub(crate) fn classify(&self, terms: Terms, price: &Price) -> Result<FeeClass, Reason> {
        let pays = |rate| pays(price.cost.fee.to_sat(), price.weight, rate);
        if !self.limits.fits(price.cost) {
            return Err(Reason::TooLarge);
        }
        if pays(terms.least_fee_sat_per_kvb) || (price.is_dividend && self.is_backbone) {
            return Ok(FeeClass::Paid);
        }
        match terms.free_room {
            None => Err(Reason::Busy),
            Some(room) if price.memory_len == 0 && price.weight <= room => Ok(FeeClass::Free),
            Some(_) => Err(Reason::FreeQuota),
        }
    }

    /// The block that a payment would go into, and how. It changes nothing.
    pub(crate) fn place(
        &self,
        order: &Order,
        price: &Price,
        locks: &Locks,
    ) -> Result<(Height, FeeClass), Reason> {
        let class = self.classify(self.terms(order), price)?;
        let height = order.choose(price.cost, self.open, &self.limits);
        if class == FeeClass::Free && height > self.open {
            return Err(Reason::Busy);
        }
        // A receipt is given now, so a backlog must not make a lock pass early. The rules would
        // let it, so a super peer would take the lock's own reason for censorship.
        locks.check(order.tip.plus(1), order.median_time).map_err(|reason| {
            let is_allowed = locks.check(height, order.median_time).is_ok();
            if self.is_backbone && is_allowed { Reason::Busy } else { reason }
        })?;
        Ok((height, class))
    }

    /// Takes the place that [`Policy::place`] gave, unless the chain's rules forbid it.
    pub(crate) fn accept(
        &self,
        order: &mut Order,
        (height, class): (Height, FeeClass),
        (spend, price, locks): (&Spend<'_>, &Price, &Locks),
    ) -> Result<(), Reason> {
        let room = (class == FeeClass::Free).then(|| self.terms(order).free_room).flatten();
        order.accept(height, spend, locks, &self.limits)?;
        if let Some(room) = room {
            order.free_load = (height, order.free_quota(&self.limits) - room + price.weight);
        }
        Ok(())
    }
}

/// The least fee rate with `backlog` blocks' worth unsealed: `least` times 2^(b(b - 1)).
///
/// That is 4 times at two blocks and a billion at six, so nobody can afford to fill them all.
fn congested_rate(least: u64, backlog: f64) -> u64 {
    let blocks = (backlog * STEPS_PER_BLOCK).floor() / STEPS_PER_BLOCK;
    match blocks * (blocks - 1.0) {
        ..=0.0 => least,
        doublings => (least.max(1) as f64 * doublings.exp2()).ceil() as u64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_fee_rises_as_the_manual_says() {
        let rates = [0.5, 1.0, 1.1, 2.0, 3.0, 4.0, 5.0, 6.0].map(|full| congested_rate(100, full));
        assert_eq!(rates.map(|rate| rate / 100), [1, 1, 1, 4, 64, 1 << 12, 1 << 20, 1 << 30]);
        assert_eq!([1.0, 3.0].map(|full| congested_rate(0, full)), [0, 64]);
    }
}
