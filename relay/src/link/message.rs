//! What linked nodes say to each other.

use coopmint_log::{ConsistencyProof, TreeHead};
use coopmint_protocol::frame::Frame;
use coopmint_protocol::wire::{Fields, put_blob, put_len};
use coopmint_protocol::{Checkpoint, DecodeError, LogIndex, ReceiptRun};

use crate::activity::Stamp;
use crate::meters::Purpose;

const HEARTBEAT: u8 = 40;
const SUBSCRIBE: u8 = 41;
const FEED: u8 = 42;
const FORWARD: u8 = 43;
const ANSWER: u8 = 44;
const GOODBYE: u8 = 45;
const SUBSCRIBE_TERMS: u8 = 46;
const CALL: u8 = 47;

/// The most transactions in one forwarded batch.
const MAX_FORWARDED: usize = 2048;

/// One message of a link.
#[derive(Clone, Debug)]
pub enum Message {
    /// Both ways, every second: where the sender stands.
    Heartbeat(Box<Heartbeat>),
    /// Upwards, once: asks for the ledger from this entry on.
    Subscribe(LogIndex),
    /// The same on a backbone, with the number of roster changes that the sender knows of.
    SubscribeTerms(LogIndex, u32),
    /// Both ways, on a link that opens with one: a backbone's own business.
    Call(Vec<u8>),
    /// Downwards: the next piece of the ledger.
    Feed(Vec<u8>),
    /// Upwards: payments, with the proof that the sender has logged them.
    Forward {
        /// The sender's record of this message.
        stamp: Box<Stamp>,
        /// The payments, in order.
        transactions: Vec<Vec<u8>>,
    },
    /// Downwards: the receipts of the oldest unanswered [`Message::Forward`].
    Answer {
        /// The sender's activity checkpoint, which covers its record of that message.
        activity: Box<Checkpoint>,
        /// One receipt for each payment, in order.
        runs: Vec<ReceiptRun>,
    },
    /// The last message, with the reason.
    Goodbye(String),
}

/// Where a node stands.
#[derive(Clone, Debug)]
pub struct Heartbeat {
    /// The newest checkpoint of its activity log.
    pub activity: Checkpoint,
    /// The newest checkpoint of its ledger, unless that is empty.
    pub ledger: Option<Checkpoint>,
    /// From an upstream that is ahead: its ledger's head at the size that the
    /// receiver last reported, and the proof that `ledger` continues it.
    pub prefix: Option<(TreeHead, ConsistencyProof)>,
}

impl Message {
    /// Appends the payload, and returns the frame's kind.
    pub(super) fn encode(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Message::Heartbeat(heartbeat) => {
                heartbeat.encode(out);
                HEARTBEAT
            }
            Message::Subscribe(from) => {
                out.extend(from.0.to_le_bytes());
                SUBSCRIBE
            }
            Message::SubscribeTerms(from, changes) => {
                out.extend(from.0.to_le_bytes());
                out.extend(changes.to_le_bytes());
                SUBSCRIBE_TERMS
            }
            Message::Call(call) => {
                put_blob(out, call);
                CALL
            }
            Message::Feed(piece) => {
                put_blob(out, piece);
                FEED
            }
            Message::Forward { stamp, transactions } => {
                stamp.encode(out);
                put_len(out, transactions.len());
                transactions.iter().for_each(|transaction| put_blob(out, transaction));
                FORWARD
            }
            Message::Answer { activity, runs } => {
                out.extend(activity.encode());
                put_len(out, runs.len());
                runs.iter().for_each(|run| Frame::Receipts(run.clone().into()).encode(out));
                ANSWER
            }
            Message::Goodbye(words) => {
                put_blob(out, words.as_bytes());
                GOODBYE
            }
        }
    }

    /// Reads a payload. `None` is a kind that this release does not know.
    pub fn decode(kind: u8, payload: &[u8]) -> Result<Option<Message>, DecodeError> {
        let fields = &mut Fields(payload);
        Ok(Some(match kind {
            HEARTBEAT => Message::Heartbeat(Heartbeat::read(fields)?.into()),
            SUBSCRIBE => Message::Subscribe(LogIndex(fields.u64()?)),
            SUBSCRIBE_TERMS => Message::SubscribeTerms(LogIndex(fields.u64()?), fields.u32()?),
            CALL => Message::Call(fields.blob()?.to_vec()),
            FEED => Message::Feed(fields.blob()?.to_vec()),
            FORWARD => {
                let stamp = Stamp::read(fields)?.into();
                if Fields(fields.0).u32()? as usize > MAX_FORWARDED {
                    return Err(DecodeError::Invalid("batch: it has too many payments"));
                }
                let transactions = fields.list(|item| Ok(item.blob()?.to_vec()))?;
                Message::Forward { stamp, transactions }
            }
            ANSWER => Message::Answer {
                activity: fields.checkpoint()?.into(),
                runs: fields.list(read_run)?,
            },
            GOODBYE => Message::Goodbye(
                String::from_utf8_lossy(fields.blob()?).chars().take(300).collect(),
            ),
            _ => return Ok(None),
        }))
    }
}

/// What a frame of this kind is metered as.
pub(super) fn purpose(kind: u8) -> Purpose {
    match kind {
        FORWARD | ANSWER => Purpose::Forwarding,
        CALL => Purpose::Backbone,
        _ => Purpose::Feed,
    }
}

fn read_run(fields: &mut Fields<'_>) -> Result<ReceiptRun, DecodeError> {
    let len = Frame::measure(fields.0, usize::MAX)?.ok_or(DecodeError::Truncated)?;
    match Frame::decode(fields.bytes(len)?)? {
        Frame::Receipts(run) => Ok(*run),
        _ => Err(DecodeError::Invalid("answer")),
    }
}

impl Heartbeat {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.activity.encode());
        out.push(self.ledger.is_some().into());
        out.extend(self.ledger.iter().flat_map(Checkpoint::encode));
        out.push(self.prefix.is_some().into());
        if let Some((head, proof)) = &self.prefix {
            out.extend(head.size.0.to_le_bytes());
            out.extend(head.root.0);
            put_len(out, proof.0.len());
            out.extend(proof.0.iter().flat_map(|node| node.0));
        }
    }

    fn read(fields: &mut Fields<'_>) -> Result<Heartbeat, DecodeError> {
        let activity = fields.checkpoint()?;
        let ledger = (fields.u8()? != 0).then(|| fields.checkpoint()).transpose()?;
        let has_prefix = fields.u8()? != 0;
        let mut prefix = || {
            let head = TreeHead { size: LogIndex(fields.u64()?), root: fields.hash()? };
            Ok::<_, DecodeError>((head, ConsistencyProof(fields.list(Fields::hash)?)))
        };
        Ok(Heartbeat { activity, ledger, prefix: has_prefix.then(&mut prefix).transpose()? })
    }
}
