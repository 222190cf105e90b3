//! What a backbone has decided, and how this ledger stands to it.
//!
//! A certificate is durable before anyone is shown what it makes final. It is *applied* once
//! the ledger holds its entries; until then it only says where the ledger has to get to.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use coopmint_log::Reader;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Checkpoint, LogIndex, Timestamp};
use parking_lot::{Mutex, RwLock};

use super::Ledger;
use crate::agents::Agents;
use crate::store::certificates::{Latest, Lineage, Store};
use crate::{CLOCK_TOLERANCE, Error};

pub(crate) struct Finality {
    /// Held while a certificate is taken in, and while a tail is set aside.
    pub(crate) store: Mutex<Store>,
    pub(crate) latest: RwLock<Latest>,
    pub(crate) lineage: RwLock<Arc<Lineage>>,
    /// From the first to the last entry that came with a time far from this node's clock.
    pub(crate) untimely: Mutex<Range<LogIndex>>,
}

impl Finality {
    /// `None` is a chain with a lone mint.
    pub(super) fn open(dir: &Path, chain: &Chain, log: &Reader) -> Result<Option<Finality>, Error> {
        let Some(lineage) = Lineage::read(dir, chain)? else { return Ok(None) };
        let (store, mut latest) = Store::open(dir)?;
        // A backup's certificates are copied before its log, but a log may be restored alone.
        let is_lost =
            |applied: &Arc<Certificate>| !is_in(log, applied.decision.checkpoint.as_ref());
        if latest.floor > log.size() || latest.applied.as_ref().is_some_and(is_lost) {
            (latest.applied, latest.floor) = (None, LogIndex(0));
        }
        Ok(Some(Finality {
            store: Mutex::new(store),
            latest: RwLock::new(latest),
            lineage: RwLock::new(lineage.into()),
            untimely: Mutex::default(),
        }))
    }

    pub(super) fn size(&self) -> LogIndex {
        self.latest.read().applied.as_ref().map_or(LogIndex(0), |applied| applied.decision.size())
    }
}

fn is_in(log: &Reader, checkpoint: Option<&Checkpoint>) -> bool {
    checkpoint.is_none_or(|wanted| log.head_at(wanted.size).is_ok_and(|head| head == wanted.head()))
}

fn number(certificate: Option<&Arc<Certificate>>) -> u64 {
    certificate.map_or(0, |certificate| certificate.decision.number)
}

/// Where a certificate comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Provenance {
    /// This node has checked its votes already.
    Checked,
    /// A peer sent it.
    Hearsay,
}

impl Ledger {
    /// Whether super peers decide what is final.
    pub fn is_backbone(&self) -> bool {
        self.finality.is_some()
    }

    /// A backbone's rosters.
    pub fn lineage(&self) -> Option<Arc<Lineage>> {
        Some(self.finality.as_ref()?.lineage.read().clone())
    }

    /// The certificate of the highest decision that this node has heard of.
    pub fn newest_certificate(&self) -> Option<Arc<Certificate>> {
        self.finality.as_ref()?.latest.read().newest.clone()
    }

    /// The certificate of what this ledger shows as final.
    pub fn certificate(&self) -> Option<Arc<Certificate>> {
        self.finality.as_ref()?.latest.read().applied.clone()
    }

    /// The entries that will never be set aside. While catching up, more than are shown as final.
    pub fn floor(&self) -> LogIndex {
        self.finality.as_ref().map_or_else(|| self.size(), |finality| finality.latest.read().floor)
    }

    /// Whether the ledger has validated and stored all that `checkpoint` covers.
    pub fn holds(&self, checkpoint: &Checkpoint) -> bool {
        checkpoint.size <= self.marks().held && is_in(&self.log(), Some(checkpoint))
    }

    /// The most that can be made final without an entry that came at the wrong time.
    pub fn timely_size(&self) -> LogIndex {
        let untimely = self.finality.as_ref().map(|finality| finality.untimely.lock().clone());
        let (marks, untimely) = (self.marks(), untimely.unwrap_or_default());
        if untimely.end > marks.size { untimely.start.max(marks.size) } else { marks.held }
    }

    /// Finds the entries of the tail that are ahead of the clock, which a restart has forgotten.
    ///
    /// Those that are behind it may have come in time. Blocks.
    pub fn review_tail(&self, now: Timestamp) -> Result<(), Error> {
        let (Some(finality), marks) = (&self.finality, self.marks()) else { return Ok(()) };
        let (limit, mut first) = (now.0 + CLOCK_TOLERANCE.as_micros() as u64, None);
        self.held_entries(self.floor()..marks.held, |index, entry, _, _| {
            first = first.or((entry.time.0 > limit).then_some(index));
            Ok::<_, Error>(())
        })?;
        first.into_iter().for_each(|first| *finality.untimely.lock() = first..marks.held);
        Ok(())
    }

