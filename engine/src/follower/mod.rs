//! Copying a ledger from another node, trusting nothing that it sends.
//!
//! Entries are held until a checkpoint of the mint covers them. They are then
//! checked by every rule, changing nothing, and only then stored and shown. So
//! a lie leaves the ledger as it was, and one that the mint signed leaves evidence.

mod error;
mod parting;
mod rewind;
mod run;
mod terms;

use std::sync::Arc;

use coopmint_log::{Batch, Writer};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Checkpoint, LogIndex, NodeKey, Trust};
use rayon::prelude::*;

use crate::ledger::Ledger;
use crate::options::Options;
use crate::progress::Progress;
use crate::replay::{CheckLevel, Step};
use crate::{Error, Evidence};
pub use error::FollowError;
pub(crate) use error::bad_feed;
use run::{BATCH_LEN, Reading, Run};
pub use terms::MAX_TAIL;

/// The one writer of a ledger that another node mints.
pub struct Follower {
    ledger: Closing,
    /// `None` while this node is a backbone's mint.
    writer: Option<Writer>,
    /// The key that must sign. Unless it is given, the ledger's first entry names it.
    mint: Option<NodeKey>,
    salvage: Vec<Vec<u8>>,
}

/// How far one feed has been read. A follower may be given several by turns.
pub struct FeedReader {
    /// The feed since the last checkpoint.
    pending: Vec<u8>,
    /// The entry that `pending` starts at.
    cursor: LogIndex,
    /// The checkpoint that the feed gave for `cursor`, not yet believed.
    passed: Option<Checkpoint>,
    /// The last certificate that the feed gave, which its proofs are for. Not yet believed either.
    goal: Option<Arc<Certificate>>,
}

impl FeedReader {
    /// The first entry that it has not taken.
    pub fn cursor(&self) -> LogIndex {
        self.cursor
    }
}

/// However the follower ends, nobody is left waiting for it.
struct Closing(Arc<Ledger>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.signed.close();
    }
}

impl Follower {
    /// Opens or creates a copy of the ledger that `mint`, or else the chain's founder, signs.
    pub fn open(
        chain: Chain,
        storage: Options,
        mint: Option<NodeKey>,
        progress: Progress<'_>,
    ) -> Result<Follower, Error> {
        let (ledger, writer, salvage) = Ledger::open(chain, storage, progress)?;
        let known = ledger.state.order.lock().entitled(&ledger.chain);
        if let Some(known) = known.filter(|&known| mint.is_some_and(|given| given != known)) {
            return Err(Error::OtherMint(
                known.address(ledger.chain.rules().addresses).to_string(),
            ));
        }
        let mut follower = Follower {
            ledger: Closing(Arc::new(ledger)),
            writer: Some(writer),
            mint: known.or(mint),
            salvage,
        };
        follower.straighten().map(|()| follower)
    }

