//! A peer's transactions on their way to the mint.
//!
//! The protocol promises no order, so one that is rejected for want of a parent is
//! kept, within a bound, and submitted again once this peer has brought the parent.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bitcoin::consensus::deserialize;
use bitcoin::{Transaction, Txid};
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, LogIndex, Reason};
use coopmint_relay::budget::{self, Hold};
use coopmint_relay::{Node, Submissions, verdicts};

const MAX_ORPHANS: usize = 100;
const MAX_ORPHANS_LEN: usize = 500_000;
/// An orphan with more missing parents learns of the rest when it is next rejected.
const MAX_AWAITED: usize = 32;

pub(super) struct Intake<'a> {
    node: &'a Arc<Node>,
    batch: Submissions,
    /// Oldest first.
    orphans: VecDeque<Orphan>,
    orphans_hold: Option<Hold>,
}

struct Orphan {
    bytes: Vec<u8>,
    /// The parents that the ledger lacked when it was rejected.
    awaited: Vec<Txid>,
}

/// What became of a batch.
#[derive(Default)]
struct Outcome {
    accepted: HashSet<Txid>,
    orphans: Vec<Orphan>,
}

impl<'a> Intake<'a> {
    pub(super) fn new(node: &'a Arc<Node>) -> Intake<'a> {
        Intake {
            node,
            batch: Submissions::default(),
            orphans: VecDeque::new(),
            orphans_hold: budget::hold(0),
        }
    }

    pub(super) fn push(&mut self, transaction: &[u8]) {
        self.batch.push(transaction);
    }

    pub(super) fn is_full(&self) -> bool {
        self.batch.is_full()
    }

    /// Submits the batch, then the orphans that it frees. Returns the parents to ask for.
    pub(super) async fn submit(&mut self) -> Result<HashSet<Txid>, Error> {
        let mut wanted = HashSet::new();
        while !self.batch.is_empty() {
            let batch = std::mem::take(&mut self.batch);
            let answers = self.node.submit(Submissions::pack(batch.iter())).await?;
            let read = move |node: &Node| Outcome::read(node.ledger(), &batch, &answers);
            let Outcome { accepted, orphans } = self.node.charged(read).await?;
            wanted.extend(orphans.iter().flat_map(|orphan| &orphan.awaited));
            self.orphans.extend(orphans);
            self.release(&accepted);
            self.evict();
            let awaited: HashSet<_> = self.orphans.iter().flat_map(|it| &it.awaited).collect();
            wanted.retain(|parent| awaited.contains(parent));
        }
        Ok(wanted)
    }

    fn release(&mut self, accepted: &HashSet<Txid>) {
        self.orphans.retain(|orphan| {
            let is_free = orphan.awaited.iter().any(|parent| accepted.contains(parent));
            if is_free {
                self.batch.push(&orphan.bytes);
            }
            !is_free
        });
    }

    fn evict(&mut self) {
        let mut len: usize = self.orphans.iter().map(|orphan| orphan.bytes.len()).sum();
        while self.orphans.len() > MAX_ORPHANS || len > MAX_ORPHANS_LEN {
            len -= self.orphans.pop_front().map_or(len, |oldest| oldest.bytes.len());
        }
        self.orphans_hold.iter_mut().for_each(|hold| hold.resize(len));
    }
}

impl Outcome {
    fn read(ledger: &Ledger, batch: &Submissions, answers: &[LogIndex]) -> Result<Outcome, Error> {
        let mut outcome = Outcome::default();
        for ((bytes, &index), event) in batch.iter().zip(answers).zip(verdicts(ledger, answers)?) {
            match event {
                Event::Accepted { txid, .. } => _ = outcome.accepted.insert(txid),
                Event::Rejected { reason: Reason::MissingOrSpent, .. } => {
                    outcome.orphans.extend(Orphan::new(ledger, bytes, index));
                }
                _ => {}
            }
        }
        Ok(outcome)
    }
}

impl Orphan {
    /// `None` if all its parents came before its `rejection`: then it spends a coin twice.
    fn new(ledger: &Ledger, bytes: &[u8], rejection: LogIndex) -> Option<Orphan> {
        let transaction: Transaction = deserialize(bytes).ok()?;
        let parents: HashSet<_> =
            transaction.input.iter().map(|it| it.previous_output.txid).collect();
        let came_before = |parent| matches!(ledger.find(parent), Ok(Some(at)) if at < rejection);
        let missing = parents.into_iter().filter(|&parent| !came_before(parent));
        let awaited: Vec<_> = missing.take(MAX_AWAITED).collect();
        (!awaited.is_empty()).then(|| Orphan { bytes: bytes.to_vec(), awaited })
    }
}