    /// The agents' state after the final entries.
    pub fn agent_state(&self) -> Option<Arc<Agents>> {
        let size = self.finality.as_ref()?.size();
        self.state.journal.lock().mark_before(size)?.governance.agents.clone()
    }

    /// Takes a certificate in, and makes its entries final if the ledger holds them. Blocks.
    pub fn certify(&self, certificate: &Arc<Certificate>, from: Provenance) -> Result<(), Error> {
        let Some(finality) = &self.finality else {
            return Err(Error::Uncertified("this chain has a lone mint".into()));
        };
        let mut store = finality.store.lock();
        let (mut latest, decision) = (finality.latest.read().clone(), &certificate.decision);
        let lineage = finality.lineage.read().clone();
        let is_twin = |known: &Arc<Certificate>| known.decision.number == decision.number;
        let twin = latest.newest.clone().filter(is_twin).or(latest.applied.clone().filter(is_twin));
        let certificate =
            twin.as_ref().filter(|twin| twin.decision == *decision).unwrap_or(certificate);
        let is_change =
            decision.next_roster.is_some() && decision.roster as usize == lineage.changes.len();
        let is_newest = decision.number > number(latest.newest.as_ref());
        let applies = decision.number > number(latest.applied.as_ref())
            && decision.checkpoint.is_none_or(|checkpoint| self.holds(&checkpoint));
        let rival = twin.as_ref().filter(|twin| twin.decision != *decision);
        if !(is_change || is_newest || applies || rival.is_some()) {
            return Ok(());
        }
        if from == Provenance::Hearsay && (twin.is_none() || rival.is_some()) {
            let checked = lineage.trust.check_certificate(certificate);
            checked.map_err(|error| Error::Uncertified(error.to_string()))?;
        }
        if let Some(rival) = rival {
            return Err(self.schism(&lineage, [rival, certificate]));
        }
        if is_change {
            let mut lineage = Lineage::clone(&lineage);
            lineage.follow(certificate).map_err(Error::Uncertified)?;
            store.keep_change(certificate)?;
            *finality.lineage.write() = lineage.into();
        }
        if is_newest {
            latest.newest = Some(certificate.clone());
        }
        if applies {
            latest.applied = Some(certificate.clone());
            latest.floor = latest.floor.max(decision.size());
        }
        self.publish(finality, &mut store, latest)
    }

    /// Records that the first `size` entries are proved to be a part of the final ledger.
    pub(crate) fn raise_floor(&self, size: LogIndex) -> Result<(), Error> {
        let Some(finality) = self.finality.as_ref().filter(|_| size > self.floor()) else {
            return Ok(());
        };
        let mut store = finality.store.lock();
        let latest = finality.latest.read().clone();
        self.publish(finality, &mut store, Latest { floor: latest.floor.max(size), ..latest })
    }

    fn publish(&self, finality: &Finality, store: &mut Store, latest: Latest) -> Result<(), Error> {
        store.keep(&latest)?;
        let floor = latest.floor;
        *finality.latest.write() = latest;
        self.signed.finalise(finality.size());
        self.state.journal.lock().raise(floor);
        Ok(())
    }

    /// Keeps two certificates for one decision, and names those who signed both.
    fn schism(&self, lineage: &Lineage, pair: [&Arc<Certificate>; 2]) -> Error {
        let voters = pair.map(|certificate| {
            let roster = &lineage.trust.rosters()[certificate.decision.roster as usize];
            certificate.voters(roster).collect::<Vec<_>>()
        });
        let culprits = voters[0].iter().filter(|voter| voters[1].contains(voter));
        let network = self.chain.rules().addresses;
        let culprits: Vec<_> = culprits.map(|key| key.address(network).to_string()).collect();
        let (number, certificates) = (pair[0].decision.number, pair.map(Arc::as_ref));
        let path = self.options.data_dir.join(format!("schism-{number}.json"));
        let text =
            serde_json::json!({ "format": 1, "culprits": culprits, "certificates": certificates });
        match crate::replace_file(&path, text.to_string().as_bytes()) {
            Ok(()) => Error::Schism { culprits: culprits.join(", "), path },
            Err(cause) => Error::Io { path, cause },
        }
    }

    /// Where the ledger must be cut, if its tail goes against what has been decided.
    pub fn stray_from(&self) -> Option<LogIndex> {
        let (latest, held) = (self.finality.as_ref()?.latest.read().clone(), self.marks().held);
        let decided = latest.newest.as_ref()?.decision.checkpoint;
        if decided.is_some_and(|decided| decided.size <= held && !self.holds(&decided)) {
            return Some(latest.floor).filter(|&floor| floor < held);
        }
        let applied = &latest.applied?.decision;
        let has_ended = self.state.order.lock().epoch < applied.term.epoch;
        Some(applied.size().max(latest.floor)).filter(|&keep| has_ended && keep < held)
    }
}
