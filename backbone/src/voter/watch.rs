//! Keeping an eye on the mint: whether it is there, and whether it does its job.
//!
//! Being gone only lets the next proposer take over. A *grievance* makes this node vote against
//! the mint, and so replaces it once over a third of the stake has one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::Evidence;
use coopmint_protocol::certificate::Term;
use coopmint_protocol::{Checkpoint, Epoch, Event, LogIndex, NodeKey, Reason};
use coopmint_relay::clock;
use tokio::task::JoinSet;

use super::ballot::{Footing, STRIDE};
use super::schedule;
use crate::Station;
use crate::mesh::{Gossip, Payment};

/// A peer that has not been met yet counts as gone only this long after the start.
const GRACE: Duration = Duration::from_secs(3);
/// A payment that waits this long is shown to the other super peers.
const PLEAD_AFTER: Duration = Duration::from_secs(2);
/// One that waits this long is being ignored.
const IGNORED_AFTER: Duration = Duration::from_secs(4);
/// How long a mint may stay on after its successor is due and fit.
const OVERSTAY: Duration = Duration::from_secs(10);
/// After this many decisions in a row that others had to propose, the mint is taken for hung.
const MAX_LATE: u32 = 3;
/// A node that alone wants another mint calls for a decision no more often than this.
const CHALLENGE_GAP: Duration = Duration::from_millis(500);
/// Pleas and doubts that are looked into at once.
const MAX_INQUIRIES: usize = 8;

pub(super) struct Watch {
    started: Instant,
    /// The term that the rest is about.
    epoch: Option<Epoch>,
    late: u32,
    /// Since when the mint has had room for more, as far as this node can tell.
    roomy_since: Instant,
    due_since: Option<Instant>,
    pleaded: Instant,
    /// The last decision that was counted.
    counted: u64,
    /// Each ends with the epoch whose mint it has found to reject a valid payment, if any.
    inquiries: JoinSet<Option<Epoch>>,
    censors: bool,
    /// When this node last began a decision in which it wanted this term ended.
    challenged: Option<Instant>,
    /// The checkpoint in each peer's last charge, until the ledger can be compared with it.
    accused: BTreeMap<NodeKey, Checkpoint>,
}

impl Watch {
    pub(super) fn new() -> Watch {
        let now = Instant::now();
        Watch {
            started: now,
            epoch: None,
            late: 0,
            roomy_since: now,
            due_since: None,
            pleaded: now,
            counted: 0,
            inquiries: JoinSet::new(),
            censors: false,
            challenged: None,
            accused: BTreeMap::new(),
        }
    }

    /// Whether this node has been up for long enough to have met every peer that is.
    pub(super) fn has_waited(&self) -> bool {
        self.started.elapsed() >= GRACE
    }

    /// Whether a decision has come since the last review.
    pub(super) fn is_behind(&self, footing: &Footing) -> bool {
        self.counted != footing.number
    }

    /// Drops the inquiries that have ended, for a relay, which has no say in their outcome.
    pub(super) fn tidy(&mut self) {
        while self.inquiries.try_join_next().is_some() {}
    }

    /// Whether the mint of `term` is gone, or will mint no more.
    pub(super) fn is_gone(&self, station: &Station, term: Term) -> bool {
        let standing = match term.mint == station.key() {
            true => Some(station.standing()),
            false => station.mesh.alive(term.mint),
        };
        let may_be_starting = !station.mesh.has_met(term.mint) && !self.has_waited();
        standing.map_or(!may_be_starting, |mint| {
            mint.run != term.run || mint.resigned == Some(term.epoch)
        })
    }

    /// Whether a proposer should end `term`.
    pub(super) fn wants_change(&self, station: &Station, term: Term) -> bool {
        let has_grievance = station.mood.lock().grievance.is_some();
        let is_aggrieved = has_grievance || station.is_convict(term.mint);
        is_aggrieved || self.late >= MAX_LATE || self.is_gone(station, term)
    }

