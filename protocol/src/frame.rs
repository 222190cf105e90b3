//! The native protocol's frames.
//!
//! A client opens with [`Frame::Hello`] and may then send any number of
//! transactions without waiting. Each gets one receipt, in the order sent.
//! On a backbone, a client that asks for accepted receipts gets the final ones afterwards.

use coopmint_log::{Hash, LogIndex, RangeProof};

use crate::wire::{DecodeError, Fields, put_blob, put_len};
use crate::{ChainId, Entry, FORMAT_VERSION, Level, NodeKey, ReceiptRun, Roster};

/// Bytes before a frame's payload: version, kind and length.
pub const PREFIX_LEN: usize = 6;

/// The longest payload that a node takes from a client, or sends to one.
pub const MAX_PAYLOAD_LEN: usize = 512 * 1024;

const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const SUBMIT: u8 = 3;
const RECEIPTS: u8 = 4;
const GOODBYE: u8 = 5;
const FINALS: u8 = 6;
const ROSTER_CHANGE: u8 = 7;

/// One message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame<'a> {
    /// A client's first frame.
    Hello {
        /// The chain that it expects, if it expects one.
        chain_id: Option<ChainId>,
        /// The least level that its receipts must have.
        level: Level,
    },
    /// A node's first frame.
    Welcome(Box<Welcome>),
    /// One transaction, as Bitcoin serialises it.
    Submit(&'a [u8]),
    /// The answers to the oldest unanswered submissions.
    Receipts(Box<ReceiptRun>),
    /// A node's last frame. It has answered every submission that it took.
    Goodbye {
        /// Why it is closing the connection.
        cause: Cause,
        /// The same, for people.
        message: &'a str,
    },
    /// The final answers to the oldest submissions that have had only accepted ones.
    Finals(Box<ReceiptRun>),
    /// The certificate of a backbone's next roster change. It comes before any receipt that needs it.
    RosterChange(&'a [u8]),
    /// A kind that a later release added. Clients skip it.
    Unknown(u8),
}

/// Who a node says it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Welcome {
    /// Its chain.
    pub chain_id: ChainId,
    /// Its own key.
    pub node: NodeKey,
    /// The key that signs its receipts.
    pub mint: NodeKey,
}

/// What the welcome of a backbone's node goes on to say.
#[doc(hidden)]
pub struct Backing {
    /// The first roster.
    pub founders: Roster,
    /// The number of [`Frame::RosterChange`]s that follow at once.
    pub changes: u32,
}

impl Backing {
    const OFFSET: usize = PREFIX_LEN + 96;

    /// Appends a welcome that ends with this.
    pub fn encode(&self, welcome: Welcome, out: &mut Vec<u8>) {
        write_frame(out, |out| {
            write_welcome(&welcome, out);
            self.founders.encode(out);
            out.extend(self.changes.to_le_bytes());
            WELCOME
        });
    }

    pub(crate) fn in_welcome(frame: &[u8]) -> Result<Option<Backing>, DecodeError> {
        let fields = &mut Fields(frame.get(Backing::OFFSET..).unwrap_or_default());
        if fields.0.is_empty() {
            return Ok(None);
        }
        Ok(Some(Backing { founders: Roster::read(fields)?, changes: fields.u32()? }))
    }
}

/// Why a node closes a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause(u8);

impl Cause {
    /// A frame was malformed, too long, of another version or out of place.
    pub const BAD_FRAME: Cause = Cause(1);
    /// The client expects another chain.
    pub const WRONG_CHAIN: Cause = Cause(2);
    /// The node has as many connections as it takes.
    pub const FULL: Cause = Cause(3);
    /// The client's address is not on the allow-list.
    pub const NOT_ALLOWED: Cause = Cause(4);
    /// The client sent no whole frame for too long.
    pub const IDLE: Cause = Cause(5);
    /// The node is stopping.
    pub const STOPPING: Cause = Cause(6);
    /// The node is a relay that has not reached its mint yet.
    pub const NOT_READY: Cause = Cause(7);
    /// The mint has changed, and answers were set aside before they could be sent.
    pub const SET_ASIDE: Cause = Cause(8);
}

impl<'a> Frame<'a> {
    /// The length of the frame that opens `bytes`, or `None` while its prefix is incomplete.
    ///
    /// A frame of another version, or over `limit`, is refused before its payload arrives.
    #[inline]
    pub fn measure(bytes: &[u8], limit: usize) -> Result<Option<usize>, DecodeError> {
        if !bytes.is_empty() {
            Fields(bytes).version()?;
        }
        let Some(&[_, _, len @ ..]) = bytes.first_chunk::<PREFIX_LEN>() else { return Ok(None) };
        match u32::from_le_bytes(len) as usize {
            len if len > limit => Err(DecodeError::Oversize { len, limit }),
            len => Ok(Some(PREFIX_LEN + len)),
        }
    }

