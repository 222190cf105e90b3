//! A stand-in for the ledger: entries chained by a hash, and the few rules that finality rests on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use coopmint_finality::Decisions;
use coopmint_finality::message::Payment;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Timestamp};

use crate::keys;

/// What can be submitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Spend {
    /// One of the rival spends of a coin.
    Coin(u32, u8),
    /// Spends what the spend of the coin before this one has made.
    Child(u32),
    /// It is valid, but pays no fee, so no mint owes it a place.
    Free(u32),
    /// Calls for the plan's roster of this number.
    Roster(u32),
    /// It is never valid.
    Junk,
}

impl Spend {
    pub(crate) fn encode(self) -> Payment {
        let (kind, number, rival) = match self {
            Spend::Coin(coin, rival) => (0, coin, rival),
            Spend::Roster(number) => (1, number, 0),
            Spend::Junk => (2, 0, 0),
            Spend::Child(coin) => (3, coin, 0),
            Spend::Free(coin) => (4, coin, 0),
        };
        Payment([&[kind, rival][..], &number.to_le_bytes()].concat())
    }

    pub(crate) fn decode(payment: &Payment) -> Spend {
        let [kind, rival, a, b, c, d] = payment.0[..] else { return Spend::Junk };
        match (kind, u32::from_le_bytes([a, b, c, d])) {
            (0, coin) => Spend::Coin(coin, rival),
            (1, number) => Spend::Roster(number),
            (3, coin) => Spend::Child(coin),
            (4, coin) => Spend::Free(coin),
            _ => Spend::Junk,
        }
    }

