//! The ledger's entries: a fixed 64-byte header each, and for most a body.
//!
//! Decoding is strict, so an entry has exactly one encoding and one leaf hash.

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, BlockHash, Txid, Wtxid};
use coopmint_log::{HEADER_LEN, Header};
use serde::{Deserialize, Serialize};

use crate::wire::{DecodeError, Fields};
use crate::{Epoch, FORMAT_VERSION, Height, NodeKey, Reason, Timestamp};

/// The header of one record in the ledger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The term of the mint that wrote it.
    pub epoch: Epoch,
    /// The mint's clock. It never runs backwards along the ledger.
    #[serde(rename = "time_us")]
    pub time: Timestamp,
    /// What happened.
    #[serde(flatten)]
    pub event: Event,
}

/// What an entry records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// A valid transaction, which is the entry's body.
    Accepted {
        /// Its id.
        txid: Txid,
        /// The block that holds it, or will once sealed.
        height: Height,
        /// Inputs less outputs.
        #[serde(rename = "fee_sat")]
        fee: Amount,
        /// Its weight (BIP 141).
        weight: u32,
        /// Its signature operation cost (BIP 141).
        sigops: u16,
    },
    /// A refused submission. The entry has no body.
    Rejected {
        /// The double SHA-256 of the bytes that were sent.
        hash: Wtxid,
        /// Why.
        reason: Reason,
    },
    /// A block is complete. The body is its header and its coinbase.
    Seal {
        /// The block's hash.
        hash: BlockHash,
        /// The block's height.
        height: Height,
    },
    /// A mint's term begins. The body is the chain id and, on a backbone, the term's certificate.
    EpochStart {
        /// The key that signs this epoch's checkpoints.
        mint: NodeKey,
    },
    /// A signed act of a backbone's agents or stakeholders, which is the entry's body.
    Record {
        /// The double SHA-256 of the body.
        id: Txid,
    },
}

const ACCEPTED: u8 = 1;
const REJECTED: u8 = 2;
const SEAL: u8 = 3;
const EPOCH_START: u8 = 4;
const RECORD: u8 = 5;

impl Entry {
    /// The header's bytes.
    #[inline]
    pub fn encode(&self) -> Header {
        let mut header = [0; HEADER_LEN];
        let mut put = |at: usize, field: &[u8]| header[at..at + field.len()].copy_from_slice(field);
        put(4, &self.epoch.0.to_le_bytes());
        put(8, &self.time.0.to_le_bytes());
        let (kind, id) = match self.event {
            Event::Accepted { txid, height, fee, weight, sigops } => {
                put(2, &sigops.to_le_bytes());
                put(16, &height.0.to_le_bytes());
                put(20, &weight.to_le_bytes());
                put(24, &fee.to_sat().to_le_bytes());
                (ACCEPTED, txid.to_byte_array())
            }
            Event::Rejected { hash, reason } => {
                put(2, &reason.code().to_le_bytes());
                (REJECTED, hash.to_byte_array())
            }
            Event::Seal { hash, height } => {
                put(16, &height.0.to_le_bytes());
                (SEAL, hash.to_byte_array())
            }
            Event::EpochStart { mint } => (EPOCH_START, mint.to_bytes()),
            Event::Record { id } => (RECORD, id.to_byte_array()),
        };
        put(0, &[FORMAT_VERSION, kind]);
        put(32, &id);
        header
    }

    /// Reads a header.
    #[inline]
    pub fn decode(header: &Header) -> Result<Entry, DecodeError> {
        let mut fields = Fields(header);
        fields.version()?;
        let (kind, detail) = (fields.u8()?, fields.u16()?);
        let (epoch, time) = (Epoch(fields.u32()?), Timestamp(fields.u64()?));
        let (height, weight) = (Height(fields.u32()?), fields.u32()?);
        let (fee, id) = (Amount::from_sat(fields.u64()?), fields.array()?);
        let event = match kind {
            ACCEPTED => {
                let txid = Txid::from_byte_array(id);
                Event::Accepted { txid, height, fee, weight, sigops: detail }
            }
            REJECTED => Event::Rejected {
                hash: Wtxid::from_byte_array(id),
                reason: Reason::from_code(detail),
            },
            SEAL => Event::Seal { hash: BlockHash::from_byte_array(id), height },
            EPOCH_START => Event::EpochStart {
                mint: NodeKey::from_bytes(&id).map_err(|_| DecodeError::Invalid("mint key"))?,
            },
            RECORD => Event::Record { id: Txid::from_byte_array(id) },
            _ => return Err(DecodeError::Invalid("entry kind")),
        };
        let entry = Entry { epoch, time, event };
        if kind != ACCEPTED && entry.encode() != *header {
            return Err(DecodeError::Invalid("entry: an unused field is not zero"));
        }
        Ok(entry)
    }
}
