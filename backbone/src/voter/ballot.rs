//! What a super peer proposes, and what it votes for.
//!
//! Some rules follow from the last decision alone, and are the same for all. The others are a
//! node's own view: its clock, and what it has against the mint. Those are waived for a value
//! that a quorum has prevoted for already, or nodes that are locked on it would wait for ever.

use std::sync::Arc;

use coopmint_engine::CLOCK_TOLERANCE;
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster};
use coopmint_relay::clock;

use crate::Station;
use crate::consensus::Proposal;

/// The most that is proposed beyond what a quorum is known to hold, so that votes come in time.
pub(super) const STRIDE: u64 = 2048;

/// What the next decision starts from. The ledger has applied the last one.
#[derive(Clone)]
pub(super) struct Footing {
    pub(super) number: u64,
    pub(super) last: Option<Arc<Certificate>>,
    pub(super) roster: Roster,
    roster_number: u32,
    /// The roster that the final entries call for, if it is another.
    pub(super) next_roster: Option<Roster>,
}

pub(super) enum Verdict {
    Valid,
    Invalid(&'static str),
    /// The ledger does not hold its entries yet.
    Lacking,
}

impl Footing {
    /// `None` while the ledger is behind the newest decision.
    pub(super) fn of(station: &Station) -> Option<Footing> {
        let (last, lineage) = (station.ledger().certificate(), station.lineage());
        let roster = lineage.trust.rosters().last()?.clone();
        let next_roster = station.called_roster().filter(|called| *called != roster);
        let decided = last.as_ref().map_or(0, |last| last.decision.number);
        let roster_number = lineage.changes.len() as u32;
        // Read last, so that all the above is of one decision.
        (decided == station.decided()).then_some(Footing {
            number: decided + 1,
            last,
            roster,
            roster_number,
            next_roster,
        })
    }

    pub(super) fn term(&self) -> Option<Term> {
        self.last.as_ref().map(|last| last.decision.term)
    }

    fn checkpoint(&self) -> Option<Checkpoint> {
        self.last.as_ref()?.decision.checkpoint
    }

    pub(super) fn size(&self) -> LogIndex {
        self.checkpoint().map_or(LogIndex(0), |checkpoint| checkpoint.size)
    }

    /// The roster that the next mint must be in.
    pub(super) fn coming_roster(&self) -> &Roster {
        self.next_roster.as_ref().unwrap_or(&self.roster)
    }

    fn next_epoch(&self) -> Epoch {
        self.term().map_or(Epoch(0), |term| Epoch(term.epoch.0.saturating_add(1)))
    }

    /// The decision that makes about `size` entries final, and starts a term if there is an `heir`.
    pub(super) fn decision(
        &self,
        station: &Station,
        size: LogIndex,
        heir: Option<(NodeKey, u64)>,
    ) -> Decision {
        let (ledger, timely) = (station.ledger(), station.ledger().timely_size());
        let last = size.min(timely).0.checked_sub(1).map(LogIndex);
        let offered = last.and_then(|last| ledger.checkpoint_covering(last).ok());
        let offered = offered.filter(|offered| offered.size <= timely && self.is_step(offered));
        let opened = |(mint, run)| Term {
            epoch: self.next_epoch(),
            mint,
            deputy: station.deputy(self.coming_roster(), mint),
            run,
            opened_by: self.number,
            since: clock::now(),
        };
        Decision {
            number: self.number,
            roster: self.roster_number,
            checkpoint: offered.or(self.checkpoint()),
            term: heir
                .map(opened)
                .or(self.term())
                .unwrap_or_else(|| opened((station.key(), station.run))),
            next_roster: self.next_roster.clone(),
        }
    }

    /// Whether `checkpoint` is the present mint's, and past the last decision.
    fn is_step(&self, checkpoint: &Checkpoint) -> bool {
        let is_ours = |term: Term| (checkpoint.epoch, checkpoint.signer) == (term.epoch, term.mint);
        self.term().is_some_and(is_ours) && checkpoint.size > self.size()
    }

    pub(super) fn judge(&self, station: &Station, proposal: &Proposal) -> Verdict {
        let decision = &proposal.value.decision;
        let is_fresh = proposal.valid_round.is_none();
        let fault = self.fault(station, decision);
        if let Some(fault) =
            fault.or_else(|| self.objection(station, decision).filter(|_| is_fresh))
        {
            return Verdict::Invalid(fault);
        }
        let (ledger, Some(checkpoint)) = (station.ledger(), decision.checkpoint) else {
            return Verdict::Valid;
        };
        if !ledger.holds(&checkpoint) {
            return Verdict::Lacking;
        }
        let is_stored =
            || ledger.checkpoint_covering(LogIndex(checkpoint.size.0 - 1)).ok() == Some(checkpoint);
        if decision.checkpoint != self.checkpoint() && !is_stored() && !checkpoint.is_signed() {
            Verdict::Invalid("its checkpoint is not signed")
        } else if is_fresh && checkpoint.size > ledger.timely_size() {
            Verdict::Invalid("an entry's time is far from this node's clock")
        } else {
            Verdict::Valid
        }
    }

    /// The rule of all nodes that `decision` breaks.
    fn fault(&self, station: &Station, decision: &Decision) -> Option<&'static str> {
        let (term, chain) = (decision.term, station.identity.chain_id);
        let is_step =
            decision.checkpoint.is_some_and(|next| self.is_step(&next) && next.chain_id == chain);
        let follows = match decision.opens_term() {
            true => term.epoch == self.next_epoch() && self.coming_roster().has(term.deputy),
            false => Some(term) == self.term(),
        };
        if (decision.roster, &decision.next_roster) != (self.roster_number, &self.next_roster) {
            Some("its roster is not the one that the ledger calls for")
        } else if !is_step && decision.checkpoint != self.checkpoint() {
            Some("its checkpoint does not follow the last")
        } else if !follows || !self.coming_roster().has(term.mint) {
            Some("its term does not follow the last")
        } else {
            None
        }
    }

    /// What this node has against `decision`.
    fn objection(&self, station: &Station, decision: &Decision) -> Option<&'static str> {
        let term = decision.term;
        let skew = u128::from(term.since.0.abs_diff(clock::now().0));
        let stays = self.term().is_some_and(|old| old.mint == term.mint);
        if station.is_convict(term.mint) {
            Some("its mint has signed something false")
        } else if decision.opens_term() && skew > CLOCK_TOLERANCE.as_micros() {
            Some("its time is far from this node's clock")
        } else {
            station.mood.lock().grievance.filter(|_| stays)
        }
    }
}