    /// Whether to call for a decision for that alone. The others may keep the mint, again and again.
    pub(super) fn may_challenge(&self, station: &Station, term: Term) -> bool {
        self.challenged.is_none_or(|last| last.elapsed() >= CHALLENGE_GAP)
            && self.wants_change(station, term)
    }

    /// Notes that this node begins the decision after `footing`.
    pub(super) fn note_decision(&mut self, station: &Station, footing: &Footing) {
        let is_challenge = footing.term().is_some_and(|term| self.wants_change(station, term));
        self.challenged = is_challenge.then(Instant::now);
    }

    /// The run of `key`, if it could take the mint at once.
    pub(super) fn fit(
        station: &Station,
        footing: &Footing,
        key: NodeKey,
    ) -> Option<(NodeKey, u64)> {
        let standing =
            if key == station.key() { Some(station.standing()) } else { station.mesh.alive(key) }?;
        let held = standing.held.map_or(0, |held| held.size.0);
        let is_near = held + station.settings.mint.max_tail.max(STRIDE) >= footing.size().0;
        let is_sound = footing.coming_roster().has(key) && !station.is_convict(key);
        (is_near && is_sound && standing.abstains_to < footing.number)
            .then_some((key, standing.run))
    }

    /// Who should have the mint by the schedule, if its slot is over and that is another.
    pub(super) fn due_heir(station: &Station, footing: &Footing) -> Option<NodeKey> {
        let (term, slot) = (footing.term()?, schedule::slot(&station.rules, clock::now()));
        let is_over = schedule::slot(&station.rules, term.since) < slot
            || !footing.coming_roster().has(term.mint);
        let mut hosts = schedule::hosts(footing.coming_roster(), slot).filter(|_| is_over);
        hosts
            .find(|&key| Watch::fit(station, footing, key).is_some())
            .filter(|&heir| heir != term.mint)
    }

    /// Brings this node's grievance up to date. It is called a few times a second.
    pub(super) fn review(&mut self, station: &Arc<Station>, footing: &Footing) {
        let (Some(term), Some(last)) = (footing.term(), &footing.last) else { return };
        if self.epoch.replace(term.epoch) != Some(term.epoch) {
            (self.late, self.due_since, self.censors, self.roomy_since) =
                (0, None, false, Instant::now());
            self.challenged = None;
        }
        if std::mem::replace(&mut self.counted, footing.number) != footing.number {
            self.late =
                if last.round > 0 && !last.decision.opens_term() { self.late + 1 } else { 0 };
        }
        while let Some(found) = self.inquiries.try_join_next() {
            self.censors |= matches!(found, Ok(Some(epoch)) if epoch == term.epoch);
        }
        self.compare_accused(station);
        // A mint with a long tail rightly waits, and this node may be the one that it waits for.
        let minted =
            station.mesh.alive(term.mint).and_then(|mint| mint.held).map_or(0, |held| held.size.0);
        let tail = minted.saturating_sub(footing.size().0);
        if 2 * tail >= station.settings.mint.max_tail.min(2 * STRIDE) || self.is_gone(station, term)
        {
            self.roomy_since = Instant::now();
        }
        self.due_since =
            Watch::due_heir(station, footing).map(|_| self.due_since.unwrap_or_else(Instant::now));

        let grievance = if term.mint == station.key() {
            None
        } else if self.is_ignored(station) {
            Some("the mint ignores a payment that this node forwards")
        } else if self.censors {
            Some("the mint rejects a valid payment")
        } else {
            self.due_since
                .filter(|since| since.elapsed() > OVERSTAY)
                .map(|_| "the mint stays past its term")
        };
        let before = std::mem::replace(&mut station.mood.lock().grievance, grievance);
        grievance
            .filter(|_| before != grievance)
            .into_iter()
            .for_each(|cause| tracing::warn!("{cause}"));
    }

    fn is_ignored(&mut self, station: &Station) -> bool {
        let owed = station.node.owed_for().unwrap_or_default().min(self.roomy_since.elapsed());
        if owed > PLEAD_AFTER {
            self.plead(station, || station.node.unanswered());
        }
        owed > IGNORED_AFTER
    }

