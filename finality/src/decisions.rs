//! What a backbone has decided, and how one ledger stands to it.
//!
//! A certificate is *applied* once the ledger holds its entries. Until then it only says where the
//! ledger has to get to. Only the roster in office is listened to. And only a certificate ever
//! takes an entry out of a ledger, so a node keeps all that it has voted for.

use std::sync::Arc;

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Checkpoint, Epoch, LogIndex, NodeKey, ReceiptError, Roster, Trust};

/// The most roster changes in one message. The rest come with the next.
const MAX_CHANGES: usize = 16;

/// A backbone's rosters, and the certificate of each after the first.
#[derive(Clone)]
pub struct Lineage {
    /// Trusts them all, each for its own time.
    pub trust: Trust,
    /// The changes, oldest first.
    pub changes: Vec<Arc<Certificate>>,
}

impl Lineage {
    /// The founders alone. `None` is a chain with a lone mint.
    pub fn founding(chain: &Chain) -> Option<Lineage> {
        let trust = chain.backbone().and(Trust::founders(chain))?;
        Some(Lineage { trust, changes: Vec::new() })
    }

    /// The roster in office.
    pub fn roster(&self) -> &Roster {
        self.trust.rosters().last().expect("there are the founders")
    }

    /// Takes `certificate` in if it is the next change, and says whether it was.
    pub fn follow(&mut self, certificate: &Arc<Certificate>) -> Result<bool, ReceiptError> {
        let is_next = self.trust.follow(certificate)?;
        self.changes.extend(is_next.then(|| certificate.clone()));
        Ok(is_next)
    }

    /// Whether `certificate` is by a roster that has ended, and is not the one that ended it.
    ///
    /// It may be true. But those keys have nothing left at stake, so it decides nothing.
    pub fn is_superseded(&self, certificate: &Certificate) -> bool {
        let end = self.changes.get(certificate.decision.roster as usize);
        end.is_some_and(|end| end.decision != certificate.decision)
    }

    /// The next few changes, for a node that knows of so many.
    pub fn changes_after(&self, known: u32) -> Vec<Certificate> {
        let lacking = self.changes.iter().skip(known as usize).take(MAX_CHANGES);
        lacking.map(|change| Certificate::clone(change)).collect()
    }
}

/// Where a certificate comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    /// This node has checked its votes already.
    Checked,
    /// A peer sent it.
    Hearsay,
}

/// Why a certificate is not taken.
#[derive(Debug)]
pub enum Refusal {
    /// It does not hold.
    Unsound(ReceiptError),
    /// It holds, and so does this other one for the same decision.
    Schism(Arc<Certificate>),
}

/// What has been decided, as far as one node knows. Cheap to clone.
#[derive(Clone)]
pub struct Decisions {
    /// The rosters.
    pub lineage: Arc<Lineage>,
    /// The highest decision heard of.
    pub newest: Option<Arc<Certificate>>,
    /// The highest decision whose entries the ledger holds.
    pub applied: Option<Arc<Certificate>>,
    /// The ledger is proved to be a part of the final one up to here.
    pub floor: LogIndex,
}

fn number(certificate: Option<&Arc<Certificate>>) -> u64 {
    certificate.map_or(0, |certificate| certificate.decision.number)
}

impl Decisions {
    /// The most certificates that one message needs.
    pub const MAX_NEWS: usize = MAX_CHANGES + 1;

    /// What a node has stored. A change of roster is stored first, and outranks any decision
    /// that is older, or that its roster made up later.
    pub fn new(
        lineage: Arc<Lineage>,
        [newest, applied]: [Option<Arc<Certificate>>; 2],
        floor: LogIndex,
    ) -> Decisions {
        let end = lineage.changes.last();
        let is_in_office =
            |it: &Arc<Certificate>| it.decision.roster as usize >= lineage.changes.len();
        let is_in_time = |it: &Arc<Certificate>| {
            let end = lineage.changes.get(it.decision.roster as usize);
            end.is_none_or(|end| it.decision.number <= end.decision.number)
        };
        let newest = newest.filter(is_in_office).or(end.cloned());
        Decisions { newest, applied: applied.filter(is_in_time), floor, lineage }
    }

