//! Hashing unsealed blocks as their entries arrive, so that a seal has little left to do.

use std::collections::BTreeMap;
use std::ops::Range;

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use coopmint_log::Reader;
use coopmint_protocol::{Height, LogIndex};

use super::merkle::{CHUNK_LEN, Tree};
use crate::Error;
use crate::hashing::sha256d;
use crate::store::scan;

/// A block's two Merkle trees, over its transactions so far.
#[derive(Clone, Default)]
pub(crate) struct Trees {
    pub(crate) txids: Tree,
    pub(crate) wtxids: Tree,
    /// The entry that opens each chunk after the first.
    pub(crate) chunk_starts: Vec<LogIndex>,
    /// Entries before this one have been seen.
    next: LogIndex,
}

impl Trees {
    pub(crate) fn push(&mut self, index: LogIndex, txid: Txid, transaction: &[u8]) {
        self.push_txid(index, txid);
        self.wtxids.push(sha256d([transaction]));
    }

    /// Grows the tree of txids alone.
    pub(crate) fn push_txid(&mut self, index: LogIndex, txid: Txid) {
        if self.txids.len().is_multiple_of(CHUNK_LEN) {
            self.chunk_starts.push(index);
        }
        self.txids.push(txid.to_byte_array());
        self.next = index.next();
    }
}

/// The trees of the blocks that are not sealed yet.
#[derive(Default)]
pub(crate) struct Assembler(BTreeMap<Height, Trees>);

impl Assembler {
    /// The trees of block `height`, brought up to the end of `entries`, which are durable.
    pub(crate) fn advance(
        &mut self,
        log: &Reader,
        height: Height,
        entries: Range<LogIndex>,
    ) -> Result<&Trees, Error> {
        let trees = self.0.entry(height).or_default();
        scan::accepted(log, entries.start.max(trees.next)..entries.end, |index, txid, body| {
            trees.push(index, txid, body.ok_or(Error::Pruned(index))?);
            Ok::<_, Error>(())
        })?;
        Ok(trees)
    }

    /// Drops the trees that have seen entries from `keep` on.
    pub(crate) fn rewind(&mut self, keep: LogIndex) {
        self.0.retain(|_, trees| trees.next <= keep);
    }

    /// Drops the trees of blocks up to `tip`.
    pub(crate) fn forget(&mut self, tip: Height) {
        self.0.retain(|&height, _| height > tip);
    }
}
