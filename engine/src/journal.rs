//! What it takes to undo the entries that are not final yet. A lone mint keeps none of it.

use std::collections::{BTreeMap, VecDeque};

use coopmint_protocol::LogIndex;

use crate::coins::{Coin, Key};
use crate::order::Order;

/// A coin, and the entry that spent it.
pub(crate) type Spent = (LogIndex, Key, Coin);

#[derive(Default)]
pub(crate) struct Journal {
    /// No entry before this one will be undone. `None` means that none at all will.
    floor: Option<LogIndex>,
    /// In runs, which cores add in no strict order.
    spent: VecDeque<Vec<Spent>>,
    /// The sequencer's state here and there, and after every change to the agents' state.
    marks: BTreeMap<LogIndex, Order>,
}

impl Journal {
    /// A journal that starts at `order`, and keeps what follows `floor`.
    pub(crate) fn new(floor: LogIndex, order: &Order) -> Journal {
        let mut journal = Journal { floor: Some(floor), ..Journal::default() };
        journal.mark(order.clone());
        journal
    }

    pub(crate) fn mark(&mut self, order: Order) {
        if let Some(floor) = self.floor {
            self.marks.insert(order.next, order);
            self.raise(floor);
        }
    }

    /// Whether the spends of entries before `end` are wanted.
    pub(crate) fn wants(&self, end: LogIndex) -> bool {
        self.floor.is_some_and(|floor| end > floor)
    }

    /// `run` is in the order of its entries.
    pub(crate) fn spend(&mut self, run: Vec<Spent>) {
        if !run.is_empty() {
            self.spent.push_back(run);
        }
    }

    /// Forgets what only the undoing of entries before `floor` would need.
    pub(crate) fn raise(&mut self, floor: LogIndex) {
        self.floor = self.floor.max(Some(floor));
        while self.spent.front().is_some_and(|run| run.last().is_some_and(|last| last.0 < floor)) {
            self.spent.pop_front();
        }
        while self.marks.keys().nth(1).is_some_and(|&second| second <= floor) {
            self.marks.pop_first();
        }
    }

    /// The last mark at or before `size`, or else the oldest.
    pub(crate) fn mark_before(&self, size: LogIndex) -> Option<&Order> {
        let before = self.marks.range(..=size).next_back();
        before.or(self.marks.first_key_value()).map(|(_, order)| order)
    }

    /// Takes out all that concerns entries from `keep` on, and returns the coins that they spent.
    pub(crate) fn rewind(&mut self, keep: LogIndex) -> Vec<Spent> {
        self.marks.retain(|&size, _| size <= keep);
        let tail =
            |run: &mut Vec<Spent>| run.split_off(run.partition_point(|spent| spent.0 < keep));
        let spent = self.spent.iter_mut().flat_map(tail).collect();
        self.spent.retain(|run| !run.is_empty());
        spent
    }
}
