//! Copying a ledger from another node, trusting nothing that it sends.
//!
//! Entries are held until a checkpoint of the mint covers them. They are then
//! checked by every rule, changing nothing, and only then stored and shown. So
//! a lie leaves the ledger as it was, and one that the mint signed leaves evidence.

use std::sync::Arc;

use coopmint_log::{Batch, Writer};
use coopmint_protocol::wire::Fields;
use coopmint_protocol::{Chain, Checkpoint, LogIndex, NodeKey, Trust};
use rayon::prelude::*;

use crate::feed::Item;
use crate::ledger::{Ledger, Options, Progress};
use crate::replay::{RawEntry, Replay, Rigour, Step};
use crate::{Error, Evidence};

/// The most that may wait for a checkpoint. A mint's groups are at most a quarter of this.
const MAX_PENDING_LEN: usize = 64 << 20;
/// Entries hashed by one thread at a time.
const BATCH_LEN: usize = 2048;

/// Why a feed cannot be followed.
#[derive(Debug, thiserror::Error)]
pub enum FollowError {
    /// This node has failed, through no fault of the sender.
    #[error(transparent)]
    Local(#[from] Error),
    /// The feed is wrong, but nothing proves that the mint made it so.
    #[error("{0}")]
    BadFeed(String),
    /// The mint has signed for something false.
    #[error("{0}")]
    Misconduct(Box<Evidence>),
}

fn bad_feed(cause: impl ToString) -> FollowError {
    FollowError::BadFeed(cause.to_string())
}

/// The one writer of a ledger that another node mints.
pub struct Follower {
    ledger: Closing,
    writer: Writer,
    /// The key that must sign. Unless it is given, the ledger's first entry names it.
    mint: Option<NodeKey>,
    /// The feed since the last checkpoint.
    pending: Vec<u8>,
}

/// However the follower ends, nobody is left waiting for it.
struct Closing(Arc<Ledger>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.signed.close();
    }
}

/// Entries that end at a checkpoint, and the checkpoints among them.
struct Run<'a> {
    first: LogIndex,
    entries: Vec<RawEntry<'a>>,
    checkpoints: Vec<Checkpoint>,
}

impl Follower {
    /// Opens or creates a copy of the ledger that `mint`, or else the chain's founder, signs.
    pub fn open(
        chain: Chain,
        storage: Options,
        mint: Option<NodeKey>,
        progress: Progress<'_>,
    ) -> Result<Follower, Error> {
        let (ledger, writer) = Ledger::open(chain, storage, progress)?;
        let rules = ledger.chain.rules();
        let known = ledger.mint().or(rules.founders.first().map(|founder| founder.key));
        if let Some(known) = known.filter(|&known| mint.is_some_and(|given| given != known)) {
            return Err(Error::OtherMint(known.address(rules.addresses).to_string()));
        }
        let ledger = Closing(Arc::new(ledger));
        Ok(Follower { ledger, writer, mint: known.or(mint), pending: Vec::new() })
    }

