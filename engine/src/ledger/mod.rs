//! The ledger as its readers see it: receipts, blocks and coins.
//!
//! Receipts, entries and blocks are shown only once they are durable and signed for.

mod branch;
mod extent;
mod open;
mod preview;
mod sealed;
mod signed;
mod upkeep;

use std::ops::Range;
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, OutPoint, Txid};
use coopmint_log::{Hash, Reader};
use coopmint_protocol::{
    Chain, Checkpoint, Entry, Epoch, Height, Level, LogIndex, NodeKey, Receipt, ReceiptRun,
};
use parking_lot::Mutex;

use crate::blocks::{Assembler, Block, Seal};
use crate::coins::Coin;
use crate::fork::Base;
use crate::order::Draft;
use crate::state::State;
use crate::store::index::Index;
use crate::store::scan;
use crate::{Error, Fault};
pub use branch::MerkleBranch;
pub use open::{Options, Progress, Task};
pub use preview::{Fee, Preview, Quote};
use signed::Signed;

/// The most receipts in one run, which keeps its frame far below the limit.
const MAX_RUN_LEN: u64 = 2048;

/// A ledger, open for reading from any thread.
pub struct Ledger {
    pub(crate) chain: Chain,
    pub(crate) options: Options,
    pub(crate) log: Reader,
    pub(crate) state: State,
    pub(crate) index: Index,
    pub(crate) signed: Signed,
    pub(crate) assembler: Mutex<Assembler>,
    /// What the chain inherits, if it is a fork.
    base: Option<Base>,
    /// Held while the coins are captured.
    archive: Mutex<upkeep::Archive>,
}

/// Where the ledger stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The current epoch.
    pub epoch: Epoch,
    /// Its mint, once the ledger has an entry.
    pub mint: Option<NodeKey>,
    /// The last sealed block.
    pub tip: Block,
    /// The entries that are durable and signed for.
    pub size: LogIndex,
}

impl Ledger {
    /// The chain.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The log, for its proofs.
    pub fn log(&self) -> &Reader {
        &self.log
    }