    /// What only one entry may use.
    fn claim(self) -> Option<(bool, u32)> {
        match self {
            Spend::Coin(coin, _) | Spend::Child(coin) | Spend::Free(coin) => Some((false, coin)),
            Spend::Roster(number) => Some((true, number)),
            Spend::Junk => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Event {
    EpochStart(Arc<Certificate>),
    Accepted(Spend),
    Rejected(Spend),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) event: Event,
    pub(crate) epoch: Epoch,
    pub(crate) mint: NodeKey,
    pub(crate) time: Timestamp,
    /// The hash of the ledger before it, and with it.
    pub(crate) parent: u64,
    pub(crate) root: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Ledger {
    pub(crate) entries: Vec<Entry>,
    /// The entry that has used each claim.
    claims: BTreeMap<(bool, u32), usize>,
}

impl Ledger {
    pub(crate) fn size(&self) -> u64 {
        self.entries.len() as u64
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.entries.last().map_or(Epoch(0), |last| last.epoch)
    }

    /// The hash of the first `size` entries.
    pub(crate) fn root_at(&self, size: u64) -> Option<u64> {
        size.checked_sub(1).map_or(Some(0), |last| Some(self.entries.get(last as usize)?.root))
    }

    pub(crate) fn checkpoint_at(&self, size: u64) -> Option<Checkpoint> {
        let last = self.entries.get(size.checked_sub(1)? as usize)?;
        Some(keys::checkpoint(last.mint, last.epoch, size, last.root))
    }

    pub(crate) fn holds(&self, checkpoint: &Checkpoint) -> bool {
        self.root_at(checkpoint.size.0) == Some(keys::root(checkpoint))
    }

    /// Whether the signer of `checkpoint` has signed another history here, in the same epoch.
    pub(crate) fn contradicts(&self, checkpoint: &Checkpoint) -> bool {
        let last = checkpoint.size.0.checked_sub(1).and_then(|it| self.entries.get(it as usize));
        last.is_some_and(|ours| {
            ours.root != keys::root(checkpoint)
                && (ours.mint, ours.epoch) == (checkpoint.signer, checkpoint.epoch)
                && keys::is_signed(checkpoint)
        })
    }

    pub(crate) fn would_accept(&self, spend: Spend) -> bool {
        self.would_accept_after(spend, &BTreeSet::new())
    }

    fn would_accept_after(&self, spend: Spend, taken: &BTreeSet<(bool, u32)>) -> bool {
        let is_taken = |claim| self.claims.contains_key(&claim) || taken.contains(&claim);
        let is_orphan = matches!(spend, Spend::Child(coin) if !is_taken((false, coin - 1)));
        spend.claim().is_some_and(|claim| !is_taken(claim)) && !is_orphan
    }

    /// Those of `payments` that a mint owes a place, in this order.
    pub(crate) fn owed(&self, payments: Vec<Payment>) -> impl Iterator<Item = Payment> {
        let mut taken = BTreeSet::new();
        payments.into_iter().filter(move |payment| {
            let spend = Spend::decode(payment);
            let is_owed =
                !matches!(spend, Spend::Free(_)) && self.would_accept_after(spend, &taken);
            taken.extend(spend.claim().filter(|_| is_owed));
            is_owed
        })
    }

    /// Whether the first `size` entries have accepted `spend`, or a rival.
    pub(crate) fn is_settled(&self, spend: Spend, size: LogIndex) -> bool {
        let index = spend.claim().and_then(|claim| self.claims.get(&claim));
        index.is_some_and(|&index| (index as u64) < size.0)
    }

    /// The entry that has accepted `spend`.
    pub(crate) fn find(&self, spend: Spend) -> Option<usize> {
        let index = *self.claims.get(&spend.claim()?)?;
        matches!(self.entries[index].event, Event::Accepted(it) if it == spend).then_some(index)
    }

    /// The number of the roster that the first `size` entries call for.
    pub(crate) fn called_roster(&self, size: LogIndex) -> u32 {
        let calls = self.claims.range((true, 0)..).filter(|call| (*call.1 as u64) < size.0);
        calls.max_by_key(|call| call.1).map_or(0, |call| call.0.1)
    }

    /// Adds an entry of the present term, or of the one that it starts.
    pub(crate) fn write(&mut self, event: Event, now: Timestamp) -> usize {
        let last = self.entries.last();
        let (epoch, mint, content) = match (&event, last) {
            (Event::EpochStart(it), _) => (it.decision.term.epoch, it.decision.term.mint, None),
            (Event::Accepted(it), Some(last)) => (last.epoch, last.mint, Some((true, *it))),
            (Event::Rejected(it), Some(last)) => (last.epoch, last.mint, Some((false, *it))),
            _ => unreachable!("a term begins with its start"),
        };
        let (parent, time) = last.map_or((0, now), |last| (last.root, last.time.max(now)));
        let root = keys::digest((parent, epoch, time, content));
        self.push(Entry { event, epoch, mint, time, parent, root });
        self.entries.len() - 1
    }

    /// Whether replay takes `entry` next.
    pub(crate) fn is_valid(&self, entry: &Entry, decisions: &Decisions) -> bool {
        match &entry.event {
            Event::EpochStart(opening) => {
                let decided = opening.decision.checkpoint;
                opening.decision.size().0 == self.size()
                    && decided.is_none_or(|decided| self.holds(&decided))
                    && decisions.lineage.trust.check_certificate(opening).is_ok()
            }
            Event::Accepted(spend) => self.would_accept(*spend),
            Event::Rejected(_) => true,
        }
    }

    pub(crate) fn push(&mut self, entry: Entry) {
        if let Event::Accepted(spend) = entry.event {
            self.claims.extend(spend.claim().map(|claim| (claim, self.entries.len())));
        }
        self.entries.push(entry);
    }

    /// Sets the tail aside, and returns what it had accepted.
    pub(crate) fn cut(&mut self, keep: LogIndex) -> Vec<Spend> {
        self.claims.retain(|_, index| (*index as u64) < keep.0);
        let accepted = |entry: Entry| match entry.event {
            Event::Accepted(spend) => Some(spend),
            _ => None,
        };
        self.entries.drain(keep.0 as usize..).filter_map(accepted).collect()
    }
}
