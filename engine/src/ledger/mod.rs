//! The ledger as its readers see it: receipts, blocks and coins.
//!
//! Receipts, entries and blocks are shown only once they are final. What a backbone's
//! ledger holds beyond that is read through the methods that say so.
//!
//! [`FinalBlocks`], [`SealedCoins`], [`Forecast`] and [`WorkEstimates`] are parts of it, each of
//! which borrows only what it reads. [`Upkeep`] is the work of its background threads.

mod archive;
mod auxpow;
mod blocks;
mod branch;
mod certify;
mod estimate;
mod finality;
mod forecast;
mod open;
mod receipts;
mod sealed;
mod signed;
mod totals;
mod upkeep;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bitcoin::{BlockHash, OutPoint, Txid};
use coopmint_log::{Hash, Reader};
use coopmint_protocol::{Chain, Entry, Epoch, LogIndex, NodeKey, Timestamp, Trust};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::blocks::{Assembler, AuxChain, Block, Draft};
use crate::coins::Coin;
use crate::fork::Base;
use crate::options::Options;
use crate::replay::Replay;
use crate::rules::outpoint_bytes;
use crate::state::State;
use crate::store::index::Index;
use crate::store::scan;
use crate::{Error, Lineage};
pub use auxpow::{AUX_SEARCH_DEPTH, AuxPow, TooManyChains};
pub use blocks::FinalBlocks;
pub use branch::MerkleBranch;
pub use estimate::WorkEstimates;
pub(crate) use estimate::agent_record_work;
use finality::Finality;
pub use forecast::{Fee, Forecast, Preview, Quote};
pub use sealed::SealedCoins;
pub(crate) use signed::Goal;
use signed::Signed;
pub use signed::{Era, Marks};
pub use totals::UnsealedTotals;
pub use upkeep::Upkeep;

/// A ledger, open for reading from any thread.
pub struct Ledger {
    pub(crate) chain: Chain,
    pub(crate) options: Options,
    /// Replaced when a tail is set aside.
    pub(crate) log: RwLock<Reader>,
    pub(crate) state: State,
    pub(crate) index: Index,
    pub(crate) signed: Signed,
    pub(crate) assembler: Mutex<Assembler>,
    pub(crate) aux_offers: auxpow::Offers,
    /// What the chain inherits, if it is a fork.
    base: Option<Base>,
    /// Held while the coins are captured.
    archive: Mutex<archive::Archive>,
    cut_requests: archive::CutRequests,
    /// Why each job of upkeep last failed, unless it has worked since.
    troubles: Mutex<BTreeMap<&'static str, String>>,
    totalled: Mutex<totals::Totalled>,
    /// `None` under a lone mint.
    pub(crate) finality: Option<Finality>,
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
    pub held: LogIndex,
    /// Those of them that are final.
    pub size: LogIndex,
}

impl Ledger {
    /// The chain.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The log, for its proofs.
    pub fn log(&self) -> Reader {
        self.log.read().clone()
    }

