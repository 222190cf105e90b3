//! Proof that a mint has misbehaved, which anyone can check.
//!
//! Evidence rests on the mint's own signatures, so it cannot be made against an
//! honest one, and it needs no trust in whoever found it.

mod check;

use std::fmt;

use bitcoin::consensus::serialize;
use coopmint_log::{ConsistencyProof, Hash, Header, RangeProof, Reader, leaf_hash};
use coopmint_protocol::wire::{check_version, hex};
use coopmint_protocol::{Checkpoint, Entry, Event, Level, LogIndex, Receipt, ReceiptRun};
use serde::{Deserialize, Serialize};

use crate::replay::RawEntry;
use crate::rules::Tx;
use crate::{Error, Fault, Ledger, Marks, Seal};
pub use check::Unproven;

const FORMAT: u64 = 1;

/// A charge against a mint, with what proves it. Believe none of it before [`Evidence::check`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Evidence {
    format: u64,
    #[serde(flatten)]
    charge: Charge,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "evidence", rename_all = "kebab-case")]
enum Charge {
    /// The history under `longer` begins with `prefix_root`, which is not the root of `shorter`.
    ConflictingCheckpoints {
        shorter: Checkpoint,
        longer: Checkpoint,
        prefix_root: Hash,
        proof: ConsistencyProof,
    },
    /// The entry at `index` breaks a rule.
    InvalidEntry(SignedRun),
    /// The entry at `index` seals a block that the entries before it do not make.
    WrongBlock(SignedRun),
    /// The mint promised one entry at an index, and its ledger holds another.
    BrokenReceipt { promised: Receipt, ledger: Box<Receipt> },
    /// The mint rejected a transaction for a fault that it does not have, whatever the ledger holds.
    FalseRejection {
        receipt: Receipt,
        #[serde(with = "hex")]
        transaction: Vec<u8>,
        /// The transactions that made its coins.
        parents: Vec<Parent>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Parent(#[serde(with = "hex")] Vec<u8>);

/// Entries that continue the finder's ledger, up to a checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct SignedRun {
    index: LogIndex,
    checkpoint: Checkpoint,
    first: LogIndex,
    before: Anchor,
    entries: Vec<StoredEntry>,
}

/// What stands for the entries before a run: the last one's leaf, and the nodes to its left.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Anchor {
    nodes: RangeProof,
    leaf: Option<Hash>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct StoredEntry {
    #[serde(with = "hex")]
    header: Header,
    #[serde(with = "hex")]
    body: Vec<u8>,
}

impl Anchor {
    fn of(log: &Reader, size: LogIndex) -> Result<Anchor, Error> {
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
    fn new(charge: Charge) -> Evidence {
        Evidence { format: FORMAT, charge }
    }

    /// Two checkpoints of different histories. `proof` leads from `prefix_root` to `longer`.
    pub fn of_conflict(
        shorter: Checkpoint,
        longer: Checkpoint,
        prefix_root: Hash,
        proof: ConsistencyProof,
    ) -> Evidence {
        Evidence::new(Charge::ConflictingCheckpoints { shorter, longer, prefix_root, proof })
    }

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

    /// The charge's name, as the file gives it.
    pub fn kind(&self) -> &'static str {
        match self.charge {
            Charge::ConflictingCheckpoints { .. } => "conflicting-checkpoints",
            Charge::InvalidEntry(_) => "invalid-entry",
            Charge::WrongBlock(_) => "wrong-block",
            Charge::BrokenReceipt { .. } => "broken-receipt",
            Charge::FalseRejection { .. } => "false-rejection",
        }
    }

    /// Whether it is of a kind that can always be checked without a ledger.
    pub fn stands_alone(&self) -> bool {
        !matches!(self.charge, Charge::InvalidEntry(_) | Charge::WrongBlock(_))
    }

    /// A checkpoint of the accused, which names its key and its chain.
    pub fn accused(&self) -> &Checkpoint {
        match &self.charge {
            Charge::ConflictingCheckpoints { shorter, .. } => shorter,
            Charge::InvalidEntry(run) | Charge::WrongBlock(run) => &run.checkpoint,
            Charge::BrokenReceipt { promised, .. } => &promised.checkpoint,
            Charge::FalseRejection { receipt, .. } => &receipt.checkpoint,
        }
    }

    /// Whether it sets one epoch against another, which binds only a lone mint.
    pub fn spans_epochs(&self) -> bool {
        match &self.charge {
            Charge::ConflictingCheckpoints { shorter, longer, .. } => shorter.epoch != longer.epoch,
            Charge::BrokenReceipt { promised, ledger } => {
                promised.checkpoint.epoch != ledger.checkpoint.epoch
            }
            _ => false,
        }
    }

    /// Reads an evidence file. `None` means that the text does not claim to be one.
    pub fn from_json(text: &str) -> Result<Option<Evidence>, Unproven> {
        #[derive(Deserialize)]
        struct Label {
            format: u64,
            #[serde(rename = "evidence")]
            _kind: String,
        }
        match serde_json::from_str(text) {
            Err(_) => Ok(None),
            Ok(Label { format, .. }) => {
                check_version(format).map_err(|error| Unproven::Malformed(error.to_string()))?;
                serde_json::from_str(text).map_err(|error| Unproven::Malformed(error.to_string()))
            }
        }
    }

    /// The text of an evidence file.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("evidence has only string keys")
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.charge {
            Charge::ConflictingCheckpoints { shorter, longer, .. } => write!(
                f,
                "the mint signed two histories, at size {} in epoch {} and at size {} in epoch {}",
                shorter.size, shorter.epoch, longer.size, longer.epoch
            ),
            Charge::InvalidEntry(run) => write!(f, "the mint signed invalid entry {}", run.index),
            Charge::WrongBlock(run) => {
                write!(f, "the mint signed a wrong block hash in entry {}", run.index)
            }
            Charge::BrokenReceipt { promised, .. } => {
                write!(f, "the mint's ledger breaks its receipt for entry {}", promised.index)
            }
            Charge::FalseRejection { receipt, .. } => {
                write!(f, "the mint rejected a sound transaction in entry {}", receipt.index)
            }
        }
    }
}

impl Ledger {
    /// Evidence, if this ledger has reached the size of `checkpoint` by another history.
    pub fn contradiction(&self, checkpoint: &Checkpoint) -> Result<Option<Evidence>, Error> {
        let Marks { held, era, .. } = self.marks();
        let Some(last) = checkpoint.size.0.checked_sub(1).filter(|_| checkpoint.size <= held)
        else {
            return Ok(None);
        };
        let log = self.log();
        let prefix = log.head_at(checkpoint.size)?;
        if prefix.root == checkpoint.root {
            return Ok(None);
        }
        let ours = self.checkpoint_covering(LogIndex(last))?;
        let proof = log.consistency(prefix.size, ours.size)?;
        self.check_era(era)?;
        Ok(self.if_proven(Evidence::of_conflict(*checkpoint, ours, prefix.root, proof)))
    }

