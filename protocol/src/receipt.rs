//! Receipts, and how they are checked offline.

use bitcoin::hashes::Hash as _;
use bitcoin::{Transaction, Txid, Wtxid};
use coopmint_log::{Hash, InclusionProof, LogIndex, RangeProof, body_hash, leaf_hash};
use serde::{Deserialize, Serialize};

use crate::wire;
use crate::{Checkpoint, Entry, Event, FORMAT_VERSION, Level, ReceiptError, Trust};

/// An entry, its inclusion proof and a checkpoint. Believe none of it before [`Receipt::check`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    format: u8,
    /// How firm it is.
    pub level: Level,
    /// The entry's place in the ledger.
    pub index: LogIndex,
    /// The mint's verdict.
    pub entry: Entry,
    /// The BLAKE3 hash of the entry's body.
    pub body_hash: Hash,
    /// The path from the entry to the checkpoint's root.
    pub proof: InclusionProof,
    /// The mint's signed word.
    pub checkpoint: Checkpoint,
    /// The votes that make the checkpoint final. A lone mint needs none.
    #[serde(with = "wire::hex")]
    pub certificate: Vec<u8>,
}

impl Receipt {
    /// Checks the signature, the proof and the level. Needs no network.
    ///
    /// A receipt passes for ever, so this is the check for one that you have saved yourself. For one
    /// that you are handed, use [`Receipt::check_current`].
    pub fn check(&self, trust: &Trust) -> Result<(), ReceiptError> {
        wire::check_version(self.format.into())?;
        trust.check_at(self.level, &self.checkpoint, &self.certificate)?;
        let leaf = leaf_hash(&self.entry.encode(), &self.body_hash);
        let head = self.checkpoint.head();
        self.proof.verify(self.index, &leaf, &head).map_err(|_| ReceiptError::Proof)
    }

    /// [`Receipt::check`], which also refuses a receipt that [is superseded](Receipt::is_superseded).
    ///
    /// `trust` must have [followed](Trust::follow_rosters) the roster changes up to now.
    pub fn check_current(&self, trust: &Trust) -> Result<(), ReceiptError> {
        self.check(trust).and_then(|()| trust.check_current(&self.certificate))
    }

    /// Whether it is final by the word of a roster that has since been replaced.
    ///
    /// That is how a saved receipt ages. But those keys could also sign today for a past that
    /// never was, so do not take one from a payer. Any node gives the same entry under the present
    /// roster's certificate. The very decision that ended a roster is never superseded, since the
    /// later rosters rest on it.
    pub fn is_superseded(&self, trust: &Trust) -> bool {
        trust.check_current(&self.certificate).is_err()
    }

    /// Whether this is the verdict on `transaction`, or on the same one with another witness.
    pub fn is_for(&self, transaction: &[u8]) -> bool {
        match self.entry.event {
            Event::Accepted { txid, .. } => {
                body_hash(transaction) == self.body_hash
                    || bitcoin::consensus::deserialize::<Transaction>(transaction)
                        .is_ok_and(|decoded| decoded.compute_txid() == txid)
            }
            Event::Rejected { hash, .. } => Wtxid::hash(transaction) == hash,
            Event::Record { id } => Txid::hash(transaction) == id,
            Event::Seal { .. } | Event::EpochStart { .. } => false,
        }
    }

    /// Reads a receipt file.
    pub fn from_json(text: &str) -> Result<Receipt, ReceiptError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        let syntax = |error: serde_json::Error| ReceiptError::Syntax(error.to_string());
        wire::check_version(serde_json::from_str::<Versioned>(text).map_err(syntax)?.format)?;
        serde_json::from_str(text).map_err(syntax)
    }

    /// The text of a receipt file.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a receipt has only string keys")
    }
}

/// The receipts of consecutive entries, sharing one checkpoint and one proof.
///
/// This is how receipts travel: 96 bytes each, and one signature to check for all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceiptRun {
    /// How firm they are.
    pub level: Level,
    /// The first entry's place in the ledger.
    pub first: LogIndex,
    /// The entries, each with the hash of its body.
    pub entries: Vec<(Entry, Hash)>,
    /// What joins them to the checkpoint's root.
    pub proof: RangeProof,
    /// The mint's signed word.
    pub checkpoint: Checkpoint,
    /// The votes that make the checkpoint final. A lone mint needs none.
    pub certificate: Vec<u8>,
}

impl ReceiptRun {
    /// Checks every receipt of the run at once.
    pub fn check(&self, trust: &Trust) -> Result<(), ReceiptError> {
        trust.check_at(self.level, &self.checkpoint, &self.certificate)?;
        let head = self.checkpoint.head();
        self.proof.verify(self.first, &self.leaves(), &head).map_err(|_| ReceiptError::Proof)
    }

    /// The same by [`Receipt::check_current`], which is the check for what a node has just sent.
    pub fn check_current(&self, trust: &Trust) -> Result<(), ReceiptError> {
        self.check(trust).and_then(|()| trust.check_current(&self.certificate))
    }

    /// One receipt per entry, each of which stands alone.
    pub fn receipts(&self) -> Result<Vec<Receipt>, ReceiptError> {
        let proofs = self.proof.split(self.first, &self.leaves(), self.checkpoint.size);
        let proofs = proofs.map_err(|_| ReceiptError::Proof)?;
        let receipt = |((&(entry, body_hash), proof), index)| Receipt {
            format: FORMAT_VERSION,
            level: self.level,
            index: LogIndex(index),
            entry,
            body_hash,
            proof,
            checkpoint: self.checkpoint,
            certificate: self.certificate.clone(),
        };
        let indexes = self.first.0..self.checkpoint.size.0;
        Ok(self.entries.iter().zip(proofs).zip(indexes).map(receipt).collect())
    }

    fn leaves(&self) -> Vec<Hash> {
        self.entries.iter().map(|(entry, body)| leaf_hash(&entry.encode(), body)).collect()
    }
}
