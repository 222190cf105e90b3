//! Finding evidence in a node's own ledger.

use bitcoin::consensus::serialize;
use coopmint_log::{RangeProof, Reader, leaf_hash};
use coopmint_protocol::{Checkpoint, Entry, Event, Level, LogIndex, ReceiptRun};

use super::{Anchor, Charge, Evidence, Parent, SignedRun, StoredEntry};
use crate::replay::RawEntry;
use crate::rules::Tx;
use crate::{Error, Fault, Ledger, Marks, Seal};

impl Anchor {
    pub(super) fn of(log: &Reader, size: LogIndex) -> Result<Anchor, Error> {
        let Some(last) = size.0.checked_sub(1).map(LogIndex) else {
            return Ok(Anchor { nodes: RangeProof(Vec::new()), leaf: None });
        };
        let span = log.span(last..size)?;
        let record = span.iter().next().ok_or(Error::NoEntry(last))??;
        let leaf = Some(leaf_hash(record.header, &record.body_hash));
        Ok(Anchor { nodes: log.range_proof(last..size, size)?, leaf })
    }
}

impl Evidence {
    /// `entries` continue `log` from `first` up to `checkpoint`, and the one at `index` is invalid.
    pub(crate) fn of_invalid(
        log: &Reader,
        first: LogIndex,
        entries: &[RawEntry<'_>],
        checkpoint: Checkpoint,
        index: LogIndex,
        fault: &Fault,
    ) -> Result<Evidence, Error> {
        let stored = |entry: &RawEntry<'_>| StoredEntry {
            header: *entry.header,
            body: entry.body.unwrap_or_default().to_vec(),
        };
        let (before, entries) = (Anchor::of(log, first)?, entries.iter().map(stored).collect());
        let run = SignedRun { index, checkpoint, first, before, entries };
        Ok(Evidence::new(match fault {
            Fault::Seal(_) => Charge::WrongBlock(run),
            _ => Charge::InvalidEntry(run),
        }))
    }
}

/// Compares what a mint has signed with a ledger.
#[derive(Clone, Copy)]
pub struct EvidenceFinder<'a> {
    ledger: &'a Ledger,
}

impl Ledger {
    /// What it can prove against a mint.
    pub fn evidence(&self) -> EvidenceFinder<'_> {
        EvidenceFinder { ledger: self }
    }
}

impl EvidenceFinder<'_> {
    /// Evidence, if the ledger has reached the size of `checkpoint` by another history.
    pub fn contradiction(&self, checkpoint: &Checkpoint) -> Result<Option<Evidence>, Error> {
        let Marks { held, era, .. } = self.ledger.marks();
        let Some(last) = checkpoint.size.0.checked_sub(1).filter(|_| checkpoint.size <= held)
        else {
            return Ok(None);
        };
        let log = self.ledger.log();
        let prefix = log.head_at(checkpoint.size)?;
        if prefix.root == checkpoint.root {
            return Ok(None);
        }
        let ours = self.ledger.checkpoint_covering(LogIndex(last))?;
        let proof = log.consistency(prefix.size, ours.size)?;
        self.ledger.check_era(era)?;
        Ok(self.if_proven(Evidence::of_conflict(*checkpoint, ours, prefix.root, proof)))
    }

    /// Evidence, if the ledger holds another entry where `promised` puts one of its own.
    pub fn breach(&self, promised: &ReceiptRun) -> Result<Option<Evidence>, Error> {
        let Some(index) = self.first_broken(promised)? else { return Ok(None) };
        let ledger = Box::new(self.ledger.receipt_at(index, Level::Accepted)?);
        let mut receipts = promised.receipts().into_iter().flatten();
        let promised = receipts.find(|receipt| receipt.index == index);
        Ok(promised.and_then(|promised| {
            self.if_proven(Evidence::new(Charge::BrokenReceipt { promised, ledger }))
        }))
    }

    /// The first entry that the ledger holds otherwise than `promised` says.
    pub fn first_broken(&self, promised: &ReceiptRun) -> Result<Option<LogIndex>, Error> {
        let end = LogIndex(promised.first.0.saturating_add(promised.entries.len() as u64));
        let (mut entries, mut broken) = (promised.entries.iter(), None);
        self.ledger.held_entries(promised.first..end, |index, entry, body_hash, _| {
            broken = broken.or((entries.next() != Some(&(entry, body_hash))).then_some(index));
            Ok::<_, Error>(())
        })?;
        Ok(broken)
    }

    /// Evidence, if the entry at `index` rejects `transaction` for a fault that it does not have.
    pub fn false_rejection(
        &self,
        index: LogIndex,
        transaction: &[u8],
    ) -> Result<Option<Evidence>, Error> {
        let inputs = Tx::parse(transaction).into_iter().flat_map(|tx| tx.inputs);
        let mut sources: Vec<_> = inputs.map(|input| input.source().0).collect();
        sources.sort_unstable();
        sources.dedup();
        let mut parents = Vec::new();
        for txid in sources {
            let Some(made) = self.ledger.find(txid)? else { return Ok(None) };
            parents.extend(
                match self.ledger.entry(made)? {
                    (Entry { event: Event::Seal { .. }, .. }, body) => {
                        body.as_deref().and_then(Seal::decode).map(|seal| serialize(&seal.coinbase))
                    }
                    (_, body) => body,
                }
                .map(Parent),
            );
        }
        let (receipt, transaction) =
            (self.ledger.receipt_at(index, Level::Accepted)?, transaction.to_vec());
        Ok(self.if_proven(Evidence::new(Charge::FalseRejection { receipt, transaction, parents })))
    }

    fn if_proven(&self, evidence: Evidence) -> Option<Evidence> {
        self.ledger.trust().filter(|trust| evidence.check(trust).is_ok()).map(|_| evidence)
    }
}