    /// Evidence, if this ledger holds another entry where `promised` puts one of its own.
    pub fn breach(&self, promised: &ReceiptRun) -> Result<Option<Evidence>, Error> {
        let Some(index) = self.first_broken(promised)? else { return Ok(None) };
        let ledger = Box::new(self.receipt_at(index, Level::Accepted)?);
        let mut receipts = promised.receipts().into_iter().flatten();
        let promised = receipts.find(|receipt| receipt.index == index);
        Ok(promised.and_then(|promised| {
            self.if_proven(Evidence::new(Charge::BrokenReceipt { promised, ledger }))
        }))
    }

    /// The first entry that this ledger holds otherwise than `promised` says.
    pub fn first_broken(&self, promised: &ReceiptRun) -> Result<Option<LogIndex>, Error> {
        let end = LogIndex(promised.first.0.saturating_add(promised.entries.len() as u64));
        let (mut entries, mut broken) = (promised.entries.iter(), None);
        self.held_entries(promised.first..end, |index, entry, body_hash, _| {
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
            let Some(made) = self.find(txid)? else { return Ok(None) };
            parents.extend(
                match self.entry(made)? {
                    (Entry { event: Event::Seal { .. }, .. }, body) => {
                        body.as_deref().and_then(Seal::decode).map(|seal| serialize(&seal.coinbase))
                    }
                    (_, body) => body,
                }
                .map(Parent),
            );
        }
        let (receipt, transaction) =
            (self.receipt_at(index, Level::Accepted)?, transaction.to_vec());
        Ok(self.if_proven(Evidence::new(Charge::FalseRejection { receipt, transaction, parents })))
    }

    fn if_proven(&self, evidence: Evidence) -> Option<Evidence> {
        self.trust().filter(|trust| evidence.check(trust).is_ok()).map(|_| evidence)
    }
}