    /// The ledger that this follower writes.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger.0
    }

    /// A reader for a new feed, which must start at its cursor.
    pub fn new_feed(&self) -> FeedReader {
        let ledger = self.ledger();
        let cursor = if ledger.is_backbone() { ledger.floor() } else { self.next() };
        FeedReader { pending: Vec::new(), cursor, passed: None, goal: None }
    }

    fn writer(&mut self) -> Result<&mut Writer, FollowError> {
        self.writer.as_mut().ok_or_else(|| bad_feed("this node has become the mint"))
    }

    fn next(&self) -> LogIndex {
        self.ledger().state.order.lock().next
    }

    /// Takes the next pieces of the feed, and stores all that they complete, with one sync.
    ///
    /// After an error, that feed is of no more use.
    pub fn follow(
        &mut self,
        reader: &mut FeedReader,
        pieces: &[impl AsRef<[u8]>],
    ) -> Result<(), FollowError> {
        self.writer()?;
        let mut feed = std::mem::take(&mut reader.pending);
        pieces.iter().for_each(|piece| feed.extend_from_slice(piece.as_ref()));
        let reading = Reading::of(reader.cursor, &feed)?;
        let (run, unsigned) = (reading.run(reader.cursor), reading.rest.len());
        if self.ledger().is_backbone() {
            self.take_terms(&reading, reader)?;
        } else if !run.checkpoints.is_empty() {
            self.take_or_convict(run)?;
        }
        reader.cursor = run.end();
        feed.drain(..feed.len() - unsigned);
        reader.pending = feed;
        Ok(())
    }

    /// Makes everything durable, and closes the ledger.
    pub fn close(self) -> Result<(), Error> {
        Ok(self.writer.map_or(Ok(()), Writer::close)?)
    }

    fn take_or_convict(&mut self, run: Run<'_>) -> Result<(), FollowError> {
        match self.take(run) {
            // One checkpoint at a time, so that all before a lie is kept and the evidence is small.
            Err(FollowError::Misconduct(_)) if self.next() == run.first => {
                run.groups().try_for_each(|group| self.take(group))
            }
            taken => taken,
        }
    }

    fn take(&mut self, run: Run<'_>) -> Result<(), FollowError> {
        let ledger = self.ledger().clone();
        let last = run.checkpoints[run.checkpoints.len() - 1];
        let mint = self.mint.unwrap_or(last.signer);
        let trust = Trust::lone_mint(ledger.chain.id(), mint);
        let checkpoints = run.checkpoints.par_iter().with_min_len(8);
        checkpoints.try_for_each(|checkpoint| trust.check(checkpoint)).map_err(|error| {
            bad_feed(format!("it sent a checkpoint that does not count: {error}"))
        })?;
        let batches = run.batches();
        if self.writer()?.head_after(&batches) != last.head() {
            return Err(bad_feed("its entries do not lead from this ledger to its checkpoint"));
        }

        let (log, lineage) = (&ledger.log(), ledger.lineage());
        let replay = ledger.replay(log, lineage.as_deref());
        let step =
            Step::check(replay, run.entries, CheckLevel::Full).map_err(|error| match error {
                Error::Invalid { index, fault } => {
                    match Evidence::of_invalid(log, run.first, run.entries, last, index, &fault) {
                        Ok(evidence) => FollowError::Misconduct(evidence.into()),
                        Err(error) => error.into(),
                    }
                }
                unjudged @ (Error::Unreadable(_) | Error::Uncertified(_)) => bad_feed(unjudged),
                local => local.into(),
            })?;
        if step.mint() != Some(mint) {
            return Err(bad_feed("its checkpoint is not signed by the mint that its entries name"));
        }

        let stray = store(self.writer()?, run, &batches, ledger.marks().held)?;
        step.txids().for_each(|(txid, index)| ledger.index.insert(txid, index));
        step.apply(replay);
        self.mint = Some(mint);
        ledger.signed.advance(last.size);
        match stray
            .map(|checkpoint| ledger.evidence().contradiction(&checkpoint))
            .transpose()?
            .flatten()
        {
            Some(evidence) => Err(FollowError::Misconduct(evidence.into())),
            None => Ok(()),
        }
    }
}

/// Appends each group's batches and its checkpoint. Returns a checkpoint that did not fit.
fn store(
    writer: &mut Writer,
    run: Run<'_>,
    mut batches: &[Batch],
    signed: LogIndex,
) -> Result<Option<Checkpoint>, Error> {
    let mut stray = None;
    for group in run.groups() {
        let (count, checkpoint) = (group.entries.len().div_ceil(BATCH_LEN), group.checkpoints[0]);
        writer.append(batches.split_off(..count).expect("the groups made the batches"))?;
        let head = writer.head();
        if head == checkpoint.head() && head.size > signed {
            writer.annotate(&checkpoint.encode())?;
        } else if head.size == checkpoint.size && head != checkpoint.head() {
            stray = Some(checkpoint);
        }
    }
    writer.sync()?;
    Ok(stray)
}
