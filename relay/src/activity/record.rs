//! The records of an activity log, and the stamps that tie two nodes' logs together.

use bitcoin::Txid;
use bitcoin::hashes::Hash as _;
use coopmint_log::{HEADER_LEN, Hash, Header, InclusionProof, body_hash, leaf_hash};
use coopmint_protocol::wire::{Fields, hex, put_len};
use coopmint_protocol::{ChainId, Checkpoint, DecodeError, LogIndex, NodeKey, Timestamp, Trust};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
/// No inclusion proof is longer.
const MAX_PROOF_LEN: usize = 64;

/// What a node's activity checkpoints name in place of the chain's id.
///
/// They can thus never pass for checkpoints of the ledger.
pub fn activity_id(chain: ChainId) -> ChainId {
    ChainId(Hash(blake3::derive_key("coopmint activity log", &chain.0.0)))
}

/// Checks that `node` signed `checkpoint` for its activity log.
pub(crate) fn is_signed_by(checkpoint: &Checkpoint, node: NodeKey, chain: ChainId) -> bool {
    Trust::lone_mint(activity_id(chain), node).check(checkpoint).is_ok()
}

/// One thing that a node did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Record {
    /// Its own clock, which proves nothing.
    #[serde(rename = "time_us")]
    pub time: Timestamp,
    /// The size of its ledger then.
    pub ledger_size: LogIndex,
    /// What it did.
    #[serde(flatten)]
    pub action: Action,
}

/// What a record says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Action {
    /// It started.
    Started,
    /// It took payments from its own clients.
    Issued {
        /// The payments.
        txids: Vec<Txid>,
    },
    /// It sent payments upstream.
    Forwarded {
        /// To whom.
        peer: NodeKey,
        /// The payments.
        txids: Vec<Txid>,
    },
    /// It took payments from downstream.
    Received {
        /// From whom.
        peer: NodeKey,
        /// The payments.
        txids: Vec<Txid>,
        /// The sender's own record of sending them.
        stamp: Box<Stamp>,
    },
    /// It was sent a peer's checkpoints.
    Heard {
        /// By whom.
        peer: NodeKey,
        /// The checkpoint of the peer's activity log.
        activity: Box<Checkpoint>,
        /// The ledger's checkpoint that the peer had reached, if it said.
        ledger: Option<Box<Checkpoint>>,
    },
}

impl Action {
    /// The payments that it concerns.
    pub fn txids(&self) -> &[Txid] {
        match self {
            Action::Issued { txids }
            | Action::Forwarded { txids, .. }
            | Action::Received { txids, .. } => txids,
            Action::Started | Action::Heard { .. } => &[],
        }
    }
}

impl Record {
    pub(crate) fn encode(&self) -> (Header, Vec<u8>) {
        let mut body = txid_bytes(self.action.txids());
        let (kind, peer) = match &self.action {
            Action::Started => (1, None),
            Action::Issued { .. } => (2, None),
            Action::Forwarded { peer, .. } => (3, Some(peer)),
            Action::Received { peer, stamp, .. } => {
                stamp.encode(&mut body);
                (4, Some(peer))
            }
            Action::Heard { peer, activity, ledger } => {
                body.extend(activity.encode());
                body.extend(ledger.iter().flat_map(|ledger| ledger.encode()));
                (5, Some(peer))
            }
        };
        let mut header = vec![VERSION, kind, 0, 0];
        put_len(&mut header, self.action.txids().len());
        header.extend(self.time.0.to_le_bytes());
        header.extend(self.ledger_size.0.to_le_bytes());
        header.resize(32, 0);
        header.extend(peer.map_or([0; 32], |peer| peer.to_bytes()));
        (header.try_into().expect("the fields add up to a header"), body)
    }

    /// Reads a record.
    pub fn decode(header: &Header, body: &[u8]) -> Result<Record, DecodeError> {
        let (header, body) = (&mut Fields(header), &mut Fields(body));
        header.version()?;
        let ([kind, _, _], count) = (header.array()?, header.u32()?);
        let (time, ledger_size) = (Timestamp(header.u64()?), LogIndex(header.u64()?));
        header.u64()?;
        let txids = (0..count).map(|_| body.array().map(Txid::from_byte_array));
        let txids = txids.collect::<Result<_, _>>()?;
        let action = match kind {
            1 => Action::Started,
            2 => Action::Issued { txids },
            3 => Action::Forwarded { peer: header.key()?, txids },
            4 => Action::Received { peer: header.key()?, txids, stamp: Stamp::read(body)?.into() },
            5 => Action::Heard {
                peer: header.key()?,
                activity: body.checkpoint()?.into(),
                ledger: (!body.0.is_empty()).then(|| body.checkpoint()).transpose()?.map(Box::new),
            },
            _ => return Err(DecodeError::Invalid("activity record")),
        };
        Ok(Record { time, ledger_size, action })
    }

    /// The ledger's size in a header, which is there even when the body is pruned.
    pub(crate) fn ledger_size_in(header: &Header) -> LogIndex {
        LogIndex(Fields(&header[16..]).u64().expect("a header is long enough"))
    }
}

fn txid_bytes(txids: &[Txid]) -> Vec<u8> {
    txids.iter().map(|txid| txid.to_byte_array()).collect::<Vec<_>>().into_flattened()
}

/// The proof that a node's activity log holds a record, less the record's body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The record's place in the log.
    pub index: LogIndex,
    /// Its header.
    #[serde(with = "hex")]
    pub header: Header,
    /// The path from it to the checkpoint's root.
    pub proof: InclusionProof,
    /// The node's signed word.
    pub checkpoint: Checkpoint,
}

impl Stamp {
    /// The record, if `node` has signed for it with this `body`.
    pub fn open(&self, body: &[u8], node: NodeKey, chain: ChainId) -> Option<Record> {
        let leaf = leaf_hash(&self.header, &body_hash(body));
        self.proof.verify(self.index, &leaf, &self.checkpoint.head()).ok()?;
        is_signed_by(&self.checkpoint, node, chain)
            .then(|| Record::decode(&self.header, body).ok())?
    }

    /// Whether `sender` has signed for forwarding exactly `txids` to `receiver`.
    pub fn forwards(
        &self,
        txids: &[Txid],
        [sender, receiver]: [NodeKey; 2],
        chain: ChainId,
    ) -> bool {
        let record = self.open(&txid_bytes(txids), sender, chain);
        record.is_some_and(|record| {
            matches!(record.action, Action::Forwarded { peer, txids: logged } if peer == receiver && logged == txids)
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.index.0.to_le_bytes());
        out.extend(self.header);
        put_len(out, self.proof.0.len());
        out.extend(self.proof.0.iter().flat_map(|node| node.0));
        out.extend(self.checkpoint.encode());
    }

    pub(crate) fn read(fields: &mut Fields<'_>) -> Result<Stamp, DecodeError> {
        let (index, header) = (LogIndex(fields.u64()?), fields.array::<HEADER_LEN>()?);
        let proof = Some(fields.list(Fields::hash)?).filter(|nodes| nodes.len() <= MAX_PROOF_LEN);
        let proof = InclusionProof(proof.ok_or(DecodeError::Invalid("proof"))?);
        Ok(Stamp { index, header, proof, checkpoint: fields.checkpoint()? })
    }
}

/// A record with all that proves it, as `/api/activity/{txid}` gives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProvenRecord {
    /// The proof.
    #[serde(flatten)]
    pub stamp: Stamp,
    /// The record's body.
    #[serde(with = "hex")]
    pub body: Vec<u8>,
}
