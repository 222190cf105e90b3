//! A fixed number of slots, of which no holder can keep more than its share from the others.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Who gives way when all slots are taken. It is always one of the holder with the most.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    /// Its newest, if that makes the shares more even. Otherwise the newcomer is refused.
    EvenOut,
    /// Its oldest. The newcomer always gets in.
    DropOldest,
}

/// Slots, each held by a `K`.
pub struct Slots<K> {
    limit: usize,
    when_full: WhenFull,
    table: Arc<Mutex<Table<K>>>,
}

struct Table<K> {
    /// By holder, and then by arrival.
    taken: BTreeMap<(K, u64), Arc<Notify>>,
    /// Each holder's number of slots, and its first arrival among them.
    counts: BTreeMap<K, (usize, Reverse<u64>)>,
    /// Of holders with as many, the last is the one that has been there longest.
    by_count: BTreeSet<(usize, Reverse<u64>, K)>,
    arrivals: u64,
}

/// One slot. Dropping it frees the slot.
pub struct Slot {
    lost: Arc<Notify>,
    free: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Slot {
    /// Waits until the slot has gone to another, after which its connection must close at once.
    pub async fn lost(&self) {
        self.lost.notified().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.free.take().into_iter().for_each(|free| free());
    }
}

impl<K: Ord + Copy + Send + Sync + 'static> Slots<K> {
    /// `limit` free slots.
    pub fn new(limit: usize, when_full: WhenFull) -> Slots<K> {
        let (taken, counts, by_count) = Default::default();
        let table = Arc::new(Mutex::new(Table { taken, counts, by_count, arrivals: 0 }));
        Slots { limit, when_full, table }
    }

    /// How many are taken.
    pub fn taken(&self) -> usize {
        self.table.lock().taken.len()
    }

    /// A slot for `holder`, which may be one that another loses.
    pub fn take(&self, holder: K) -> Option<Slot> {
        let mut table = self.table.lock();
        if table.taken.len() >= self.limit {
            let &(most, _, largest) = table.by_count.last()?;
            let mut its = table.taken.range((largest, 0)..=(largest, u64::MAX)).map(|(id, _)| *id);
            let loser = match self.when_full {
                WhenFull::EvenOut => its.next_back().filter(|_| most >= table.count(holder) + 2),
                WhenFull::DropOldest => its.next(),
            };
            table.remove(loser?)?.notify_one();
        }
        table.arrivals += 1;
        let (id, lost, shared) =
            ((holder, table.arrivals), Arc::<Notify>::default(), self.table.clone());
        table.taken.insert(id, lost.clone());
        table.recount(holder, 1);
        Some(Slot { lost, free: Some(Box::new(move || drop(shared.lock().remove(id)))) })
    }
}

impl<K: Ord + Copy> Table<K> {
    fn count(&self, holder: K) -> usize {
        self.counts.get(&holder).map_or(0, |(count, _)| *count)
    }

    fn remove(&mut self, id: (K, u64)) -> Option<Arc<Notify>> {
        self.taken.remove(&id).inspect(|_| self.recount(id.0, -1))
    }

    fn recount(&mut self, holder: K, change: isize) {
        let (before, first) = self.counts.remove(&holder).unwrap_or_default();
        self.by_count.remove(&(before, first, holder));
        if let Some((&(_, first), _)) = self.taken.range((holder, 0)..=(holder, u64::MAX)).next() {
            let count = before.saturating_add_signed(change);
            self.counts.insert(holder, (count, Reverse(first)));
            self.by_count.insert((count, Reverse(first), holder));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn lost(slots: &[Slot]) -> Vec<bool> {
        slots.iter().map(|slot| slot.lost().now_or_never().is_some()).collect()
    }

    #[test]
    fn one_holder_may_have_all_slots_until_another_comes_for_its_half() {
        let slots = Slots::new(5, WhenFull::EvenOut);
        let [first, second] =
            ['a', 'b'].map(|holder| Vec::from_iter(std::iter::from_fn(|| slots.take(holder))));
        assert_eq!(lost(&first), [false, false, false, true, true]);
        assert_eq!(lost(&second), [false; 2]);
        assert!(slots.take('a').is_none());
        drop((first, second));
        assert!(slots.table.lock().by_count.is_empty());
    }

    #[test]
    fn of_holders_with_as_many_the_oldest_gives_way() {
        let slots = Slots::new(3, WhenFull::DropOldest);
        let taken = ['a', 'b', 'z', 'c', 'd'].map(|holder| slots.take(holder).unwrap());
        assert_eq!(lost(&taken), [true, true, false, false, false]);
    }

    #[test]
    fn a_flood_pushes_out_only_its_own_oldest() {
        let slots = Slots::new(3, WhenFull::DropOldest);
        let taken = ['a', 'b', 'b', 'b', 'b'].map(|holder| slots.take(holder).unwrap());
        assert_eq!(lost(&taken), [false, true, true, false, false]);
    }
}
