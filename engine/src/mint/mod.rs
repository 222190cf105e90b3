//! The mint: the one writer of a ledger.
//!
//! A batch is judged ([`judge`]) and ordered ([`admit`]) on the thread that
//! brought it, hashed there too, and queued ([`queue`]) for the [`Committer`].

mod admit;
mod committer;
mod counters;
mod judge;
mod queue;
mod sealing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use coopmint_log::Batch;
use coopmint_protocol::{Chain, Epoch, Event, NodeKey, SigningKey, Timestamp};
use parking_lot::Mutex;

use crate::Error;
use crate::ledger::{Ledger, Options, Progress};
use crate::order::Limits;
pub use committer::Committer;
pub use counters::Counters;
use counters::Tally;
use queue::Queue;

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
}

impl MintOptions {
    /// The defaults.
    pub fn new(key: SigningKey) -> MintOptions {
        MintOptions { key, max_block_weight: None, new_epoch: None }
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
    /// The backlog has overflowed since the last seal. Changed under the sequencer's lock.
    backlog_full: AtomicBool,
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
        let limits = Limits::new(&chain, options.max_block_weight);
        let (ledger, writer) = Ledger::open(chain, storage, progress)?;
        let order = ledger.state.order.lock().clone();
        let key = options.key.public();
        let founder = ledger.chain.rules().founders.first().map(|founder| founder.key);
        if let Some(mint) = order.mint.or(founder).filter(|&mint| mint != key) {
            return Err(Error::NotMint(mint.address(ledger.chain.rules().addresses).to_string()));
        }
        let mint = Mint {
            ledger: Arc::new(ledger),
            key,
            limits,
            queue: Arc::new(Queue::new(order.next)),
            tally: Arc::default(),
            open_height: AtomicU32::new(order.tip.plus(1).0),
            backlog_full: AtomicBool::new(false),
            sealing: Mutex::new(()),
        };
        match (order.mint, options.new_epoch) {
            (Some(_), None) => {}
            (Some(_), Some(epoch)) if epoch <= order.epoch => {
                return Err(Error::StaleEpoch(order.epoch));
            }
            (_, epoch) => mint.start_epoch(epoch.unwrap_or_default(), now),
        }
        let mut committer = Committer::new(&mint, writer, options.key);
        committer.commit_recovered()?;
        Ok((mint, committer))
    }

    fn start_epoch(&self, epoch: Epoch, now: Timestamp) {
        let body = self.ledger.chain.id().0.0;
        let mut order = self.ledger.state.order.lock();
        let index = order.next;
        (order.epoch, order.mint) = (epoch, Some(self.key));
        let entry = order.stamp(Event::EpochStart { mint: self.key }, body.len(), now);
        self.queue.push(Batch::new(index, [(entry.encode(), &body[..])]));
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
}
