//! Checking whether a mint owes payments a place, off the voter's task.
//!
//! Every rejection of this node's own clients is looked into, so no junk can hide a false one. That
//! at most doubles the work which their budgets allow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_finality::message::Payment;
use coopmint_protocol::LogIndex;
use coopmint_relay::Node;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::VoterHandle;

/// No further payment of a complaint is looked at after this long.
const MAX_TIME: Duration = Duration::from_millis(100);
/// The bytes of rejections that may wait, counting each as at least [`LEAST_LEN`].
const MAX_LEN: usize = 4 << 20;
const LEAST_LEN: usize = 512;

/// The first so many of `payments` that a mint owes a place. Blocks.
pub(super) fn examine(
    node: &Node,
    (payments, most): (Vec<Payment>, usize),
    max_block_weight: Option<u64>,
) -> Vec<Payment> {
    let start = Instant::now();
    let in_time = payments.into_iter().map(|it| it.0).take_while(|_| start.elapsed() < MAX_TIME);
    node.ledger().forecast().owed(in_time, max_block_weight).take(most).map(Payment).collect()
}

/// Rejections that wait to be looked into.
#[derive(Default)]
pub(crate) struct Doubts {
    waiting: Mutex<Waiting>,
    added: Notify,
}

#[derive(Default)]
struct Waiting {
    rejections: Vec<(LogIndex, Vec<u8>)>,
    len: usize,
}

impl Doubts {
    /// Notes that the entry at `index` rejects `transaction`.
    pub(crate) fn add(&self, index: LogIndex, transaction: &[u8]) {
        let waiting = &mut *self.waiting.lock();
        if waiting.len < MAX_LEN {
            waiting.len += transaction.len().max(LEAST_LEN);
            waiting.rejections.push((index, transaction.to_vec()));
            self.added.notify_one();
        }
    }

    /// Convicts the mint of each rejection that can be proved false, and tells the voter of each
    /// that is of a payment which is owed a place.
    pub(crate) async fn keep(
        self: Arc<Doubts>,
        node: Arc<Node>,
        voter: VoterHandle,
        max_block_weight: Option<u64>,
    ) {
        loop {
            self.added.notified().await;
            let Waiting { mut rejections, .. } = std::mem::take(&mut *self.waiting.lock());
            let look = move |node: &Node| {
                let ledger = node.ledger();
                rejections.retain(|(_, bytes)| ledger.forecast().would_accept(bytes));
                let prove = |(index, bytes): &(_, Vec<u8>)| {
                    ledger.evidence().false_rejection(*index, bytes).ok()?
                };
                rejections.iter().find_map(prove).iter().for_each(|it| node.convict(it));
                let valid = rejections.into_iter().map(|(_, bytes)| bytes);
                ledger.forecast().owed(valid, max_block_weight).map(Payment).collect::<Vec<_>>()
            };
            let owed = node.blocking(look).await;
            if !owed.is_empty() {
                voter.note_rejected(owed).await;
            }
        }
    }
}
