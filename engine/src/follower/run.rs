//! A stretch of a feed, read in place and not yet believed.

use std::sync::Arc;

use coopmint_log::{Batch, ConsistencyProof};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::wire::Fields;
use coopmint_protocol::{Checkpoint, Entry, Event, LogIndex};
use rayon::prelude::*;

use super::error::{FollowError, bad_feed};
use crate::feed::Item;
use crate::replay::RawEntry;

/// Entries hashed by one thread at a time.
pub(super) const BATCH_LEN: usize = 2048;
/// The most that may lie between two checkpoints. A mint's groups are at most a quarter of this.
const MAX_GROUP_LEN: usize = 64 << 20;

/// A feed up to its last checkpoint.
#[derive(Default)]
pub(super) struct Reading<'a> {
    entries: Vec<RawEntry<'a>>,
    checkpoints: Vec<Checkpoint>,
    pub(super) certificates: Vec<Arc<Certificate>>,
    /// The last size that is said to lead to the last certificate, and the proof.
    pub(super) prefix: Option<(LogIndex, ConsistencyProof)>,
    /// What must wait for a checkpoint.
    pub(super) rest: &'a [u8],
}

impl<'a> Reading<'a> {
    pub(super) fn of(first: LogIndex, feed: &'a [u8]) -> Result<Reading<'a>, FollowError> {
        let mut read = Reading { rest: feed, ..Reading::default() };
        let (mut items, mut signed_len) = (Fields(feed), 0);
        while !items.0.is_empty() {
            let index = LogIndex(first.0 + read.entries.len() as u64);
            match Item::read(&mut items).map_err(bad_feed)? {
                Item::Entry(header, body) => {
                    read.entries.push(RawEntry { index, header, body: Some(body) });
                }
                Item::Checkpoint(checkpoint) => {
                    let repeated = read.checkpoints.last().is_some_and(|last| last.size == index);
                    if checkpoint.size != index || repeated {
                        return Err(bad_feed("it sent a checkpoint out of place"));
                    }
                    read.checkpoints.push(*checkpoint);
                    signed_len = read.entries.len();
                }
                Item::Certificate(certificate) => {
                    read.certificates.push(certificate.into());
                    read.prefix = None;
                }
                Item::Prefix(size, proof) => read.prefix = Some((size, proof)),
                Item::Pruned(..) => return Err(bad_feed("it sent an entry without its body")),
            }
            if read.entries.len() == signed_len {
                read.rest = items.0;
            } else if read.rest.len() - items.0.len() > MAX_GROUP_LEN {
                return Err(bad_feed(format!(
                    "it sent {MAX_GROUP_LEN} bytes without a checkpoint"
                )));
            }
        }
        read.entries.truncate(signed_len);
        Ok(read)
    }

    pub(super) fn run(&self, first: LogIndex) -> Run<'_> {
        Run { first, entries: &self.entries, checkpoints: &self.checkpoints }
    }
}

/// Entries that end at a checkpoint, and the checkpoints among them.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub(super) first: LogIndex,
    pub(super) entries: &'a [RawEntry<'a>],
    pub(super) checkpoints: &'a [Checkpoint],
}

impl<'a> Run<'a> {
    pub(super) fn end(self) -> LogIndex {
        LogIndex(self.first.0 + self.entries.len() as u64)
    }

    /// Takes off the front all that its first `count` checkpoints cover. `count` is above zero.
    pub(super) fn split_off(&mut self, count: usize) -> Option<Run<'a>> {
        let checkpoints = self.checkpoints.split_off(..count)?;
        let (first, end) = (self.first, checkpoints.last()?.size);
        self.first = end;
        Some(Run {
            first,
            entries: self.entries.split_off(..(end.0 - first.0) as usize)?,
            checkpoints,
        })
    }

    /// Each checkpoint, with the entries that it adds.
    pub(super) fn groups(mut self) -> impl Iterator<Item = Run<'a>> {
        std::iter::from_fn(move || self.split_off(1))
    }

    /// The same without its entries before `first`, which lies in its first group.
    pub(super) fn starting_at(self, first: LogIndex) -> Run<'a> {
        Run { first, entries: &self.entries[(first.0 - self.first.0) as usize..], ..self }
    }

    /// Its entries before `end`, which lies within it.
    pub(super) fn entries_before(self, end: LogIndex) -> &'a [RawEntry<'a>] {
        &self.entries[..(end.0 - self.first.0) as usize]
    }

    /// The certificate of the term that its first entry starts, if it starts one.
    pub(super) fn opening(self) -> Option<Certificate> {
        let first = self.entries.first()?;
        let starts = matches!(Entry::decode(first.header).ok()?.event, Event::EpochStart { .. });
        Certificate::decode(first.body.filter(|_| starts)?.get(32..)?).ok()
    }

    /// The entries, hashed for the log. No batch reaches across a checkpoint.
    pub(super) fn batches(self) -> Vec<Batch> {
        let pieces: Vec<_> =
            self.groups().flat_map(|group| group.entries.chunks(BATCH_LEN)).collect();
        let batch = |entries: &&[RawEntry<'_>]| {
            let records =
                entries.iter().map(|entry| (*entry.header, entry.body.unwrap_or_default()));
            Batch::new(entries[0].index, records)
        };
        pieces.par_iter().with_min_len(8).map(batch).collect()
    }
}
