//! Payments that a mint has ignored or refused.
//!
//! One node's grievance replaces no mint. So it shows its payments to the others, and each forwards
//! those that it finds valid as its own, for as long as they stay valid. The mint must then either
//! take them, or keep them all waiting.
//!
//! A mint that is merely overloaded must not be sent each payment by every node. It has the
//! complaint too, and takes all of it at once. So a node first forwards one payment, and the rest
//! only if they are still missing when that has its final answer.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use coopmint_protocol::NodeKey;

use crate::interface::{Action, ComplaintId};
use crate::message::{Message, Payment};

/// A payment that has waited this long is shown to the other super peers, and again as often.
pub const COMPLAIN_AFTER: Duration = Duration::from_millis(1500);
/// The least time between two complaints of one node, and two looks at one, since each runs scripts.
const GAP: Duration = Duration::from_millis(500);
/// Enough for all that a node makes before the mint has kept everybody waiting too long.
const MAX_OPEN: usize = 6;
/// The most payments in one.
pub const MAX_COMPLAINT_PAYMENTS: usize = 1024;
/// The most bytes, which is room for the largest payment.
pub const MAX_COMPLAINT_LEN: usize = 400_000;

/// A few for each super peer, this node among them.
#[derive(Default)]
pub(crate) struct Complaints {
    open: BTreeMap<ComplaintId, Complaint>,
    /// When each may next complain.
    turns: BTreeMap<NodeKey, Instant>,
    /// This node's own valid payments that the mint has rejected, until its next turn.
    rejected: Vec<Payment>,
    count: u64,
}

struct Complaint {
    from: NodeKey,
    payments: Vec<Payment>,
    stage: Stage,
    /// The next look is not before this.
    next: Instant,
    /// When this node first forwarded any of it.
    sent: Option<Instant>,
    /// The mint has answered that, so whatever is still valid has been refused.
    is_answered: bool,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Examining,
    Sent,
    Answered,
}

/// The first of `payments`, as far as one complaint has room.
pub(crate) fn first_of(mut payments: Vec<Payment>) -> Vec<Payment> {
    let mut len = 0;
    let fits = |payment: &&Payment| {
        len += payment.0.len();
        len <= MAX_COMPLAINT_LEN
    };
    payments.truncate(payments.iter().take(MAX_COMPLAINT_PAYMENTS).take_while(fits).count());
    payments
}

impl Complaints {
    /// Takes what is new in a complaint, unless that node has made too many.
    pub(crate) fn open(
        &mut self,
        now: Instant,
        (from, payments): (NodeKey, Vec<Payment>),
        wants_all: bool,
    ) -> Option<Action> {
        if !self.has_turn(now, from) {
            return None;
        }
        self.turns.insert(from, now + GAP);
        let theirs = self.open.values().filter(|it| it.from == from);
        let mut known: HashSet<_> = theirs.flat_map(|it| &it.payments).map(|it| &it.0).collect();
        let payments = first_of(payments);
        let payments: Vec<_> = payments.iter().filter(|it| known.insert(&it.0)).cloned().collect();
        if payments.is_empty() {
            return None;
        }
        self.count += 1;
        let (id, stage) = (ComplaintId(self.count), Stage::Examining);
        let examine = Action::Examine(id, payments.clone(), if wants_all { usize::MAX } else { 1 });
        let (next, sent, is_answered) = (now + GAP, None, false);
        self.open.insert(id, Complaint { from, payments, stage, next, sent, is_answered });
        Some(examine)
    }

    fn has_turn(&self, now: Instant, from: NodeKey) -> bool {
        self.turns.get(&from).is_none_or(|&turn| turn <= now)
            && self.open.values().filter(|it| it.from == from).count() < MAX_OPEN
    }

    pub(crate) fn note_rejected(&mut self, payments: Vec<Payment>) {
        let all = std::mem::take(&mut self.rejected).into_iter().chain(payments);
        self.rejected = first_of(all.collect());
    }

    /// Sends valid payments on. If they are this node's own, a super peer tells the others of them,
    /// and a relay, whose upstream may be the mint, goes to another.
    pub(crate) fn examined(
        &mut self,
        now: Instant,
        (id, valid): (ComplaintId, Vec<Payment>),
        (us, is_member): (NodeKey, bool),
        actions: &mut Vec<Action>,
    ) {
        let Some(complaint) = self.open.get_mut(&id).filter(|_| !valid.is_empty()) else {
            return drop(self.open.remove(&id));
        };
        if complaint.from == us && is_member {
            actions.push(Action::Broadcast(Message::Complaint(valid.clone())));
        } else if complaint.from == us && complaint.is_answered {
            actions.push(Action::LeaveUpstream);
        }
        // What turns valid only later has not been refused.
        if complaint.is_answered {
            complaint.payments = valid.clone();
        }
        (complaint.stage, complaint.sent) = (Stage::Sent, complaint.sent.or(Some(now)));
        actions.push(Action::Submit(id, valid));
    }

    pub(crate) fn answered(&mut self, now: Instant, id: ComplaintId, actions: &mut Vec<Action>) {
        if let Some(complaint) = self.open.get_mut(&id) {
            (complaint.stage, complaint.is_answered) = (Stage::Answered, true);
            actions.extend(complaint.look_again(now, id));
        }
    }

    /// Has each answered complaint looked at again, and opens this node's own, each in its turn.
    pub(crate) fn review(&mut self, now: Instant, us: NodeKey, actions: &mut Vec<Action>) {
        self.turns.retain(|_, turn| now < *turn);
        actions.extend(self.open.iter_mut().filter_map(|(&id, it)| it.look_again(now, id)));
        if !self.rejected.is_empty() && self.has_turn(now, us) {
            let rejected = std::mem::take(&mut self.rejected);
            actions.extend(self.open(now, (us, rejected), true));
        }
    }

    /// Since when the mint has had a complaint from this node, and has refused a part of it.
    pub(crate) fn refused_since(&self) -> Option<Instant> {
        self.open.values().filter(|it| it.is_answered).filter_map(|it| it.sent).min()
    }

    pub(crate) fn footprint(&self) -> usize {
        self.open.len() + self.turns.len()
    }
}

impl Complaint {
    fn look_again(&mut self, now: Instant, id: ComplaintId) -> Option<Action> {
        (self.stage == Stage::Answered && self.next <= now).then(|| {
            (self.stage, self.next) = (Stage::Examining, now + GAP);
            Action::Examine(id, self.payments.clone(), usize::MAX)
        })
    }
}
