//! The one rule that a mint is held to: *no host may keep this node waiting for [`PATIENCE`].*
//!
//! A node waits for its payments to be answered and final, for the entries that it holds to be
//! final, and for a term that is over to be handed on. The wait is timed on its own clock and ended
//! by its own ledger, so nothing that a mint says, and no new epoch or empty decision, shortens it.
//! It is counted against whoever is the mint meanwhile, and stays counted until the wait is over,
//! so liars gain nothing by passing the mint among themselves.
//!
//! A node with a grievance votes against the mint, which is thus replaced once over a third of the
//! stake has one. A mint that is merely gone needs no grievance: the next proposer takes over.
//!
//! Once hosts with over a third of the stake have kept a node waiting, an honest one has, and the
//! cause is load or slow links. It then forgives them all, and is twice as patient while that lasts.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use coopmint_protocol::certificate::Term;
use coopmint_protocol::{LogIndex, NodeKey};

use crate::interface::Grievance;
use crate::schedule;
use crate::view::{Basis, View};

const PATIENCE: Duration = Duration::from_secs(4);
const MOST_PATIENCE: Duration = Duration::from_secs(32);
/// A mint has this long to hand over before it is waited for.
pub(crate) const HANDOVER_TIME: Duration = Duration::from_secs(6);
/// A ledger that grows by an entry in this time shows that the mint is under load.
const BUSY_GAP: Duration = Duration::from_millis(1);
/// A tail that has waited for a quorum has this long to become final.
const RECOVERY: Duration = Duration::from_secs(60);
/// The tail's age is known to within a heartbeat for this many of them.
const MAX_SIZES: usize = 64;

pub(crate) struct Watch {
    /// When it was last brought up to date, and the ledger's size then.
    last: (Instant, LogIndex),
    is_busy: bool,
    /// Since when this node has heard a quorum without a break.
    quorum_since: Option<Instant>,
    /// The size that a third had when the quorum came back, while the quorum lacks that.
    backlog: Option<u64>,
    /// When it last lacked a quorum, or that the backlog.
    excused: Instant,
    /// Sizes that the ledger has had and that are not final, each with when it got there.
    sizes: VecDeque<(LogIndex, Instant)>,
    /// The mint, and the last slot in which it had a right to be.
    tenure: Option<(NodeKey, u32)>,
    /// Since when another has been due to take over.
    heir_due: Option<Instant>,
    /// What is waited for, and how much of that wait each host has been the mint for.
    cause: Option<Grievance>,
    waited: BTreeMap<NodeKey, Duration>,
    patience: Duration,
}

impl Watch {
    pub(crate) fn new(now: Instant) -> Watch {
        Watch {
            last: (now, LogIndex(0)),
            is_busy: false,
            quorum_since: None,
            backlog: None,
            excused: now,
            sizes: VecDeque::new(),
            tenure: None,
            heir_due: None,
            cause: None,
            waited: BTreeMap::new(),
            patience: PATIENCE,
        }
    }

    /// Counts the time since the last call, up to `most`. That comes with every heartbeat.
    ///
    /// `refused_since` is when the mint began to reject a payment that this ledger would accept.
    pub(crate) fn review(
        &mut self,
        view: &View<'_>,
        basis: Option<&Basis>,
        (refused_since, most): (Option<Instant>, Duration),
    ) {
        let (now, held) = (view.now.instant, view.host.held());
        let (then, before) = std::mem::replace(&mut self.last, (now, held));
        let growth = held.0.saturating_sub(before.0).min(u32::MAX.into()) as u32;
        self.is_busy = growth > 0 && BUSY_GAP * growth >= now - then;
        self.note_quorum(view);
        self.note_tail(view);
        basis.into_iter().for_each(|basis| self.note_term(view, basis));

        let waits = [
            (view.host.waiting_since(), Grievance::Ignores),
            (view.host.unanswered_since(), Grievance::Ignores),
            (refused_since, Grievance::Rejects),
            (self.sizes.front().map(|oldest| oldest.1), Grievance::Withholds),
            (self.heir_due.map(|since| since + HANDOVER_TIME), Grievance::Overstays),
        ];
        let longest = waits.into_iter().filter_map(|(since, cause)| Some((since?, cause))).min();
        let longest = longest.map(|(since, cause)| (since.max(self.excused), cause));
        let (Some((since, cause)), Some(term)) = (longest.filter(|it| it.0 < now), view.term())
        else {
            self.patience = PATIENCE;
            return self.waited.clear();
        };
        let passed = most.min(now - then);
        let counted = if self.is_busy { passed * 2 / 3 } else { passed };
        *self.waited.entry(term.mint).or_default() += counted;
        self.waited.values_mut().for_each(|waited| *waited = (now - since).min(*waited));
        self.waited.retain(|&key, _| key != view.us && view.roster().has(key));
        self.cause = Some(cause);
        if now - since < PATIENCE {
            self.patience = PATIENCE;
        }
        let mut aggrieved = self.waited.keys().filter(|&&key| self.grievance(key).is_some());
        // A mint that has a third by itself is not excused by that.
        let are_several = aggrieved.nth(1).is_some();
        if are_several && view.roster().is_credible(|key| self.grievance(key).is_some()) {
            self.waited.clear();
            self.patience = MOST_PATIENCE.min(2 * self.patience);
        }
    }