    /// The ledger that this follower writes.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger.0
    }

    /// Forgets the unfinished end of the last feed. Returns the entry that a new one must start at.
    pub fn restart(&mut self) -> LogIndex {
        self.pending = Vec::new();
        self.next()
    }

    fn next(&self) -> LogIndex {
        self.ledger().state.order.lock().next
    }

    /// Takes the next pieces of the feed, and stores all that they complete, with one sync.
    ///
    /// After an error, [`restart`](Follower::restart) comes next.
    pub fn follow(&mut self, pieces: &[impl AsRef<[u8]>]) -> Result<(), FollowError> {
        let mut feed = std::mem::take(&mut self.pending);
        pieces.iter().for_each(|piece| feed.extend_from_slice(piece.as_ref()));
        let first = self.next();
        let (run, unsigned) = Run::read(first, &feed)?;
        if unsigned.len() > MAX_PENDING_LEN {
            return Err(bad_feed(format!("it sent {MAX_PENDING_LEN} bytes without a checkpoint")));
        }
        if !run.checkpoints.is_empty() {
            match self.take(&run) {
                // One checkpoint at a time, so that all before a lie is kept and the evidence is small.
                Err(FollowError::Misconduct(_)) if self.next() == first => {
                    run.by_checkpoint().try_for_each(|group| self.take(&group))?;
                }
                taken => taken?,
            }
        }
        feed.drain(..feed.len() - unsigned.len());
        self.pending = feed;
        Ok(())
    }

    /// Makes everything durable, and closes the ledger.
    pub fn close(self) -> Result<(), Error> {
        Ok(self.writer.close()?)
    }

    fn take(&mut self, run: &Run<'_>) -> Result<(), FollowError> {
        let ledger = self.ledger().clone();
        let last = run.checkpoints[run.checkpoints.len() - 1];
        let mint = self.mint.unwrap_or(last.signer);
        let trust = Trust::lone_mint(ledger.chain.id(), mint);
        let checkpoints = run.checkpoints.par_iter().with_min_len(8);
        checkpoints.try_for_each(|checkpoint| trust.check(checkpoint)).map_err(|error| {
            bad_feed(format!("it sent a checkpoint that does not count: {error}"))
        })?;
        let batches = run.batches();
        if self.writer.head_after(&batches) != last.head() {
            return Err(bad_feed("its entries do not lead from this ledger to its checkpoint"));
        }

        let Ledger { chain, log, state, assembler, options, .. } = &*ledger;
        let replay = Replay { chain, log, state, assembler, verifier: &options.verifier };
        let step =
            Step::check(replay, &run.entries, Rigour::Full).map_err(|error| match error {
                Error::Invalid { index, fault } => {
                    match Evidence::of_invalid(log, run.first, &run.entries, last, index, &fault) {
                        Ok(evidence) => FollowError::Misconduct(evidence.into()),
                        Err(error) => error.into(),
                    }
                }
                unreadable @ Error::Unreadable(_) => bad_feed(unreadable),
                local => local.into(),
            })?;
        if step.mint() != Some(mint) {
            return Err(bad_feed("its checkpoint is not signed by the mint that its entries name"));
        }

        let stray = self.store(run, &batches)?;
        step.txids().for_each(|(txid, index)| ledger.index.insert(txid, index));
        step.apply(replay);
        self.mint = Some(mint);
        ledger.signed.advance(last.size);
        match stray.map(|checkpoint| ledger.contradiction(&checkpoint)).transpose()?.flatten() {
            Some(evidence) => Err(FollowError::Misconduct(evidence.into())),
            None => Ok(()),
        }
    }

    /// Appends each group's batches and its checkpoint. Returns a checkpoint that did not fit.
    fn store(&mut self, run: &Run<'_>, mut batches: &[Batch]) -> Result<Option<Checkpoint>, Error> {
        let (mut stray, signed) = (None, self.ledger().size());
        for (entries, checkpoint) in run.groups() {
            let count = entries.len().div_ceil(BATCH_LEN);
            self.writer.append(batches.split_off(..count).expect("the groups made the batches"))?;
            let head = self.writer.head();
            if head == checkpoint.head() && head.size > signed {
                self.writer.annotate(&checkpoint.encode())?;
            } else if head.size == checkpoint.size && head != checkpoint.head() {
                stray = Some(*checkpoint);
            }
        }
        self.writer.sync()?;
        Ok(stray)
    }
}

impl<'a> Run<'a> {
    /// Reads `feed` up to its last checkpoint, and returns the rest with it.
    fn read(first: LogIndex, feed: &'a [u8]) -> Result<(Run<'a>, &'a [u8]), FollowError> {
        let mut run = Run { first, entries: Vec::new(), checkpoints: Vec::new() };
        let (mut items, mut unsigned, mut signed_len) = (Fields(feed), feed, 0);
        while !items.0.is_empty() {
            let index = LogIndex(first.0 + run.entries.len() as u64);
            match Item::read(&mut items).map_err(bad_feed)? {
                Item::Entry(header, body) => {
                    run.entries.push(RawEntry { index, header, body: Some(body) });
                }
                Item::Checkpoint(checkpoint) => {
                    let repeated = run.checkpoints.last().is_some_and(|last| last.size == index);
                    if checkpoint.size != index || repeated {
                        return Err(bad_feed("it sent a checkpoint out of place"));
                    }
                    run.checkpoints.push(*checkpoint);
                    (unsigned, signed_len) = (items.0, run.entries.len());
                }
            }
        }
        run.entries.truncate(signed_len);
        Ok((run, unsigned))
    }

    /// Each checkpoint, with the entries that it adds.
    fn groups(&self) -> impl Iterator<Item = (&[RawEntry<'a>], &Checkpoint)> {
        let mut start = 0;
        self.checkpoints.iter().map(move |checkpoint| {
            let end = (checkpoint.size.0 - self.first.0) as usize;
            (&self.entries[std::mem::replace(&mut start, end)..end], checkpoint)
        })
    }

    fn by_checkpoint(&self) -> impl Iterator<Item = Run<'a>> {
        self.groups().map(|(entries, &checkpoint)| Run {
            first: entries.first().map_or(checkpoint.size, |entry| entry.index),
            entries: entries.to_vec(),
            checkpoints: vec![checkpoint],
        })
    }

    /// The entries, hashed for the log. No batch reaches across a checkpoint.
    fn batches(&self) -> Vec<Batch> {
        let pieces: Vec<_> = self.groups().flat_map(|group| group.0.chunks(BATCH_LEN)).collect();
        let batch = |entries: &&[RawEntry<'_>]| {
            let records =
                entries.iter().map(|entry| (*entry.header, entry.body.unwrap_or_default()));
            Batch::new(entries[0].index, records)
        };
        pieces.par_iter().with_min_len(8).map(batch).collect()
    }
}
