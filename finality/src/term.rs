//! This node's own terms as mint, and handing one on.
//!
//! A move first lets the tail shrink, so that the pause is short. The mint then stops, signs its
//! state over to the heir, and proposes all that it has signed with the heir's new term.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use coopmint_protocol::{Epoch, NodeKey};

use crate::interface::{Action, HandoverError};
use crate::schedule;
use crate::view::{Basis, STRIDE, View};
use crate::watch::{HANDOVER_TIME, Watch};

/// The tail is kept to what has become final in this many heartbeats, so that an honest mint keeps
/// nobody waiting however much it is offered.
const TAIL_HEARTBEATS: usize = 8;
const LEAST_TAIL: u64 = 2 * STRIDE;
/// A move waits no longer for others to catch up, since it has only their word for that.
const MAX_WIND_DOWN: Duration = HANDOVER_TIME.saturating_sub(Duration::from_secs(1));

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Following,
    /// It is admitting the payments that have waited.
    Starting,
    Minting,
    /// The ledger may yet grow.
    Stopping,
}

#[derive(Default)]
pub(crate) struct OwnTerm {
    stage: Stage,
    /// The last epoch that this node has begun.
    begun: Option<Epoch>,
    /// The last that it has ended.
    pub(crate) resigned: Option<Epoch>,
    /// Who is to mint next, and since when. It is this node again if only a new epoch is wanted.
    heir: Option<(NodeKey, Instant)>,
    /// An operator waits for the move.
    is_requested: bool,
    /// The final size at each of the last heartbeats.
    settled: VecDeque<u64>,
    tail_limit: Option<u64>,
}

impl OwnTerm {
    pub(crate) fn is_minting(&self) -> bool {
        matches!(self.stage, Stage::Starting | Stage::Minting)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stage == Stage::Stopping
    }

    pub(crate) fn heir(&self) -> Option<NodeKey> {
        self.heir.map(|heir| heir.0)
    }

    pub(crate) fn request(
        &mut self,
        view: &View<'_>,
        basis: Option<&Basis>,
        to: Option<NodeKey>,
    ) -> Result<(), HandoverError> {
        let basis = basis.filter(|_| self.is_minting()).ok_or(HandoverError::NotMinting)?;
        let others = schedule::after(&basis.roster, view.us).filter(|&key| key != view.us);
        let mut wanted = others.filter(|&key| to.is_none_or(|to| to == key));
        let heir = wanted.find(|&key| view.fit(basis, key).is_some());
        let heir = heir.ok_or(to.map_or(HandoverError::NoHeir, |_| HandoverError::UnfitHeir))?;
        (self.heir, self.is_requested) = (Some((heir, view.now.instant)), true);
        Ok(())
    }

    /// Ends a term that a decision has ended, and begins one that a decision has given.
    pub(crate) fn follow(&mut self, view: &View<'_>, actions: &mut Vec<Action>) {
        let Some(term) = view.term() else { return };
        if self.begun.is_some_and(|begun| begun < term.epoch) {
            self.stop(actions);
            let moved = Some(term.mint).filter(|&mint| mint != view.us);
            self.end_move(moved.ok_or(HandoverError::Kept), actions);
        }
        let is_ours = (term.mint, term.run) == (view.us, view.own.run);
        let is_new = self.stage == Stage::Following && self.begun < Some(term.epoch);
        if is_ours && is_new && view.decisions.is_level() {
            (self.stage, self.begun, self.tail_limit) = (Stage::Starting, Some(term.epoch), None);
            actions.push(Action::StartMint(term.epoch));
        }
    }

    pub(crate) fn ready(&mut self) {
        if self.stage == Stage::Starting {
            self.stage = Stage::Minting;
        }
    }

    pub(crate) fn stopped(&mut self, us: NodeKey) -> Option<Action> {
        (self.stage, self.resigned) = (Stage::Following, self.begun);
        self.heir().filter(|&heir| heir != us).map(Action::SignOver)
    }

    fn stop(&mut self, actions: &mut Vec<Action>) {
        if self.is_minting() {
            self.stage = Stage::Stopping;
            actions.push(Action::StopMint);
        }
    }

    fn end_move(&mut self, outcome: Result<NodeKey, HandoverError>, actions: &mut Vec<Action>) {
        self.heir = None;
        actions
            .extend(std::mem::take(&mut self.is_requested).then_some(Action::HandedOver(outcome)));
    }

    /// Sets the tail's limit by the pace of finality. It comes with every heartbeat.
    pub(crate) fn review(&mut self, view: &View<'_>, watch: &Watch, actions: &mut Vec<Action>) {
        let size = view.decisions.size().0;
        self.settled.truncate(TAIL_HEARTBEATS);
        self.settled.push_front(size);
        let pace = size - self.settled.back().map_or(size, |&before| before.min(size));
        if self.stage == Stage::Minting && self.heir.is_none() {
            let limit = if watch.has_quorum() { pace.max(LEAST_TAIL) } else { u64::MAX };
            self.limit_tail(limit.min(view.max_tail), actions);
        }
    }

    fn limit_tail(&mut self, limit: u64, actions: &mut Vec<Action>) {
        if self.tail_limit.replace(limit) != Some(limit) {
            actions.push(Action::LimitTail(limit));
        }
    }

    /// Starts a move if one is due, and stops minting once the heir is near enough.
    ///
    /// It is called only between two decisions.
    pub(crate) fn consider_moving(
        &mut self,
        view: &View<'_>,
        (basis, watch): (&Basis, &Watch),
        actions: &mut Vec<Action>,
    ) {
        if self.stage != Stage::Minting {
            return;
        }
        let is_over = watch.is_heir_due(view.us) || !basis.coming_roster().has(view.us);
        let due = || is_over.then(|| view.scheduled(basis)).flatten().filter(|&key| key != view.us);
        let renewal = || view.host.is_snapshot_due().then_some(view.us);
        self.heir = self.heir.or_else(|| Some((due().or_else(renewal)?, view.now.instant)));
        let Some((heir, since)) = self.heir.filter(|heir| view.fit(basis, heir.0).is_some()) else {
            return self.end_move(Err(HandoverError::HeirGone), actions);
        };
        let (held, slowest) = (view.host.held().0, view.size_of(heir).min(view.size_held_by(2)));
        if held.saturating_sub(slowest) <= STRIDE / 2 || view.now.instant >= since + MAX_WIND_DOWN {
            return self.stop(actions);
        }
        // Payments go on at the pace of the slowest, less what it takes to close the gap.
        let tail = held.saturating_sub(basis.size().0 + STRIDE / 8);
        self.limit_tail(tail.max(STRIDE / 8).min(view.max_tail), actions);
    }
}