    /// Its blocks.
    pub fn blocks(&self) -> FinalBlocks<'_> {
        let Ledger { chain, state, index, log, signed, .. } = self;
        FinalBlocks { chain, state, index, log, signed }
    }

    /// Its coins as of the last sealed block.
    pub fn sealed_coins(&self) -> SealedCoins<'_> {
        let (base, data_dir) = (self.base.as_ref(), &self.options.data_dir);
        SealedCoins { blocks: self.blocks(), base, archive: &self.archive, data_dir }
    }

    /// What would become of transactions.
    pub fn forecast(&self) -> Forecast<'_> {
        let Ledger { chain, state, index, signed, options: Options { verifier, .. }, .. } = self;
        Forecast { chain, state, index, signed, verifier, is_backbone: self.is_backbone() }
    }

    /// What work they would take.
    pub fn work_estimates(&self) -> WorkEstimates<'_> {
        WorkEstimates { coins: &self.state.coins, is_backbone: self.is_backbone() }
    }

    pub(crate) fn replay<'a>(
        &'a self,
        log: &'a Reader,
        lineage: Option<&'a Lineage>,
    ) -> Replay<'a> {
        let Ledger { chain, state, assembler, options, .. } = self;
        Replay { chain, log, state, assembler, verifier: &options.verifier, lineage }
    }

    /// The name of the signature verifier's back end.
    pub fn sigverify(&self) -> &'static str {
        self.options.verifier.name()
    }

    /// Where the ledger stands.
    pub fn status(&self) -> Status {
        let (tip, Marks { held, size, .. }, (epoch, mint)) =
            (self.tip(), self.marks(), self.term());
        Status { epoch, mint, tip, held, size }
    }

    /// The key that signs the ledger, once there is one.
    pub fn mint(&self) -> Option<NodeKey> {
        self.term().1
    }

    fn term(&self) -> (Epoch, Option<NodeKey>) {
        let decided = self.newest_certificate().map(|newest| newest.decision.term);
        let order = self.state.order.lock();
        decided.map_or((order.epoch, order.mint), |term| (term.epoch, Some(term.mint)))
    }

    /// The time of the last entry that is held.
    pub fn time(&self) -> Timestamp {
        self.state.order.lock().time
    }

    /// The epoch of the last entry that is held.
    pub fn held_epoch(&self) -> Epoch {
        self.state.order.lock().epoch
    }

    /// Whose word counts on this ledger, once that is known.
    pub fn trust(&self) -> Option<Trust> {
        let lone = || self.mint().map(|mint| Trust::lone_mint(self.chain.id(), mint));
        self.lineage().map(|lineage| lineage.trust.clone()).or_else(lone)
    }

    /// The number of entries that are final.
    pub fn size(&self) -> LogIndex {
        self.marks().size
    }

    /// How far the ledger reaches.
    pub fn marks(&self) -> Marks {
        self.signed.marks()
    }

    /// Tells of every change to the marks, and of every certificate.
    pub fn watch(&self) -> watch::Receiver<Marks> {
        self.signed.watch()
    }

    /// Waits until the ledger has `size` final entries.
    pub async fn reach(&self, size: LogIndex) -> Result<(), Error> {
        self.signed.reach(Goal::Size(size)).await
    }

    /// Waits until it holds `size` entries, or fails with [`Error::SetAside`] when `era` ends.
    pub async fn reach_held(&self, size: LogIndex, era: Era) -> Result<(), Error> {
        self.signed.reach(Goal::Held(size, era)).await
    }

    /// Blocks until the ledger has `size` final entries.
    pub fn block_until(&self, size: LogIndex) -> Result<(), Error> {
        self.signed.block_until(Goal::Size(size), None)
    }

    /// Blocks until the first `size` entries of `era` are final. On a backbone, not for ever.
    pub fn confirm(&self, size: LogIndex, era: Era) -> Result<(), Error> {
        self.signed.confirm(size, era)
    }

    /// Fails with [`Error::SetAside`] unless all that was read since `era` began still stands.
    pub fn check_era(&self, era: Era) -> Result<(), Error> {
        self.signed.block_until(Goal::Held(LogIndex(0), era), None)
    }

    /// Sleeps for `time`, or fails with [`Error::Stopped`] as soon as the ledger closes.
    pub fn pause(&self, time: Duration) -> Result<(), Error> {
        self.signed.pause(time)
    }

    /// Visits the final entries of `range`, each with its body's hash and, unless pruned, its body.
    pub fn entries<E: From<Error>>(
        &self,
        range: Range<LogIndex>,
        visit: impl FnMut(LogIndex, Entry, Hash, Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.held_entries(range.start..range.end.min(self.size()), visit)
    }

    /// The same for all entries that are held, final or not.
    pub fn held_entries<E: From<Error>>(
        &self,
        range: Range<LogIndex>,
        mut visit: impl FnMut(LogIndex, Entry, Hash, Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        scan::entries(
            &self.log(),
            range.start..range.end.min(self.marks().held),
            |entry, record| visit(record.index, entry, record.body_hash, record.body),
        )
    }

    /// Visits the final, accepted transactions of `range`, each with its bytes unless pruned.
    pub fn transactions<E: From<Error>>(
        &self,
        range: Range<LogIndex>,
        visit: impl FnMut(LogIndex, Txid, Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        scan::accepted(&self.log(), range.start..range.end.min(self.size()), visit)
    }

    /// The final entry at `index`, with its body unless that is pruned.
    pub fn entry(&self, index: LogIndex) -> Result<(Entry, Option<Vec<u8>>), Error> {
        if index >= self.size() {
            return Err(Error::NoEntry(index));
        }
        scan::one(&self.log(), index)
    }

    /// The date of the entry at `index`, final or not.
    pub fn date(&self, index: LogIndex) -> Result<Timestamp, Error> {
        let span = self.log().span(index..index.next())?;
        let record = span.iter().next().ok_or(Error::NoEntry(index))??;
        Ok(scan::decode(index, record.header)?.time)
    }

    /// The final entry that accepted `txid`, or that sealed it as a coinbase.
    pub fn find(&self, txid: Txid) -> Result<Option<LogIndex>, Error> {
        Ok(self.find_held(txid)?.filter(|&index| index < self.size()))
    }

    /// The same, final or not.
    pub fn find_held(&self, txid: Txid) -> Result<Option<LogIndex>, Error> {
        self.index.find(txid)
    }

    /// The last sealed block.
    pub fn tip(&self) -> Block {
        self.blocks().tip()
    }

    /// Has the next block that this node seals commit to `hash`, in place of any earlier offer.
    pub fn offer_aux_block(&self, chain: AuxChain, hash: BlockHash) -> Result<(), TooManyChains> {
        self.aux_offers.add(self.blocks(), chain, hash)
    }

    /// Adds up the unsealed transactions. It reads only those since the last call.
    pub fn unsealed_totals(&self) -> Result<UnsealedTotals, Error> {
        self.totalled.lock().update(self.blocks())
    }

    /// The bytes of all entries, as they were before any pruning.
    pub fn byte_len(&self) -> u64 {
        self.state.order.lock().len
    }

    /// The blocks that hold transactions and are not sealed yet, lowest first.
    pub fn drafts(&self) -> Vec<Draft> {
        self.state.order.lock().drafts.iter().cloned().collect()
    }

    /// The coin at `outpoint` after every accepted transaction, sealed or not.
    ///
    /// Waits, if need be, until the entries that the answer rests on are final.
    pub fn coin(&self, outpoint: &OutPoint) -> Result<Option<Coin>, Error> {
        let era = self.marks().era;
        let coin = self.state.coins.at(&outpoint_bytes(outpoint));
        let ordered = self.state.order.lock().next;
        self.confirm(ordered, era).map(|()| coin)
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
