//! Following a ledger whose mint changes, and whose tail may be set aside.
//!
//! A backbone's feed starts at the follower's floor, not at its end. What the two ledgers share
//! is passed over. Where they part, a certificate decides which tail stays: an entry goes only once
//! another is proved to be final in its place, whoever has signed for what.

use std::sync::Arc;

use coopmint_finality::Provenance;
use coopmint_log::TreeHead;
use coopmint_protocol::certificate::{Certificate, Term};
use coopmint_protocol::{Checkpoint, LogIndex, Timestamp};

use super::error::{FollowError, bad_feed};
use super::rewind::rewind;
use super::run::{Reading, Run};
use super::{FeedReader, Follower, parting};
use crate::mint::{Committer, MAX_TAIL_LEN, Mint, MintOptions, Retired};
use crate::{Error, Evidence, Ledger};

/// The longest tail that a mint may be set to keep. A follower holds at most twice as much.
pub const MAX_TAIL: u64 = 1 << 20;

impl Follower {
    pub(super) fn take_terms(
        &mut self,
        reading: &Reading<'_>,
        reader: &mut FeedReader,
    ) -> Result<(), FollowError> {
        let changes = reading.certificates.iter().filter(|it| it.decision.next_roster.is_some());
        changes.into_iter().try_for_each(|change| self.certify(change))?;
        let offered: Vec<_> = reader.goal.iter().chain(&reading.certificates).cloned().collect();
        reader.goal = offered.last().cloned();
        let mut evidence = None;
        let taken = match self.take_groups(reading, reader, &offered, &mut evidence) {
            Err(local @ FollowError::Local(_)) => return Err(local),
            taken => taken,
        };
        // What is proved counts even if the feed then goes wrong, so that the next starts later.
        let settled = self.settle(reading, &offered);
        self.straighten()?;
        match (settled, evidence) {
            (Err(local @ FollowError::Local(_)), _) => Err(local),
            (_, Some(evidence)) => Err(FollowError::Misconduct(evidence.into())),
            (settled, None) => taken.and(settled),
        }
    }

    fn take_groups(
        &mut self,
        reading: &Reading<'_>,
        reader: &mut FeedReader,
        offered: &[Arc<Certificate>],
        evidence: &mut Option<Evidence>,
    ) -> Result<(), FollowError> {
        let mut run = reading.run(reader.cursor);
        while let Some(group) = run.groups().next() {
            // It may end the term of the ledger's tail.
            if let Some(opening) = group.opening() {
                self.certify(&opening.into())?;
            }
            self.straighten()?;
            let taken = if group.first >= self.next() {
                let later = run.groups().skip(1).take_while(|group| group.opening().is_none());
                let term = run.split_off(1 + later.count()).expect("it has that many groups");
                self.extend(term).map(|()| term)?
            } else if self.overlap(group)? {
                run.split_off(1).expect("it has that group")
            } else {
                if evidence.is_none() {
                    *evidence = parting::equivocation(self.ledger(), group)?;
                }
                let lost = self.lost_entry(run, reading, offered)?;
                let lost =
                    lost.ok_or_else(|| bad_feed("its ledger has another tail than this one"))?;
                self.give_way(lost, reader.passed)?;
                continue;
            };
            reader.passed = taken.checkpoints.last().copied();
        }
        Ok(())
    }

    /// Applies what the ledger now reaches, and raises its floor as far as the feed proves.
    fn settle(
        &self,
        reading: &Reading<'_>,
        offered: &[Arc<Certificate>],
    ) -> Result<(), FollowError> {
        let (ledger, held) = (self.ledger(), self.next());
        let reached = offered.iter().rfind(|each| each.decision.size() <= held);
        let (newest, goal) = (ledger.newest_certificate(), offered.last());
        newest.iter().chain(reached).chain(goal).try_for_each(|each| self.certify(each))?;
        let is_news = |(size, _): &&(LogIndex, _)| ledger.floor() < *size && *size <= held;
        let Some((goal, (size, proof))) = goal.zip(reading.prefix.as_ref().filter(is_news)) else {
            return Ok(());
        };
        let Some(decided) = self.decided_by(goal)? else { return Ok(()) };
        let ours = ledger.log().head_at(*size).map_err(Error::from)?;
        if proof.verify(&ours, &decided).is_err() {
            return Err(bad_feed("its ledger does not lead to its certificate"));
        }
        Ok(ledger.raise_floor(*size)?)
    }

