//! Proof that a mint has misbehaved, which anyone can check.
//!
//! Evidence rests on the mint's own signatures, so it cannot be made against an
//! honest one, and it needs no trust in whoever found it.

mod check;
mod gather;
mod replay;
mod unproven;

use std::fmt;

use coopmint_log::{ConsistencyProof, Hash, Header, RangeProof};
use coopmint_protocol::wire::{check_version, hex};
use coopmint_protocol::{Checkpoint, LogIndex, Receipt};
use serde::{Deserialize, Serialize};

pub use gather::EvidenceFinder;
pub use unproven::Unproven;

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
