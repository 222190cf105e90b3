//! Following a ledger whose mint changes, and whose tail may be set aside.
//!
//! A backbone's feed starts at the follower's floor, not at its end. What the two ledgers share
//! is passed over. Where they part, a certificate decides which tail stays.

use std::sync::Arc;

use coopmint_finality::{Lineage, Provenance};
use coopmint_log::{ConsistencyProof, RangeProof, body_hash};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Entry, Level, LogIndex, ReceiptRun, Timestamp};

use super::Follower;
use super::error::{FollowError, bad_feed};
use super::rewind::rewind;
use super::run::{Reading, Run};
use crate::mint::{Committer, MAX_TAIL_LEN, Mint, MintOptions, Retired};
use crate::replay::RawEntry;
use crate::{Error, Evidence};

/// The longest tail that a mint may be set to keep. A follower holds at most twice as much.
pub const MAX_TAIL: u64 = 1 << 20;

impl Follower {
    pub(super) fn take_terms(
        &mut self,
        reading: &Reading<'_>,
        mut run: Run<'_>,
        goal: &mut Option<Arc<Certificate>>,
    ) -> Result<(), FollowError> {
        let certificates: Vec<_> = reading.certificates.iter().cloned().map(Arc::new).collect();
        let changes = certificates.iter().filter(|each| each.decision.next_roster.is_some());
        changes.into_iter().try_for_each(|change| self.certify(change))?;
        let mut evidence = None;
        while let Some(group) = run.groups().next() {
            if let Some(opening) = group.opening() {
                self.certify(&opening.into())?;
            }
            self.straighten()?;
            if group.first >= self.next() {
                let later = run.groups().skip(1).take_while(|group| group.opening().is_none());
                let term = run.split_off(1 + later.count()).expect("it has that many groups");
                self.extend(term)?;
            } else if self.overlap(group)? {
                run.split_off(1);
            } else {
                evidence = evidence.or(self.equivocation_evidence(group)?);
                certificates.last().into_iter().try_for_each(|last| self.certify(last))?;
                if !self.give_way(group)? {
                    let other = || bad_feed("its ledger has another tail than this one");
                    return Err(
                        evidence.map_or_else(other, |it| FollowError::Misconduct(it.into()))
                    );
                }
            }
        }

        let held = self.next();
        let offered = goal.take().into_iter().chain(certificates);
        let (reached, ahead): (Vec<_>, Vec<_>) =
            offered.partition(|each| each.decision.size() <= held);
        *goal = ahead.last().cloned();
        let newest = self.ledger().newest_certificate();
        newest
            .iter()
            .chain(reached.last())
            .chain(&*goal)
            .try_for_each(|each| self.certify(each))?;
        if let (Some(goal), Some((size, proof))) = (goal, &reading.prefix) {
            self.prove_prefix(goal, *size, proof)?;
        }
        self.straighten()?;
        evidence.map_or(Ok(()), |evidence| Err(FollowError::Misconduct(evidence.into())))
    }

    fn certify(&self, certificate: &Arc<Certificate>) -> Result<(), FollowError> {
        self.ledger().certify(certificate, Provenance::Hearsay).map_err(|error| match error {
            Error::Uncertified(_) => bad_feed(error),
            local => local.into(),
        })
    }

    fn prove_prefix(
        &self,
        goal: &Certificate,
        size: LogIndex,
        proof: &ConsistencyProof,
    ) -> Result<(), FollowError> {
        let ledger = self.ledger();
        let counts = |lineage: &Arc<Lineage>| size <= self.next() && !lineage.is_superseded(goal);
        let Some(lineage) = ledger.lineage().filter(counts) else { return Ok(()) };
        // An old certificate is passed over unchecked, which will not do for a proof.
        let is_checked =
            ledger.newest_certificate().is_some_and(|newest| newest.decision == goal.decision)
                || lineage.trust.check_certificate(goal).is_ok();
        let ours = ledger.log().head_at(size).map_err(Error::from)?;
        let decided = goal.decision.checkpoint.filter(|_| is_checked);
        if decided.is_none_or(|decided| proof.verify(&ours, &decided.head()).is_err()) {
            return Err(bad_feed("its ledger does not lead to its certificate"));
        }
        Ok(ledger.raise_floor(size)?)
    }

    /// Takes entries of one term that continue the ledger.
    fn extend(&mut self, run: Run<'_>) -> Result<(), FollowError> {
        let ledger = self.ledger().clone();
        let order = ledger.state.order.lock().clone();
        let opened = run.opening().map(|opening| opening.decision.term);
        let (epoch, mint) =
            opened.map_or((order.epoch, order.mint), |term| (term.epoch, Some(term.mint)));
        if run.first != order.next {
            return Err(bad_feed("this ledger's tail has been set aside meanwhile"));
        }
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

    /// Sets aside what goes against `group`, if that may go. Says whether the group comes next.
    fn give_way(&mut self, group: Run<'_>) -> Result<bool, Error> {
        let (ledger, first) = (self.ledger(), group.first);
        if ledger.trust().is_none_or(|trust| trust.check(&group.checkpoints[0]).is_err()) {
            return Ok(false);
        }
        // A ledger ends at a checkpoint, so without one here the feed has to start again.
        let last = first.0.checked_sub(1).map(|last| ledger.checkpoint_covering(LogIndex(last)));
        let is_signed = last.transpose()?.is_some_and(|last| last.size == first);
        self.cut(|ledger| {
            let floor = ledger.decisions()?.yields_from().filter(|&floor| floor <= first)?;
            Some(if is_signed { first } else { floor })
        })?;
        Ok(self.next() == first)
    }

    /// Evidence, if the mint of this ledger's tail signed `group` too, in the same epoch.
    fn equivocation_evidence(&self, group: Run<'_>) -> Result<Option<Evidence>, Error> {
        let (ledger, mut entries) = (self.ledger(), Vec::new());
        let first = LogIndex(group.first.0.saturating_sub(1));
        ledger.held_entries(first..group.first, |_, entry, hash, _| {
            entries.push((entry, hash));
            Ok::<_, Error>(())
        })?;
        let hashed =
            |raw: &RawEntry<'_>| Some((Entry::decode(raw.header).ok()?, body_hash(raw.body?)));
        entries.extend(group.entries.iter().map_while(hashed));
        let proof = match first < group.first {
            true => ledger.log().range_proof(first..group.first, group.first)?,
            false => RangeProof(Vec::new()),
        };
        let (level, checkpoint, certificate) = (Level::Accepted, group.checkpoints[0], Vec::new());
        let run = ReceiptRun { level, first, entries, proof, checkpoint, certificate };
        ledger.evidence().breach(&run)
    }

    /// Sets the tail aside if it goes against what has been decided.
    pub fn straighten(&mut self) -> Result<(), Error> {
        if self.writer.is_none() || self.ledger().stray_from().is_none() {
            return Ok(());
        }
        self.cut(crate::Ledger::stray_from)
    }

    fn cut(&mut self, place: impl FnOnce(&crate::Ledger) -> Option<LogIndex>) -> Result<(), Error> {
        let ledger = self.ledger().clone();
        let _no_certificate_meanwhile =
            ledger.finality.as_ref().map(|finality| finality.store.lock());
        if let Some(keep) = place(&ledger).filter(|&keep| keep < self.next()) {
            let (writer, tail) = rewind(&ledger, self.writer.take().ok_or(Error::Stopped)?, keep)?;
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