    fn certify(&self, certificate: &Arc<Certificate>) -> Result<(), FollowError> {
        self.ledger().certify(certificate, Provenance::Hearsay).map_err(|error| match error {
            Error::Uncertified(_) => bad_feed(error),
            local => local.into(),
        })
    }

    /// Takes `certificate` in, and checks it even if it is too old to change anything.
    fn check(&self, certificate: &Arc<Certificate>) -> Result<(), FollowError> {
        self.certify(certificate)?;
        let decisions = self.ledger().decisions().expect("this is a backbone");
        if decisions.newest.is_some_and(|newest| newest == *certificate) {
            return Ok(());
        }
        let checked = decisions.lineage.trust.check_certificate(certificate);
        checked.map_err(|cause| bad_feed(Error::Uncertified(cause.to_string())))
    }

    /// What `certificate` proves to be final. That of a roster which has ended proves nothing.
    fn decided_by(&self, certificate: &Arc<Certificate>) -> Result<Option<TreeHead>, FollowError> {
        if self.ledger().lineage().is_none_or(|lineage| lineage.is_superseded(certificate)) {
            return Ok(None);
        }
        self.check(certificate).map(|()| certificate.decision.checkpoint.map(|it| it.head()))
    }

    /// The term that `run` starts, if it starts one. Nobody answers for a term that is not certified.
    fn opened_term(&self, run: Run<'_>) -> Result<Option<Term>, FollowError> {
        let Some(opening) = run.opening().map(Arc::new) else { return Ok(None) };
        self.check(&opening)?;
        let (ledger, decision) = (self.ledger(), &opening.decision);
        let is_here =
            decision.size() == run.first && decision.checkpoint.is_none_or(|it| ledger.holds(&it));
        let is_seated = ledger.trust().is_some_and(|it| it.check(&run.checkpoints[0]).is_ok());
        if !(is_here && is_seated) {
            return Err(bad_feed("it sent a term that does not start where this ledger ends"));
        }
        Ok(Some(decision.term))
    }

    /// Takes entries of one term that continue the ledger.
    fn extend(&mut self, run: Run<'_>) -> Result<(), FollowError> {
        let ledger = self.ledger().clone();
        let order = ledger.state.order.lock().clone();
        if run.first != order.next {
            return Err(bad_feed("this ledger's tail has been set aside meanwhile"));
        }
        let opened = self.opened_term(run)?;
        let (epoch, mint) =
            opened.map_or((order.epoch, order.mint), |term| (term.epoch, Some(term.mint)));
        if ledger.certificate().is_some_and(|applied| epoch < applied.decision.term.epoch) {
            return Err(bad_feed("it sent entries of a term that has ended"));
        }
        if mint.is_none() || run.checkpoints.iter().any(|checkpoint| checkpoint.epoch != epoch) {
            return Err(bad_feed("it sent a checkpoint of another epoch than its entries"));
        }
        let tail = order.next.0.saturating_sub(ledger.floor().0);
        if tail > 2 * MAX_TAIL || ledger.tail_len() > 2 * MAX_TAIL_LEN {
            return Err(bad_feed("it sent too long a tail that is not final"));
        }
        if goes_against_newest(&ledger, run)? {
            return Err(bad_feed("it sent entries that go against the newest decision"));
        }
        if opened.is_some() {
            ledger.upkeep().cut_due_snapshot();
        }
        self.mint = mint;
        self.take_or_convict(run)
    }

    /// Takes one group that starts within the ledger, unless it goes against that.
    fn overlap(&mut self, group: Run<'_>) -> Result<bool, FollowError> {
        let (held, theirs) = (self.next(), group.checkpoints[0]);
        if theirs.size <= held {
            return Ok(self.ledger().holds(&theirs));
        }
        let rest = group.starting_at(held);
        let continues = self.writer()?.head_after(&rest.batches()) == theirs.head();
        if continues { self.extend(rest).map(|()| true) } else { Ok(false) }
    }

