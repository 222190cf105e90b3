//! Keeping what a backbone has decided. What counts as decided is for [`Decisions`] to say.
//!
//! A certificate is durable before anyone is shown what it makes final.

use std::sync::Arc;

use coopmint_finality::{Decisions, Lineage, Provenance, Refusal};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Checkpoint, LogIndex};

use super::Ledger;
use super::finality::{Finality, is_in};
use crate::Error;
use crate::agents::Agents;
use crate::store::certificates::{Latest, Store};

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
            Ok(None) => return Ok(()),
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
    pub(crate) fn raise_floor(&self, size: LogIndex) -> Result<(), Error> {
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