    /// The number of the newest decision.
    pub fn number(&self) -> u64 {
        number(self.newest.as_ref())
    }

    /// The mint, by the newest decision.
    pub fn mint(&self) -> Option<NodeKey> {
        self.newest.as_ref().map(|newest| newest.decision.term.mint)
    }

    /// Whether the ledger holds all that the newest decision has made final.
    pub fn is_level(&self) -> bool {
        number(self.applied.as_ref()) == self.number()
    }

    /// The number of entries that are shown as final.
    pub fn size(&self) -> LogIndex {
        self.applied.as_ref().map_or(LogIndex(0), |applied| applied.decision.size())
    }

    /// The certificates that a peer lacks, if it knows of so many changes and decisions.
    pub fn news_for(&self, changes: u32, decided: u64) -> Vec<Certificate> {
        let mut news = self.lineage.changes_after(changes);
        news.extend(self.newest.as_deref().filter(|_| self.number() > decided).cloned());
        news
    }

    /// How things stand with `certificate` taken in. `None` if it changes nothing.
    pub fn with(
        &self,
        certificate: &Arc<Certificate>,
        from: Provenance,
        holds: impl FnOnce(&Checkpoint) -> bool,
    ) -> Result<Option<Decisions>, Refusal> {
        let (decision, mut lineage) = (&certificate.decision, self.lineage.clone());
        if lineage.is_superseded(certificate) {
            return Ok(None);
        }
        let end = self.lineage.changes.get(decision.roster as usize);
        let mut known = [end, self.newest.as_ref(), self.applied.as_ref()].into_iter().flatten();
        let twin = known.find(|known| known.decision.number == decision.number).cloned();
        let rival = twin.clone().filter(|twin| twin.decision != *decision);
        let is_change = decision.next_roster.is_some() && end.is_none();
        let is_newest = decision.number > self.number();
        let applies = decision.number > number(self.applied.as_ref())
            && decision.checkpoint.as_ref().is_none_or(holds);
        if !(is_change || is_newest || applies || rival.is_some()) {
            return Ok(None);
        }
        if from == Provenance::Hearsay && (twin.is_none() || rival.is_some()) {
            lineage.trust.check_certificate(certificate).map_err(Refusal::Unsound)?;
        }
        if let Some(rival) = rival {
            return Err(Refusal::Schism(rival));
        }
        let certificate = twin.as_ref().unwrap_or(certificate);
        if is_change {
            Arc::make_mut(&mut lineage).follow(certificate).map_err(Refusal::Unsound)?;
        }
        let or = |is_news, old: &Option<_>| {
            if is_news { Some(certificate.clone()) } else { old.clone() }
        };
        let latest = [or(is_newest, &self.newest), or(applies, &self.applied)];
        let floor = if applies { self.floor.max(decision.size()) } else { self.floor };
        Ok(Some(Decisions::new(lineage, latest, floor)))
    }

    /// Where a ledger of `held` entries must be cut, if its tail goes against what is decided.
    pub fn stray_from(
        &self,
        (held, epoch): (LogIndex, Epoch),
        holds: impl FnOnce(&Checkpoint) -> bool,
    ) -> Option<LogIndex> {
        let decided = self.newest.as_ref()?.decision.checkpoint;
        if decided.is_some_and(|decided| decided.size <= held && !holds(&decided)) {
            return Some(self.floor).filter(|&floor| floor < held);
        }
        let has_ended = epoch < self.applied.as_ref()?.decision.term.epoch;
        Some(self.floor).filter(|&keep| has_ended && keep < held)
    }

    /// Where a ledger may be cut to take a feed whose tail is another.
    ///
    /// A ledger that is level may have been voted for, and stays. One that is not has nothing
    /// that the voters of the newest decision lack.
    pub fn yields_from(&self) -> Option<LogIndex> {
        (!self.is_level()).then_some(self.floor)
    }
}