    /// The name of the signature verifier's back end.
    pub fn sigverify(&self) -> &'static str {
        self.options.verifier.name()
    }

    /// Where the ledger stands.
    pub fn status(&self) -> Status {
        let (tip, size) = (self.tip(), self.size());
        let order = self.state.order.lock();
        Status { epoch: order.epoch, mint: order.mint, tip, size }
    }

    /// The key that signs the ledger, once it has an entry.
    pub fn mint(&self) -> Option<NodeKey> {
        self.state.order.lock().mint
    }

    /// The number of entries that are durable and signed for.
    pub fn size(&self) -> LogIndex {
        self.signed.size()
    }

    /// Waits until the ledger has `size` signed entries.
    pub async fn reach(&self, size: LogIndex) -> Result<(), Error> {
        self.signed.reach(size).await
    }

    /// Blocks until the ledger has `size` signed entries.
    pub fn block_until(&self, size: LogIndex) -> Result<(), Error> {
        self.signed.block_until(size)
    }

    /// Sleeps for `time`, or fails with [`Error::Stopped`] as soon as the ledger closes.
    pub fn pause(&self, time: Duration) -> Result<(), Error> {
        self.signed.pause(time)
    }

    /// The first checkpoint that covered the entry at `index`.
    pub fn checkpoint_covering(&self, index: LogIndex) -> Result<Checkpoint, Error> {
        scan::checkpoint(&self.log.note_covering(index)?.ok_or(Error::NoEntry(index))?)
    }

    /// The newest checkpoint, unless the ledger is empty.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>, Error> {
        let last = self.size().0.checked_sub(1);
        last.map(|last| self.checkpoint_covering(LogIndex(last))).transpose()
    }

    /// The receipts of `range`, or of as much of its start as one checkpoint first covered.
    ///
    /// An entry's receipt is thus the same whenever it is asked for.
    pub fn receipts(&self, range: Range<LogIndex>) -> Result<ReceiptRun, Error> {
        let first = range.start;
        let checkpoint = self.checkpoint_covering(first)?;
        let end = range.end.min(checkpoint.size).min(LogIndex(first.0 + MAX_RUN_LEN));
        let mut entries = Vec::with_capacity(end.0.saturating_sub(first.0) as usize);
        scan::entries(&self.log, first..end, |entry, record| {
            entries.push((entry, record.body_hash));
            Ok::<_, Error>(())
        })?;
        let proof = self.log.range_proof(first..end, checkpoint.size)?;
        let level = Level::Final;
        Ok(ReceiptRun { level, first, entries, proof, checkpoint, certificate: Vec::new() })
    }

    /// The receipt of the entry at `index`.
    pub fn receipt(&self, index: LogIndex) -> Result<Receipt, Error> {
        let receipts = self.receipts(index..index.next())?.receipts();
        receipts.into_iter().flatten().next().ok_or(Error::NoEntry(index))
    }

    /// Visits the signed entries of `range`, each with its body's hash and, unless pruned, its body.
    pub fn entries<E: From<Error>>(
        &self,
        range: Range<LogIndex>,
        mut visit: impl FnMut(LogIndex, Entry, Hash, Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        scan::entries(&self.log, range.start..range.end.min(self.size()), |entry, record| {
            visit(record.index, entry, record.body_hash, record.body)
        })
    }

    /// Visits the signed, accepted transactions of `range`, each with its bytes unless pruned.
    pub fn transactions<E: From<Error>>(
        &self,
        range: Range<LogIndex>,
        visit: impl FnMut(LogIndex, Txid, Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        scan::accepted(&self.log, range.start..range.end.min(self.size()), visit)
    }

    /// The signed entry at `index`, with its body unless that is pruned.
    pub fn entry(&self, index: LogIndex) -> Result<(Entry, Option<Vec<u8>>), Error> {
        if index >= self.size() {
            return Err(Error::NoEntry(index));
        }
        scan::one(&self.log, index)
    }

    /// The signed entry that accepted `txid`, or that sealed it as a coinbase.
    pub fn find(&self, txid: Txid) -> Result<Option<LogIndex>, Error> {
        Ok(self.index.find(txid)?.filter(|&index| index < self.size()))
    }

    /// The last sealed block.
    pub fn tip(&self) -> Block {
        let size = self.size();
        let blocks = self.state.blocks.read();
        let tip = blocks.all().iter().rev().find(|block| is_signed(block, size));
        tip.expect("the first block needs no seal").clone()
    }

    /// The sealed block at `height`.
    pub fn block_at(&self, height: Height) -> Option<Block> {
        let size = self.size();
        self.state.blocks.read().at(height).filter(|block| is_signed(block, size)).cloned()
    }

    /// The sealed block with this hash.
    pub fn block(&self, hash: &BlockHash) -> Option<Block> {
        let size = self.size();
        self.state.blocks.read().by_hash(hash).filter(|block| is_signed(block, size)).cloned()
    }

    /// The header and the coinbase of `block`. Pruning keeps them.
    pub fn seal_of(&self, block: &Block) -> Result<Seal, Error> {
        if block.is_inherited() {
            return Err(Error::BeforeFork(block.height));
        }
        let Some(index) = block.seal else { return Ok(Seal::genesis(&self.chain)) };
        let body = scan::one(&self.log, index)?.1.ok_or(Error::Pruned(index))?;
        Seal::decode(&body).ok_or(Error::Invalid { index, fault: Fault::Seal(block.height) })
    }

    /// The blocks that hold transactions and are not sealed yet, lowest first.
    pub fn drafts(&self) -> Vec<Draft> {
        self.state.order.lock().drafts.iter().cloned().collect()
    }

    /// The coin at `outpoint` after every accepted transaction, sealed or not.
    ///
    /// Waits, if need be, until the entries that the answer rests on are durable.
    pub fn coin(&self, outpoint: &OutPoint) -> Result<Option<Coin>, Error> {
        let outpoint = serialize(outpoint).try_into().expect("an outpoint is 36 bytes");
        let coin = self.state.coins.get(&self.state.coins.key(&outpoint));
        let ordered = self.state.order.lock().next;
        self.block_until(ordered).map(|()| coin)
    }

    /// The number of unspent outputs.
    pub fn coin_count(&self) -> u64 {
        self.state.coins.len()
    }

    /// A hash of the coins, the blocks and the sequencer's state. It reads every coin.
    pub fn digest(&self) -> Hash {
        let _capturing = self.archive.lock();
        self.state.digest()
    }
}

fn is_signed(block: &Block, size: LogIndex) -> bool {
    block.seal.is_none_or(|seal| seal < size)
}
