//! Keeping what a backbone has decided. What counts as decided is for [`Decisions`] to say.
//!
//! A certificate is durable before anyone is shown what it makes final.

use std::sync::Arc;

use coopmint_finality::{Decisions, Lineage, Provenance, Refusal};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey};

use super::Ledger;
use super::finality::{Finality, is_in};
use crate::Error;
use crate::agents::Agents;
use crate::store::certificates::{Latest, Store};
use crate::store::scan;

impl Ledger {
    /// Whether super peers decide what is final.
    pub fn is_backbone(&self) -> bool {
        self.finality.is_some()
    }

    /// What its backbone has decided.
    pub fn decisions(&self) -> Option<Decisions> {
        Some(self.finality.as_ref()?.decisions.read().clone())
    }

    /// A backbone's rosters.
    pub fn lineage(&self) -> Option<Arc<Lineage>> {
        Some(self.finality.as_ref()?.decisions.read().lineage.clone())
    }

    /// The certificate of the highest decision that this node has heard of.
    pub fn newest_certificate(&self) -> Option<Arc<Certificate>> {
        self.finality.as_ref()?.decisions.read().newest.clone()
    }

    /// The certificate of what this ledger shows as final.
    pub fn certificate(&self) -> Option<Arc<Certificate>> {
        self.finality.as_ref()?.decisions.read().applied.clone()
    }

    /// The entries that will never be set aside. While catching up, more than are shown as final.
    pub fn floor(&self) -> LogIndex {
        self.finality
            .as_ref()
            .map_or_else(|| self.size(), |finality| finality.decisions.read().floor)
    }

    /// Whether the ledger has validated and stored all that `checkpoint` covers.
    pub fn holds(&self, checkpoint: &Checkpoint) -> bool {
        checkpoint.size <= self.marks().held && is_in(&self.log(), Some(checkpoint))
    }

    /// Whether `key` can have been the mint of `epoch`, for all that this node knows.
    ///
    /// An epoch that has not begun has no mint. A past one may have left no entry to name its own.
    pub fn may_have_minted(&self, key: NodeKey, epoch: Epoch) -> Result<bool, Error> {
        let (present, mint) = self.term();
        if epoch >= present {
            return Ok((epoch, Some(key)) == (present, mint));
        }
        let log = self.log();
        let start = scan::last_checkpoint_size(&log, |stored| stored.epoch < epoch)?;
        let first = log.note_covering(start)?.as_ref().map(scan::checkpoint).transpose()?;
        Ok(first.is_none_or(|first| first.epoch != epoch || first.signer == key))
    }

    /// About how many bytes of entries may yet be set aside.
    pub(crate) fn tail_len(&self) -> u64 {
        let floor = self.floor();
        let settled = self.state.journal.lock().mark_before(floor).map(|order| order.len);
        settled.map_or(0, |settled| self.state.order.lock().len.saturating_sub(settled))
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
        let before = finality.decisions.read().clone();
        let after = match before.with(certificate, from, |checkpoint| self.holds(checkpoint)) {
            Ok(Some(after)) => after,
            Ok(None) => {
                note_rival_change(self, &before.lineage, certificate);
                return Ok(());
            }
            Err(Refusal::Unsound(cause)) => return Err(Error::Uncertified(cause.to_string())),
            Err(Refusal::Schism(rival)) => {
                return Err(schism(self, &before.lineage, [&rival, certificate]));
            }
        };
        if after.lineage.changes.len() > before.lineage.changes.len() {
            store.keep_change(certificate)?;
        }
        publish(self, finality, &mut store, after)
    }

    /// Records that the first `size` entries are proved to be a part of the final ledger.
    ///
    /// The ledger may be cut at its floor, so that rises only as far as a stored checkpoint.
    pub(crate) fn raise_floor(&self, size: LogIndex) -> Result<(), Error> {
        let size = scan::last_checkpoint_size(&self.log(), |stored| stored.size <= size)?;
        let Some(finality) = self.finality.as_ref().filter(|_| size > self.floor()) else {
            return Ok(());
        };
        let mut store = finality.store.lock();
        let before = finality.decisions.read().clone();
        publish(self, finality, &mut store, Decisions { floor: before.floor.max(size), ..before })
    }

    /// Where the ledger must be cut, if its tail goes against what has been decided.
    pub fn stray_from(&self) -> Option<LogIndex> {
        let end = (self.marks().held, self.held_epoch());
        self.decisions()?.stray_from(end, |checkpoint| self.holds(checkpoint))
    }
}

fn publish(
    ledger: &Ledger,
    finality: &Finality,
    store: &mut Store,
    new: Decisions,
) -> Result<(), Error> {
    let Decisions { newest, applied, floor, .. } = new.clone();
    store.keep(&Latest { newest, applied, floor })?;
    *finality.decisions.write() = new;
    ledger.signed.finalise(finality.size());
    ledger.state.journal.lock().raise(floor);
    Ok(())
}

/// Tells the operator, once, if a roster has certified two successors.
///
/// Only someone with a true checkpoint can say which is right. The node goes on meanwhile, since
/// keys that have lost their seats must not be able to stop it.
fn note_rival_change(ledger: &Ledger, lineage: &Lineage, rival: &Certificate) {
    let roster = rival.decision.roster;
    let is_change = rival.decision.next_roster.is_some();
    let Some(followed) = lineage.changes.get(roster as usize).filter(|_| is_change) else { return };
    let path = ledger.options.data_dir.join(format!("rival-change-{roster}.json"));
    if path.exists() || !lineage.trust.is_rival_change(rival) {
        return;
    }
    let text = serde_json::json!({ "format": 1, "followed": **followed, "rival": rival });
    let kept = match crate::replace_file(&path, text.to_string().as_bytes()) {
        Ok(()) => format!("both are in {}", path.display()),
        Err(error) => format!("cannot write {}: {error}", path.display()),
    };
    tracing::error!(
        "roster {roster} has certified two successors, and this node follows the one that it heard \
         of first. Check its ledger against a checkpoint that you trust; {kept}"
    );
}

/// Keeps two certificates for one decision, and names those who signed both.
fn schism(ledger: &Ledger, lineage: &Lineage, pair: [&Arc<Certificate>; 2]) -> Error {
    let voters = pair.map(|certificate| {
        let roster = &lineage.trust.rosters()[certificate.decision.roster as usize];
        certificate.voters(roster).collect::<Vec<_>>()
    });
    let culprits = voters[0].iter().filter(|voter| voters[1].contains(voter));
    let network = ledger.chain.rules().addresses;
    let culprits: Vec<_> = culprits.map(|key| key.address(network).to_string()).collect();
    let (number, certificates) = (pair[0].decision.number, pair.map(Arc::as_ref));
    let path = ledger.options.data_dir.join(format!("schism-{number}.json"));
    let text =
        serde_json::json!({ "format": 1, "culprits": culprits, "certificates": certificates });
    match crate::replace_file(&path, text.to_string().as_bytes()) {
        Ok(()) => Error::Schism { culprits: culprits.join(", "), path },
        Err(cause) => Error::Io { path, cause },
    }
}
