//! Answers that may be as large as a block, made a piece at a time from the log.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Transaction, Txid, VarInt};
use coopmint_engine::{Block, Error, Ledger};
use coopmint_protocol::{LogIndex, Reason};
use futures_util::{StreamExt, stream};

use crate::Node;
use crate::budget::{self, Hold};

/// About how much is read from the log at a time.
pub const PIECE_LEN: usize = 128 << 10;

/// Appends one transaction's text or bytes. It is given the transaction unless that is pruned.
pub(crate) type Render = Box<
    dyn FnMut(&Ledger, &mut Vec<u8>, LogIndex, Txid, Option<&[u8]>) -> Result<(), Error> + Send,
>;

enum Part {
    Bytes(Vec<u8>),
    Transactions(Range<LogIndex>, Render),
}

/// An answer, of which the long parts have not been read yet.
#[derive(Default)]
pub struct Parts {
    parts: VecDeque<Part>,
    /// The memory that the long parts keep until they are read.
    kept_len: usize,
    _hold: Option<Hold>,
}

/// Why a scan ends early.
pub(crate) enum Halt {
    FullAt(LogIndex),
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Failed(error)
    }
}

impl Halt {
    /// The entry that a scan of the entries before `end` goes on from.
    pub(crate) fn next(scan: Result<(), Halt>, end: LogIndex) -> Result<LogIndex, Error> {
        match scan {
            Ok(()) => Ok(end),
            Err(Halt::FullAt(next)) => Ok(next),
            Err(Halt::Failed(error)) => Err(error),
        }
    }
}

impl Parts {
    /// An answer that begins with `bytes`.
    pub fn of(bytes: impl AsRef<[u8]>) -> Parts {
        let mut parts = Parts::default();
        parts.push(bytes);
        parts
    }

    /// A block as Bitcoin serialises it, each piece passed through `encode`.
    pub fn block(
        ledger: &Ledger,
        block: &Block,
        encode: fn(&mut Vec<u8>, &[u8]),
    ) -> Result<Parts, Error> {
        check_unpruned(ledger, block)?;
        let seal = ledger.blocks().seal_of(block)?;
        let mut start = Vec::new();
        encode(&mut start, &serialize(&(seal.header, VarInt(block.transactions), seal.coinbase)));
        let mut parts = Parts::of(start);
        parts.push_transactions(block.entries.clone(), move |_, out, index, _, transaction| {
            transaction.map(|bytes| encode(out, bytes)).ok_or(Error::Pruned(index))
        });
        Ok(parts)
    }

    /// A block as Bitcoin serialises it for peers that know nothing of witnesses.
    pub fn stripped_block(ledger: &Ledger, block: &Block) -> Result<Parts, Error> {
        check_unpruned(ledger, block)?;
        let seal = ledger.blocks().seal_of(block)?;
        let mut parts = Parts::of(serialize(&(seal.header, VarInt(block.transactions))));
        parts.push(stripped(seal.coinbase));
        parts.push_transactions(block.entries.clone(), |_, out, index, _, transaction| {
            decode(index, transaction).map(|transaction| out.extend(stripped(transaction)))
        });
        Ok(parts)
    }

    /// The same, with text before and after it.
    pub fn between(self, opening: &str, closing: &str) -> Parts {
        let mut parts = Parts::of(opening);
        parts.append(self);
        parts.push(closing);
        parts
    }

