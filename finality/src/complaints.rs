//! Payments that a mint has ignored or refused.
//!
//! One node's grievance replaces no mint. So it shows the payment to the others, and each that
//! finds it valid forwards it as its own, for as long as it stays valid. The mint must then either
//! take it, or keep them all waiting.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use coopmint_protocol::NodeKey;

use crate::interface::Action;
use crate::message::{Message, Payment};

/// The least time between two looks at what one node has complained of, since each runs scripts.
const GAP: Duration = Duration::from_millis(500);
const MAX_PAYMENTS: usize = 16;
/// Room for the largest payment.
const MAX_LEN: usize = 400_000;

/// At most one for each super peer, this node among them.
#[derive(Default)]
pub(crate) struct Complaints(BTreeMap<NodeKey, Complaint>);

struct Complaint {
    stage: Stage,
    /// The next look is not before this.
    next: Instant,
    /// When the mint first rejected what this node had itself found valid and sent.
    refused_since: Option<Instant>,
}

enum Stage {
    Examining,
    Sent(Payment),
    /// If it is still valid, the answer was a rejection.
    Answered(Payment),
    Closed,
}

/// The first few of `payments`.
pub(crate) fn sample(mut payments: Vec<Payment>) -> Vec<Payment> {
    let mut len = 0;
    let fits = |payment: &&Payment| {
        len += payment.0.len();
        len <= MAX_LEN
    };
    payments.truncate(payments.iter().take(MAX_PAYMENTS).take_while(fits).count());
    payments
}

impl Complaints {
    /// Takes a complaint, unless the last one of that node is still open.
    pub(crate) fn open(
        &mut self,
        now: Instant,
        from: NodeKey,
        payments: Vec<Payment>,
    ) -> Option<Action> {
        let new = Complaint { stage: Stage::Examining, next: now + GAP, refused_since: None };
        let is_new = !self.0.contains_key(&from);
        self.0.entry(from).or_insert(new);
        is_new.then(|| Action::Examine(from, sample(payments)))
    }

    /// Sends a valid payment on. If it is this node's own, a super peer tells the others of it, and
    /// a relay, whose upstream may be the mint, goes to another.
    pub(crate) fn examined(
        &mut self,
        (from, valid): (NodeKey, Option<Payment>),
        (us, is_member): (NodeKey, bool),
        actions: &mut Vec<Action>,
    ) {
        let Some(complaint) = self.0.get_mut(&from) else { return };
        let Some(payment) = valid else {
            (complaint.stage, complaint.refused_since) = (Stage::Closed, None);
            return;
        };
        if from == us && is_member {
            actions.push(Action::Broadcast(Message::Complaint(vec![payment.clone()])));
        } else if from == us && complaint.refused_since.is_some() {
            actions.push(Action::LeaveUpstream);
        }
        complaint.stage = Stage::Sent(payment.clone());
        actions.push(Action::Submit(from, payment));
    }

    pub(crate) fn answered(&mut self, now: Instant, from: NodeKey) {
        let Some(complaint) = self.0.get_mut(&from) else { return };
        if let Stage::Sent(payment) = &complaint.stage {
            complaint.stage = Stage::Answered(payment.clone());
            complaint.refused_since.get_or_insert(now);
        }
    }

    /// Has each answered payment looked at again, in its turn.
    pub(crate) fn review(&mut self, now: Instant, actions: &mut Vec<Action>) {
        self.0.retain(|_, it| now < it.next || !matches!(it.stage, Stage::Closed));
        for (&from, complaint) in self.0.iter_mut().filter(|(_, it)| it.next <= now) {
            if let Stage::Answered(payment) = &complaint.stage {
                actions.push(Action::Examine(from, vec![payment.clone()]));
                (complaint.stage, complaint.next) = (Stage::Examining, now + GAP);
            }
        }
    }

    pub(crate) fn refused_since(&self) -> Option<Instant> {
        self.0.values().filter_map(|complaint| complaint.refused_since).min()
    }

    pub(crate) fn footprint(&self) -> usize {
        self.0.len()
    }
}