    /// The ledger's entry in whose place the first group of `run` has one that is proved final.
    fn lost_entry(
        &self,
        run: Run<'_>,
        reading: &Reading<'_>,
        offered: &[Arc<Certificate>],
    ) -> Result<Option<LogIndex>, FollowError> {
        let group = run.groups().next().expect("a group has gone against the ledger");
        let Some(index) = parting::first_difference(self.ledger(), group)? else { return Ok(None) };
        let (log, theirs) = (self.ledger().log(), run.starting_at(index));
        // Either the run reaches a decision, or it comes with a proof that it is on its way to one.
        if let Some(reached) = offered.iter().rfind(|each| each.decision.size() <= run.end())
            && let Some(decided) = self.decided_by(reached)?
            && parting::leads_to(&log, theirs, decided)?
        {
            return Ok(Some(index));
        }
        if let Some((goal, (size, proof))) = offered.last().zip(reading.prefix.as_ref())
            && let Some(prefix) = run.checkpoints.iter().find(|each| each.size == *size)
            && let Some(decided) = self.decided_by(goal)?
            && proof.verify(&prefix.head(), &decided).is_ok()
            && parting::leads_to(&log, theirs, prefix.head())?
        {
            return Ok(Some(index));
        }
        Ok(None)
    }

    /// Sets aside entry `lost` and all after it, and as little before it as can be.
    ///
    /// A ledger ends at a checkpoint. If the feed's last one will do, the feed can go on from there.
    fn give_way(&mut self, lost: LogIndex, passed: Option<Checkpoint>) -> Result<(), FollowError> {
        let passed = match passed {
            Some(passed) if parting::could_end_at(self.ledger(), &passed)? => Some(passed),
            _ => None,
        };
        let place = |ledger: &Ledger| {
            let floor = ledger.decisions()?.yields_from().filter(|&floor| floor <= lost)?;
            Some(passed.map_or(floor, |passed| floor.max(passed.size)))
        };
        self.cut(place, passed)?;
        match self.next() <= lost {
            true => Ok(()),
            false => Err(bad_feed("its ledger goes against what is final in this one")),
        }
    }

    /// Sets the tail aside if it goes against what has been decided.
    pub fn straighten(&mut self) -> Result<(), Error> {
        if self.writer.is_none() || self.ledger().stray_from().is_none() {
            return Ok(());
        }
        self.cut(Ledger::stray_from, None)
    }

    fn cut(
        &mut self,
        place: impl FnOnce(&Ledger) -> Option<LogIndex>,
        offered: Option<Checkpoint>,
    ) -> Result<(), Error> {
        let ledger = self.ledger().clone();
        let _no_certificate_meanwhile =
            ledger.finality.as_ref().map(|finality| finality.store.lock());
        if let Some(keep) = place(&ledger).filter(|&keep| keep < self.next()) {
            let writer = self.writer.take().ok_or(Error::Stopped)?;
            let (writer, tail) = rewind(&ledger, writer, keep, offered)?;
            self.writer = Some(writer);
            self.salvage.extend(tail);
        }
        Ok(())
    }

    /// The payments and records of the tails that were set aside since the last call.
    pub fn salvage(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.salvage)
    }

    /// Begins the term that the ledger's certificate gives to this key, and lends it the log.
    ///
    /// `None` means that the ledger is not at the start of such a term.
    pub fn begin_term(
        &mut self,
        options: MintOptions,
        now: Timestamp,
    ) -> Result<Option<(Mint, Committer)>, Error> {
        self.straighten()?;
        let ledger = self.ledger().clone();
        let (next, order) = (self.next(), ledger.state.order.lock().clone());
        let opening = ledger.certificate().filter(|certificate| {
            let (decision, term) = (&certificate.decision, certificate.decision.term);
            let is_new = order.mint.is_none() || order.epoch < term.epoch;
            term.mint == options.key.public() && is_new && decision.size() == next
        });
        let Some(opening) = opening else { return Ok(None) };
        let Some(writer) = self.writer.take() else { return Ok(None) };
        ledger.upkeep().cut_due_snapshot();
        Mint::begin_term(ledger, writer, options, &opening, now).map(Some)
    }

    /// Takes the log back from a committer whose mint has stopped.
    pub fn end_term(&mut self, retired: Retired) {
        self.writer = Some(retired.0);
    }
}

/// Whether `run`, which continues the ledger, would be stored only to be set aside at once.
fn goes_against_newest(ledger: &Ledger, run: Run<'_>) -> Result<bool, Error> {
    let decided = ledger.newest_certificate().and_then(|newest| newest.decision.checkpoint);
    let Some(decided) = decided.filter(|it| run.first < it.size && it.size <= run.end()) else {
        return Ok(false);
    };
    // A checkpoint that misstates its entries convicts the mint, so they need no hashing here.
    match run.checkpoints.iter().find(|each| each.size == decided.size) {
        Some(theirs) => Ok(theirs.root != decided.root),
        None => parting::leads_to(&ledger.log(), run, decided.head()).map(|leads| !leads),
    }
}