    /// Whether nothing is left of it.
    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// Whether some of it is still to be read from the log.
    fn is_streamed(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Transactions(..)))
    }

    /// Says that its renderers keep `len` bytes.
    pub fn keeping(mut self, len: usize) -> Parts {
        self.kept_len += len;
        self
    }

    /// What it has in memory.
    pub fn memory_len(&self) -> usize {
        let bytes = |part: &Part| if let Part::Bytes(bytes) = part { bytes.len() } else { 0 };
        self.parts.iter().map(bytes).sum::<usize>() + self.kept_len
    }

    /// Adds `bytes` at the end.
    pub fn push(&mut self, bytes: impl AsRef<[u8]>) {
        match self.parts.back_mut() {
            Some(Part::Bytes(last)) => last.extend_from_slice(bytes.as_ref()),
            _ => self.parts.push_back(Part::Bytes(bytes.as_ref().to_vec())),
        }
    }

    /// Adds what `render` makes of each accepted transaction in `entries`.
    pub fn push_transactions(
        &mut self,
        entries: Range<LogIndex>,
        render: impl FnMut(&Ledger, &mut Vec<u8>, LogIndex, Txid, Option<&[u8]>) -> Result<(), Error>
        + Send
        + 'static,
    ) {
        self.parts.push_back(Part::Transactions(entries, Box::new(render)));
    }

    /// Adds `other` at the end.
    pub fn append(&mut self, other: Parts) {
        self.kept_len += other.kept_len;
        for part in other.parts {
            match part {
                Part::Bytes(bytes) => self.push(bytes),
                long => self.parts.push_back(long),
            }
        }
    }

    /// Takes about `len` bytes off the front, or all that is left.
    fn take(&mut self, ledger: &Ledger, len: usize) -> Result<Vec<u8>, Error> {
        let mut out = Vec::new();
        while out.len() < len {
            match self.parts.pop_front() {
                None => break,
                Some(Part::Bytes(bytes)) if out.is_empty() => out = bytes,
                Some(Part::Bytes(bytes)) => out.extend(bytes),
                Some(Part::Transactions(entries, mut render)) => {
                    let scan = ledger.transactions(entries.clone(), |index, txid, transaction| {
                        if out.len() >= len {
                            return Err(Halt::FullAt(index));
                        }
                        Ok(render(ledger, &mut out, index, txid, transaction)?)
                    });
                    let rest = Halt::next(scan, entries.end)?..entries.end;
                    if !rest.is_empty() {
                        self.parts.push_front(Part::Transactions(rest, render));
                    }
                }
            }
        }
        Ok(out)
    }

    /// A body of known length if the answer is within `whole_len`, since some clients
    /// cannot read any other. Otherwise a stream, read from the log as the client takes it.
    pub async fn into_body(mut self, node: &Arc<Node>, whole_len: usize) -> Result<Body, Error> {
        self._hold = budget::hold(self.kept_len);
        let (first, rest) = self.piece(node, whole_len.max(PIECE_LEN)).await?;
        if rest.is_empty() {
            return Ok(first.into());
        }
        let rest = stream::try_unfold((node.clone(), rest), async |(node, parts): (_, Parts)| {
            let (piece, rest) = parts.piece(&node, PIECE_LEN).await?;
            Ok::<_, Error>((!piece.is_empty()).then_some((piece, (node, rest))))
        });
        Ok(Body::from_stream(stream::iter([Ok(first)]).chain(rest)))
    }

    /// About `len` bytes from the front, and the rest.
    pub async fn piece(mut self, node: &Arc<Node>, len: usize) -> Result<(Vec<u8>, Parts), Error> {
        if !self.is_streamed() {
            return Ok((self.take(&node.ledger, len)?, self));
        }
        node.bulky(move |node| Ok((self.take(&node.ledger, len)?, self))).await
    }
}

/// Pruning runs from the oldest entry on, so a block's first transaction speaks for all.
pub fn check_unpruned(ledger: &Ledger, block: &Block) -> Result<(), Error> {
    let first = block.entries.start;
    if !block.entries.is_empty() && ledger.entry(first)?.1.is_none() {
        return Err(Error::Pruned(first));
    }
    Ok(())
}

/// The transaction that the entry at `index` accepted, given that entry's body.
pub fn decode(index: LogIndex, body: Option<&[u8]>) -> Result<Transaction, Error> {
    deserialize(body.ok_or(Error::Pruned(index))?)
        .map_err(|_| Error::Invalid { index, fault: Reason::Malformed.into() })
}

/// A transaction's bytes without its witnesses.
pub fn stripped(mut transaction: Transaction) -> Vec<u8> {
    transaction.input.iter_mut().for_each(|input| input.witness.clear());
    serialize(&transaction)
}

/// Appends `bytes` as hex.
pub fn push_hex(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    const_hex::encode_to_slice(bytes, &mut out[start..]).expect("the room was just made");
}