    /// It is no mint's fault that nothing is final without a quorum, or while those who have come
    /// back check what they have missed. The honest alone are a quorum, and fetch from each other
    /// what a third holds, so no liar can draw that out.
    fn note_quorum(&mut self, view: &View<'_>) {
        let (now, had_quorum) = (view.now.instant, self.quorum_since.is_some());
        let has_quorum = view.roster().is_quorum(|key| view.votes(key));
        self.quorum_since = has_quorum.then(|| self.quorum_since.unwrap_or(now));
        let backlog = if had_quorum { self.backlog } else { Some(u64::MAX) };
        let backlog = backlog.map(|size| size.min(view.size_held_by(1)));
        self.backlog = backlog.filter(|&it| view.size_held_by(2) < it && self.is_recovering(now));
        if !had_quorum || !has_quorum || self.backlog.is_some() {
            self.excused = now;
        }
    }

    fn note_tail(&mut self, view: &View<'_>) {
        let (settled, held) = (view.decisions.size(), view.host.held());
        self.sizes.retain(|&(size, _)| settled < size && size <= held);
        let known = self.sizes.back().map_or(settled, |newest| newest.0);
        if known < held && self.sizes.len() < MAX_SIZES {
            self.sizes.push_back((held, view.now.instant));
        }
    }

    /// A mint's right goes by when it took over, and not by when it last gave itself an epoch.
    fn note_term(&mut self, view: &View<'_>, basis: &Basis) {
        let Some(term) = basis.term() else { return };
        let began = schedule::slot(view.term_seconds, term.since);
        let same = self.tenure.filter(|tenure| tenure.0 == term.mint);
        let (_, slot) = self.tenure.insert(same.unwrap_or((term.mint, began)));
        let heir = (*slot < view.slot()).then(|| view.scheduled(basis)).flatten();
        if heir == Some(term.mint) {
            *slot = view.slot();
        }
        let since = self.heir_due.filter(|_| same.is_some()).unwrap_or(view.now.instant);
        self.heir_due = heir.filter(|&heir| heir != term.mint).map(|_| since);
    }

    /// Whether the slot of this mint is over, and another host is fit to take it.
    pub(crate) fn is_heir_due(&self, mint: NodeKey) -> bool {
        self.heir_due.is_some() && self.tenure.is_some_and(|tenure| tenure.0 == mint)
    }

    /// Whether `key` has been the mint during the present wait.
    pub(crate) fn has_waited_for(&self, key: NodeKey) -> bool {
        self.waited.contains_key(&key)
    }

    pub(crate) fn grievance(&self, key: NodeKey) -> Option<Grievance> {
        self.cause.filter(|_| self.waited.get(&key) >= Some(&self.patience))
    }

    /// Whether a proposer should end `term`.
    pub(crate) fn wants_change(&self, view: &View<'_>, term: Term) -> bool {
        self.grievance(term.mint).is_some()
            || view.has_left(term)
            || view.host.is_convict(term.mint)
    }

    /// Whether this node's own ledger shows that it is under load.
    pub(crate) fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub(crate) fn has_quorum(&self) -> bool {
        self.quorum_since.is_some()
    }

    /// Whether this node has lately been without a quorum, or not running.
    pub(crate) fn is_recovering(&self, now: Instant) -> bool {
        self.quorum_since.is_none_or(|since| now < since + RECOVERY)
    }

    /// Notes that this node has not run for a while, and so cannot say that there was a quorum.
    pub(crate) fn interrupt(&mut self) {
        self.quorum_since = None;
    }
}
