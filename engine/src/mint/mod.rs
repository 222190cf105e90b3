//! The mint: the one writer of a ledger.
//!
//! A batch is judged ([`judge`]) and ordered ([`admit`]) on the thread that
//! brought it, hashed there too, and queued ([`queue`]) for the [`Committer`].

mod admit;
mod agent_records;
mod committer;
mod counters;
mod deferred;
mod judge;
mod queue;
mod request;
mod sealing;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use bitcoin::Amount;
use coopmint_log::{Batch, Writer};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Epoch, Event, Height, NodeKey, SigningKey, Timestamp};
use parking_lot::Mutex;

use crate::Error;
use crate::ledger::{Ledger, Preview};
use crate::options::Options;
use crate::order::Limits;
use crate::policy::{Policy, Terms};
use crate::progress::Progress;
pub use committer::{Committer, Retired};
pub use counters::Counters;
use counters::Tally;
use deferred::Deferred;
use queue::Queue;
pub use request::{Outcome, Request, Shortfall, unpaid_entries};

/// A tail is bounded in bytes too: so many for each entry that it may have, and so many in all.
const TAIL_LEN_PER_ENTRY: u64 = 4 << 10;
pub(crate) const MAX_TAIL_LEN: u64 = 512 << 20;

/// A mint's own choices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MintOptions {
    /// The key that signs checkpoints.
    pub key: SigningKey,
    /// Fills blocks only to this weight, where that is less than the chain allows.
    pub max_block_weight: Option<u64>,
    /// Starts this epoch, as a mint must when its ledger may lack entries that it signed for.
    pub new_epoch: Option<Epoch>,
    /// On a backbone, payments wait while so many entries are not final.
    pub max_tail: u64,
}

impl MintOptions {
    /// The defaults.
    pub fn new(key: SigningKey) -> MintOptions {
        MintOptions { key, max_block_weight: None, new_epoch: None, max_tail: 100_000 }
    }
}

/// Accepts or rejects transactions, and seals blocks. Any number of threads may use it at once.
pub struct Mint {
    ledger: Arc<Ledger>,
    key: NodeKey,
    limits: Limits,
    queue: Arc<Queue>,
    tally: Arc<Tally>,
    /// The lowest block that takes transactions. Changed under the sequencer's lock.
    open_height: AtomicU32,
    deferred: Deferred,
    max_tail: AtomicU64,
    /// Held for the whole of a seal.
    sealing: Mutex<()>,
}

impl Mint {
    /// Opens or creates a ledger. Nothing is answered until the [`Committer`] runs.
    pub fn open(
        chain: Chain,
        storage: Options,
        options: MintOptions,
        now: Timestamp,
        progress: Progress<'_>,
    ) -> Result<(Mint, Committer), Error> {
        let (ledger, writer, _) = Ledger::open(chain, storage, progress)?;
        let order = ledger.state.order.lock().clone();
        if let Some(mint) =
            order.entitled(&ledger.chain).filter(|&mint| mint != options.key.public())
        {
            return Err(Error::NotMint(mint.address(ledger.chain.rules().addresses).to_string()));
        }
        let mint = Mint::new(Arc::new(ledger), &options);
        match (order.mint, options.new_epoch) {
            (Some(_), None) => {}
            (Some(_), Some(epoch)) if epoch <= order.epoch => {
                return Err(Error::StaleEpoch(order.epoch));
            }
            (_, epoch) => mint.start_epoch(epoch.unwrap_or_default(), &[], now),
        }
        mint.with_committer(writer, options.key)
    }

    /// Starts the epoch that `opening` gives to this key, at the end of the ledger.
    pub(crate) fn begin_term(
        ledger: Arc<Ledger>,
        writer: Writer,
        options: MintOptions,
        opening: &Certificate,
        now: Timestamp,
    ) -> Result<(Mint, Committer), Error> {
        let mint = Mint::new(ledger, &options);
        mint.start_epoch(opening.decision.term.epoch, &opening.encode(), now);
        mint.with_committer(writer, options.key)
    }

    fn new(ledger: Arc<Ledger>, options: &MintOptions) -> Mint {
        let order = ledger.state.order.lock().clone();
        Mint {
            key: options.key.public(),
            limits: Limits::new(&ledger.chain, options.max_block_weight),
            queue: Arc::new(Queue::new(order.next)),
            tally: Arc::default(),
            open_height: AtomicU32::new(order.tip.plus(1).0),
            deferred: Deferred::new(),
            max_tail: AtomicU64::new(options.max_tail),
            sealing: Mutex::new(()),
            ledger,
        }
    }

    fn with_committer(self, writer: Writer, key: SigningKey) -> Result<(Mint, Committer), Error> {
        let mut committer = Committer::new(
            self.ledger.clone(),
            self.queue.clone(),
            self.tally.clone(),
            writer,
            key,
        );
        committer.commit_recovered()?;
        Ok((self, committer))
    }

    fn start_epoch(&self, epoch: Epoch, warrant: &[u8], now: Timestamp) {
        let body = [&self.ledger.chain.id().0.0, warrant].concat();
        let mut order = self.ledger.state.order.lock();
        let index = order.next;
        order.open_epoch(epoch, self.key);
        let entry = order.stamp(Event::EpochStart { mint: self.key }, body.len(), now);
        self.queue.push(Batch::new(index, [(entry.encode(), &body[..])]));
    }

    /// It holds for as long as the sequencer's lock is held.
    fn policy(&self) -> Policy {
        let open = Height(self.open_height.load(Relaxed));
        Policy { limits: self.limits, open, is_backbone: self.ledger.is_backbone() }
    }

    fn terms(&self) -> (Policy, Terms) {
        let order = self.ledger.state.order.lock();
        let policy = self.policy();
        (policy, policy.terms(&order))
    }

    /// What 1,000 virtual bytes of priced weight must pay just now.
    pub fn least_fee_rate(&self) -> Amount {
        Amount::from_sat(self.terms().1.least_fee_sat_per_kvb)
    }

    /// What this mint would make of `transactions`. See [`Forecast::preview`](crate::Forecast::preview).
    pub fn preview(&self, transactions: &[&[u8]]) -> Result<Vec<Preview>, Error> {
        self.ledger.forecast().preview_under(Some(self.limits), transactions)
    }

    /// Whether payments must wait for more of the ledger to become final.
    pub fn is_full(&self) -> bool {
        let (ledger, max_tail) = (&self.ledger, self.max_tail.load(Relaxed));
        let tail = || {
            let next = ledger.state.order.lock().next;
            next.0.saturating_sub(ledger.size().0)
        };
        let max_len = max_tail.saturating_mul(TAIL_LEN_PER_ENTRY).min(MAX_TAIL_LEN);
        ledger.is_backbone() && (tail() >= max_tail || (ledger.tail_len() >= max_len && tail() > 0))
    }

    /// Changes how many entries may be short of final.
    pub fn set_max_tail(&self, entries: u64) {
        self.max_tail.store(entries.max(1), Relaxed);
    }

    /// The ledger that this mint writes.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    /// What the mint has done since it opened.
    pub fn counters(&self) -> Counters {
        self.tally.read()
    }

    /// Why nothing is being acknowledged just now, if that is so.
    pub fn stalled(&self) -> Option<String> {
        self.queue.stall()
    }

    /// Takes no more work. The [`Committer`] finishes what is queued, and returns.
    pub fn stop(&self) {
        self.queue.close();
    }

    /// Waits for a seal that was begun before the stop, after which the mint touches nothing.
    pub fn finish(&self) {
        drop(self.sealing.lock());
    }
}
