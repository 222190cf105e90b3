//! What a super peer proposes, and what it votes for.
//!
//! Some rules follow from the last decision alone, and are the same for all. The others are a
//! node's own view: its clock, and what it has against a mint.

use std::time::Duration;

use coopmint_protocol::certificate::{Decision, Term};
use coopmint_protocol::{ChainId, Checkpoint, LogIndex, NodeKey, Timestamp};

use crate::interface::Objection;
use crate::schedule;
use crate::view::{Basis, STRIDE, View};
use crate::watch::Watch;

/// How far the date of an entry or a term may be from a super peer's clock.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// From this round on, a proposer ends another's term whatever it thinks of it.
const ENDING_ROUND: u32 = 3;
/// From this round on, a tail is offered only as far as a quorum says it has it.
const FRUGAL_ROUND: u32 = 4;

pub(crate) struct Ballot<'a> {
    pub(crate) view: View<'a>,
    pub(crate) basis: &'a Basis,
    pub(crate) watch: &'a Watch,
    pub(crate) chain: ChainId,
    /// See [`Agreement::has_dragged_on`](crate::agreement::Agreement::has_dragged_on).
    pub(crate) has_dragged_on: bool,
}

impl Ballot<'_> {
    /// What this node proposes in `round`. `heir` is whom it has stopped minting for.
    pub(crate) fn decision(&self, round: u32, heir: Option<NodeKey>) -> Decision {
        let Ballot { view, basis, .. } = *self;
        let (held, coming) = (view.host.held(), basis.coming_roster());
        let goes_on = |term: &Term| {
            let objects = |key| view.alive(key).is_some_and(|it| it.objects_to == Some(term.mint));
            coming.has(term.mint)
                && !basis.roster.is_credible(objects)
                && !self.watch.wants_change(&view, *term)
                && (round < ENDING_ROUND || term.mint == view.us)
        };
        let kept = basis.term().filter(goes_on);
        let size = match basis.term() {
            // Others may hold another side of a fork. Its payments are sent again either way.
            Some(term) if view.host.is_convict(term.mint) => LogIndex(0),
            _ if round >= FRUGAL_ROUND => self.size_shared(),
            _ if kept.is_some() => {
                LogIndex(view.size_held_by(2).max(basis.size().0).saturating_add(STRIDE))
            }
            _ => held,
        };
        let last = size.min(held).0.checked_sub(1);
        let offered = last.and_then(|last| view.host.checkpoint_covering(LogIndex(last)));
        let offered = offered.filter(|it| self.is_step(it) && self.has(it) && self.is_timely(it));
        Decision {
            number: basis.number,
            roster: basis.roster_number,
            checkpoint: offered.or(basis.checkpoint()),
            term: kept.unwrap_or_else(|| self.next_term(heir)),
            next_roster: basis.next_roster.clone(),
        }
    }

    /// The size of this ledger, if a quorum says that it has the very same.
    fn size_shared(&self) -> LogIndex {
        let View { host, us, .. } = self.view;
        let is_same = |it: Checkpoint| it.size == host.held() && host.holds(&it);
        let shares =
            |key| key == us || self.view.alive(key).and_then(|it| it.held).is_some_and(is_same);
        if self.basis.roster.is_quorum(shares) { host.held() } else { LogIndex(0) }
    }

    fn next_term(&self, heir: Option<NodeKey>) -> Term {
        let Ballot { view, basis, .. } = *self;
        let coming = basis.coming_roster();
        let hosts = heir.into_iter().chain([view.us]).chain(schedule::after(coming, view.us));
        let mut fit = hosts.filter_map(|key| Some((key, view.fit(basis, key)?)));
        // One that is not there yet is replaced in its turn, by the roster that it sits in.
        let anyone = (schedule::hosts(coming, view.slot()).next().unwrap_or(view.us), 0);
        let (mint, run) = fit.find(|&(key, _)| self.against(key).is_none()).unwrap_or(anyone);
        let can_stand_in = |&key: &NodeKey| {
            key != mint
                && coming.has(key)
                && view.alive(key).is_some()
                && !view.host.is_convict(key)
        };
        let mut others =
            [view.host.preferred_deputy()].into_iter().chain(schedule::after(coming, mint));
        let deputy = others.find(can_stand_in).unwrap_or(mint);
        Term {
            epoch: basis.next_epoch(),
            mint,
            deputy,
            run,
            opened_by: basis.number,
            since: view.now.time,
        }
    }

    /// Whether this node would vote for `decision`. `None` while its entries are lacking.
    pub(crate) fn judge(&self, decision: &Decision) -> Option<Result<(), Objection>> {
        let fresh = decision.checkpoint.filter(|_| decision.checkpoint != self.basis.checkpoint());
        let objection = match (self.objection(decision, fresh), fresh) {
            (None, Some(fresh)) if !self.has(&fresh) => return None,
            (None, Some(fresh)) if !self.view.host.is_signed(&fresh) => Some(Objection::Unsigned),
            (None, Some(fresh)) if !self.is_timely(&fresh) => Some(Objection::EntryTime),
            (objection, _) => objection,
        };
        Some(objection.map_or(Ok(()), Err))
    }

    fn objection(&self, decision: &Decision, fresh: Option<Checkpoint>) -> Option<Objection> {
        let (basis, term) = (self.basis, decision.term);
        let follows = match decision.opens_term() {
            true => term.epoch == basis.next_epoch() && basis.coming_roster().has(term.deputy),
            false => Some(term) == basis.term(),
        };
        let stands = decision.checkpoint == basis.checkpoint();
        let skew = Duration::from_micros(term.since.0.abs_diff(self.view.now.time.0));
        if (decision.roster, &decision.next_roster) != (basis.roster_number, &basis.next_roster) {
            Some(Objection::Roster)
        } else if !stands && !fresh.is_some_and(|fresh| self.is_step(&fresh)) {
            Some(Objection::Checkpoint)
        } else if !follows || !basis.coming_roster().has(term.mint) {
            Some(Objection::Term)
        } else if decision.opens_term() && skew > CLOCK_TOLERANCE {
            Some(Objection::TermTime)
        } else {
            self.against(term.mint)
        }
    }

    /// What this node has against `key` as the mint.
    ///
    /// A former mint is kept out only while that cannot be what holds the decision up. Otherwise
    /// the honest could refuse each other for ever, after a time of poor links.
    fn against(&self, key: NodeKey) -> Option<Objection> {
        let is_in_office = self.basis.term().is_some_and(|term| term.mint == key);
        let grievance = self.watch.grievance(key).filter(|_| is_in_office || !self.has_dragged_on);
        self.view
            .host
            .is_convict(key)
            .then_some(Objection::Convict)
            .or(grievance.map(Objection::Grievance))
    }

    /// Whether `checkpoint` is the present mint's, and past the last decision.
    fn is_step(&self, checkpoint: &Checkpoint) -> bool {
        let is_ours = |term: Term| (checkpoint.epoch, checkpoint.signer) == (term.epoch, term.mint);
        self.basis.term().is_some_and(is_ours)
            && checkpoint.chain_id == self.chain
            && checkpoint.size > self.basis.size()
    }

    /// Whether the ledger has those entries to stay. An earlier term's tail is about to go.
    fn has(&self, checkpoint: &Checkpoint) -> bool {
        self.view.host.held_epoch() == checkpoint.epoch && self.view.host.holds(checkpoint)
    }

    /// Whether the entries that `checkpoint` would make final are dated near this node's clock.
    ///
    /// They may be as late as the last final entry, since no date falls. And they may be old, if
    /// they have had to wait for a quorum.
    fn is_timely(&self, checkpoint: &Checkpoint) -> bool {
        let (now, tolerance) = (self.view.now.time.0, CLOCK_TOLERANCE.as_micros() as u64);
        let date_before = |size: u64| self.view.host.date(LogIndex(size.checked_sub(1)?));
        let size = self.basis.size().0;
        let latest = date_before(size).max(Some(Timestamp(now.saturating_add(tolerance))));
        let is_recent = date_before(size + 1) >= Some(Timestamp(now.saturating_sub(tolerance)));
        date_before(checkpoint.size.0) <= latest
            && (is_recent || self.watch.is_recovering(self.view.now.instant))
    }
}