    /// Reads one whole frame. Bytes after the known fields are ignored, so that frames can grow.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Frame<'a>, DecodeError> {
        let mut frame = Fields(bytes);
        frame.version()?;
        let kind = frame.u8()?;
        let mut payload = Fields(frame.blob()?);
        Ok(match kind {
            SUBMIT => Frame::Submit(payload.0),
            HELLO => Frame::Hello {
                chain_id: Some(payload.hash()?).filter(|id| *id != Hash::default()).map(ChainId),
                level: read_level(&mut payload)?,
            },
            WELCOME => Frame::Welcome(Box::new(Welcome {
                chain_id: ChainId(payload.hash()?),
                node: payload.key()?,
                mint: payload.key()?,
            })),
            RECEIPTS => Frame::Receipts(Box::new(read_run(&mut payload)?)),
            FINALS => Frame::Finals(Box::new(read_run(&mut payload)?)),
            ROSTER_CHANGE => Frame::RosterChange(payload.blob()?),
            GOODBYE => Frame::Goodbye {
                cause: Cause(payload.u8()?),
                message: str::from_utf8(payload.blob()?)
                    .map_err(|_| DecodeError::Invalid("UTF-8"))?,
            },
            _ => Frame::Unknown(kind),
        })
    }

    /// Appends the frame to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        write_frame(out, |out| match self {
            Frame::Hello { chain_id, level } => {
                out.extend(chain_id.map_or([0; 32], |id| id.0.0));
                out.push(level_code(*level));
                HELLO
            }
            Frame::Welcome(welcome) => {
                write_welcome(welcome, out);
                WELCOME
            }
            Frame::Submit(transaction) => {
                out.extend_from_slice(transaction);
                SUBMIT
            }
            Frame::Receipts(run) => {
                write_run(run, out);
                RECEIPTS
            }
            Frame::Finals(run) => {
                write_run(run, out);
                FINALS
            }
            Frame::RosterChange(certificate) => {
                put_blob(out, certificate);
                ROSTER_CHANGE
            }
            Frame::Goodbye { cause, message } => {
                out.push(cause.0);
                put_blob(out, message.as_bytes());
                GOODBYE
            }
            Frame::Unknown(kind) => *kind,
        });
    }
}

/// Appends a prefix and whatever `payload` writes. `payload` returns the frame's kind.
#[doc(hidden)]
pub fn write_frame(out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>) -> u8) {
    let start = out.len();
    out.extend([FORMAT_VERSION, 0, 0, 0, 0, 0]);
    out[start + 1] = payload(out);
    let len = u32::try_from(out.len() - start - PREFIX_LEN).expect("frames are far below 4 GiB");
    out[start + 2..start + PREFIX_LEN].copy_from_slice(&len.to_le_bytes());
}

fn write_welcome(welcome: &Welcome, out: &mut Vec<u8>) {
    out.extend(welcome.chain_id.0.0);
    out.extend(welcome.node.to_bytes());
    out.extend(welcome.mint.to_bytes());
}

fn level_code(level: Level) -> u8 {
    match level {
        Level::Accepted => 1,
        Level::Final => 2,
    }
}

fn read_level(fields: &mut Fields<'_>) -> Result<Level, DecodeError> {
    match fields.u8()? {
        1 => Ok(Level::Accepted),
        2 => Ok(Level::Final),
        _ => Err(DecodeError::Invalid("receipt level")),
    }
}

fn write_run(run: &ReceiptRun, out: &mut Vec<u8>) {
    out.reserve(96 * run.entries.len() + 32 * run.proof.0.len() + 256);
    out.push(level_code(run.level));
    out.extend(run.first.0.to_le_bytes());
    put_len(out, run.entries.len());
    for (entry, body_hash) in &run.entries {
        out.extend_from_slice(&entry.encode());
        out.extend_from_slice(&body_hash.0);
    }
    put_len(out, run.proof.0.len());
    for node in &run.proof.0 {
        out.extend_from_slice(&node.0);
    }
    out.extend(run.checkpoint.encode());
    put_blob(out, &run.certificate);
}

fn read_run(fields: &mut Fields<'_>) -> Result<ReceiptRun, DecodeError> {
    Ok(ReceiptRun {
        level: read_level(fields)?,
        first: LogIndex(fields.u64()?),
        entries: fields.list(|item| Ok((Entry::decode(&item.array()?)?, item.hash()?)))?,
        proof: RangeProof(fields.list(Fields::hash)?),
        checkpoint: fields.checkpoint()?,
        certificate: fields.blob()?.to_vec(),
    })
}
