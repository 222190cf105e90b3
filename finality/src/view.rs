//! What one step knows: the last decision, the ledger, the peers and the time.

use std::sync::Arc;

use coopmint_protocol::certificate::{Certificate, Term};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster};

use crate::decisions::Decisions;
use crate::interface::{Host, Now};
use crate::message::Heartbeat;
use crate::peers::Peers;
use crate::schedule;

/// The most that is proposed beyond what a quorum is known to hold, so that votes come in time.
pub(crate) const STRIDE: u64 = 2048;

/// What the next decision starts from. The ledger has applied the last one.
pub(crate) struct Basis {
    pub(crate) number: u64,
    last: Option<Arc<Certificate>>,
    pub(crate) roster: Roster,
    pub(crate) roster_number: u32,
    /// The roster that the final entries call for, if it is another.
    pub(crate) next_roster: Option<Roster>,
}

impl Basis {
    /// `None` while the ledger is behind the newest decision.
    pub(crate) fn of(decisions: &Decisions, host: &dyn Host) -> Option<Basis> {
        let roster = decisions.is_level().then(|| decisions.lineage.roster().clone())?;
        let next_roster = Some(host.called_roster()).filter(|called| *called != roster);
        // Asked again, so that the called roster is not that of a later decision.
        (host.decisions().number() == decisions.number()).then(|| Basis {
            number: decisions.number() + 1,
            last: decisions.applied.clone(),
            roster,
            roster_number: decisions.lineage.changes.len() as u32,
            next_roster,
        })
    }

    pub(crate) fn term(&self) -> Option<Term> {
        self.last.as_ref().map(|last| last.decision.term)
    }

    pub(crate) fn checkpoint(&self) -> Option<Checkpoint> {
        self.last.as_ref()?.decision.checkpoint
    }

    pub(crate) fn size(&self) -> LogIndex {
        self.checkpoint().map_or(LogIndex(0), |checkpoint| checkpoint.size)
    }

    /// The roster that the next mint must be in.
    pub(crate) fn coming_roster(&self) -> &Roster {
        self.next_roster.as_ref().unwrap_or(&self.roster)
    }

    pub(crate) fn next_epoch(&self) -> Epoch {
        self.term().map_or(Epoch(0), |term| Epoch(term.epoch.0.saturating_add(1)))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) now: Now,
    pub(crate) us: NodeKey,
    /// This node's own heartbeat, without the end of its ledger.
    pub(crate) own: &'a Heartbeat,
    pub(crate) host: &'a dyn Host,
    pub(crate) decisions: &'a Decisions,
    pub(crate) peers: &'a Peers,
    pub(crate) term_seconds: u32,
    pub(crate) max_tail: u64,
}

impl View<'_> {
    pub(crate) fn roster(&self) -> &Roster {
        self.decisions.lineage.roster()
    }

    /// The term of the newest decision.
    pub(crate) fn term(&self) -> Option<Term> {
        self.decisions.newest.as_ref().map(|newest| newest.decision.term)
    }

    /// The last word of `key`, which may be this node's, unless it is gone.
    pub(crate) fn alive(&self, key: NodeKey) -> Option<&Heartbeat> {
        if key == self.us { Some(self.own) } else { self.peers.alive(self.now.instant, key) }
    }

    /// Whether `key` has had its time to be heard from, and has not been.
    pub(crate) fn is_silent(&self, key: NodeKey) -> bool {
        key != self.us && self.peers.expiry(key) <= self.now.instant
    }

    /// Whether `key` is there, and does not sit the next decision out.
    pub(crate) fn votes(&self, key: NodeKey) -> bool {
        self.alive(key).is_some_and(|it| it.abstains_to <= self.decisions.number())
    }

    pub(crate) fn sits_out(&self, key: NodeKey) -> bool {
        self.alive(key).is_some() && !self.votes(key)
    }

    /// Whether it is no use waiting for `key` in the decision under way.
    pub(crate) fn is_absent(&self, key: NodeKey) -> bool {
        self.is_silent(key) || self.sits_out(key)
    }

    /// Whether the mint of `term` is gone, or will mint no more.
    pub(crate) fn has_left(&self, term: Term) -> bool {
        let has_stopped = |it: &Heartbeat| it.run != term.run || it.resigned == Some(term.epoch);
        self.is_silent(term.mint) || self.alive(term.mint).is_some_and(has_stopped)
    }

    /// The size of the ledger of `key`, by its own word.
    pub(crate) fn size_of(&self, key: NodeKey) -> u64 {
        if key == self.us { self.host.held().0 } else { self.alive(key).map_or(0, Heartbeat::size) }
    }

    /// The most that members with over so many thirds of the stake say they hold.
    pub(crate) fn size_held_by(&self, thirds: u64) -> u64 {
        let members = self.roster().members().iter();
        let mut sizes: Vec<_> = members.map(|it| (self.size_of(it.key), it.stake)).collect();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let (whole, mut sum) = (self.roster().stake(|_| true), 0);
        let enough = sizes.into_iter().find(|(_, stake)| {
            sum += stake;
            3 * sum > thirds * whole
        });
        enough.map_or(0, |(size, _)| size)
    }

    /// The run of `key`, if it could take the mint at once.
    pub(crate) fn fit(&self, basis: &Basis, key: NodeKey) -> Option<u64> {
        let run = self.alive(key)?.run;
        let is_near = self.size_of(key).saturating_add(self.max_tail.max(STRIDE)) >= basis.size().0;
        let is_sound = basis.coming_roster().has(key) && !self.host.is_convict(key);
        (is_near && is_sound && self.votes(key)).then_some(run)
    }

    pub(crate) fn slot(&self) -> u32 {
        schedule::slot(self.term_seconds, self.now.time)
    }

    /// Who should have the mint in the present slot.
    pub(crate) fn scheduled(&self, basis: &Basis) -> Option<NodeKey> {
        schedule::hosts(basis.coming_roster(), self.slot())
            .find(|&key| self.fit(basis, key).is_some())
    }
}