    fn plead(&mut self, station: &Station, payments: impl FnOnce() -> Vec<Vec<u8>>) {
        if self.pleaded.elapsed() > PLEAD_AFTER {
            self.pleaded = Instant::now();
            station.mesh.broadcast(&Gossip::Plea(payments().into_iter().map(Payment).collect()));
        }
    }

    /// Forwards what another super peer pleads for, and sees what the mint makes of it.
    pub(super) fn take_plea(&mut self, station: &Arc<Station>, payments: Vec<Payment>) {
        let (station, epoch) = (station.clone(), self.epoch);
        self.inquire(async move {
            let payments: Vec<_> = payments.into_iter().map(|payment| payment.0).collect();
            // It must be valid before and after, or the rejection may have been right at its time.
            let valid = |payments: Vec<Vec<u8>>| {
                station.node.blocking(move |node| {
                    payments.into_iter().find(|each| node.ledger().would_accept(each))
                })
            };
            let suspect = valid(payments.clone()).await?;
            let answers = station.node.submit_all(&payments).await.ok()?;
            let answer = answers.get(payments.iter().position(|payment| *payment == suspect)?)?;
            epoch
                .filter(|_| is_doubtful(*answer))
                .zip(valid(vec![suspect]).await)
                .map(|(epoch, _)| epoch)
        });
    }

    /// Judges a payment that the entry at `index` rejects, and tells the others if it is valid.
    pub(super) fn take_doubt(&mut self, station: &Arc<Station>, index: LogIndex, payment: Vec<u8>) {
        let station = station.clone();
        self.inquire(async move {
            let checking = station.node.blocking(move |node| {
                let ledger = node.ledger();
                let event =
                    ledger.receipt_at(index, coopmint_protocol::Level::Accepted).ok()?.entry.event;
                if !is_doubtful(event) || !ledger.would_accept(&payment) {
                    return None;
                }
                if let Ok(Some(evidence)) = ledger.false_rejection(index, &payment) {
                    tracing::error!("{}", node.convict(&evidence));
                }
                Some(payment)
            });
            station.mesh.broadcast(&Gossip::Plea(vec![Payment(checking.await?)]));
            None
        });
    }

    /// Takes another super peer's charge.
    pub(super) fn take_charge(&mut self, station: &Arc<Station>, from: NodeKey, it: Box<Evidence>) {
        self.accused.insert(from, *it.accused());
        self.take_evidence(station, it);
    }

    /// An invalid entry that only others were shown takes a replay to judge. But once the mint
    /// has shown this node something else in its place, there are two histories, which take none.
    fn compare_accused(&mut self, station: &Arc<Station>) {
        let held = station.ledger().marks().held;
        let (reached, ahead): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.accused).into_iter().partition(|(_, it)| it.size <= held);
        self.accused = ahead;
        for accused in reached.values().filter(|accused| !station.is_convict(accused.signer)) {
            if let Ok(Some(evidence)) = station.ledger().contradiction(accused) {
                self.take_evidence(station, evidence.into());
            }
        }
    }

    /// Checks a charge, as far as that can be done without a ledger.
    pub(super) fn take_evidence(&mut self, station: &Arc<Station>, evidence: Box<Evidence>) {
        let station = station.clone();
        self.inquire(async move {
            let trust = station.lineage().trust.clone();
            let checking = station.node.blocking(move |node| {
                evidence
                    .check(&trust)
                    .is_ok()
                    .then(|| tracing::error!("{}", node.convict(&evidence)))
            });
            checking.await.and(None)
        });
    }

    fn inquire(&mut self, inquiry: impl Future<Output = Option<Epoch>> + Send + 'static) {
        if self.inquiries.len() < MAX_INQUIRIES {
            self.inquiries.spawn(inquiry);
        }
    }
}

/// Whether it is a rejection that the ledger alone can judge. The mint may set its own block size.
fn is_doubtful(event: Event) -> bool {
    let own_call = [Reason::Busy, Reason::FreeQuota, Reason::TooLarge];
    matches!(event, Event::Rejected { reason, .. } if !own_call.contains(&reason))
}
