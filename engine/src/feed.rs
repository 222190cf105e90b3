//! The ledger as it travels to followers: entries, with the mint's checkpoints among them.
//!
//! A feed is a plain run of items, so it may be cut between any two. A backbone's also
//! carries certificates, and proofs that what has come so far leads to the last of them.

use std::sync::Arc;

use coopmint_log::{ConsistencyProof, Hash, Header};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::wire::{Fields, put_blob, put_len};
use coopmint_protocol::{Checkpoint, DecodeError, LogIndex};

use crate::{Era, Error, Ledger};

const ENTRY: u8 = 1;
const CHECKPOINT: u8 = 2;
const CERTIFICATE: u8 = 3;
const PREFIX: u8 = 4;
const PRUNED: u8 = 5;

pub(crate) enum Item<'a> {
    Entry(&'a Header, &'a [u8]),
    Checkpoint(Box<Checkpoint>),
    Certificate(Box<Certificate>),
    /// The ledger at this size leads to the last certificate.
    Prefix(LogIndex, ConsistencyProof),
    /// Only a node that is being seeded takes these.
    Pruned(&'a Header, Hash),
}

impl<'a> Item<'a> {
    pub(crate) fn read(feed: &mut Fields<'a>) -> Result<Item<'a>, DecodeError> {
        let header = |feed: &mut Fields<'a>| {
            feed.bytes(size_of::<Header>())?.first_chunk().ok_or(DecodeError::Truncated)
        };
        Ok(match feed.u8()? {
            ENTRY => Item::Entry(header(feed)?, feed.blob()?),
            CHECKPOINT => Item::Checkpoint(feed.checkpoint()?.into()),
            CERTIFICATE => Item::Certificate(Certificate::decode(feed.blob()?)?.into()),
            PREFIX => {
                Item::Prefix(LogIndex(feed.u64()?), ConsistencyProof(feed.list(Fields::hash)?))
            }
            PRUNED => Item::Pruned(header(feed)?, feed.hash()?),
            _ => return Err(DecodeError::Invalid("feed item")),
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Item::Entry(header, body) => {
                out.push(ENTRY);
                out.extend_from_slice(*header);
                put_blob(out, body);
            }
            Item::Checkpoint(checkpoint) => {
                out.push(CHECKPOINT);
                out.extend(checkpoint.encode());
            }
            Item::Certificate(certificate) => {
                out.push(CERTIFICATE);
                put_blob(out, &certificate.encode());
            }
            Item::Prefix(size, proof) => {
                out.push(PREFIX);
                out.extend(size.0.to_le_bytes());
                put_len(out, proof.0.len());
                out.extend(proof.0.iter().flat_map(|node| node.0));
            }
            Item::Pruned(header, body_hash) => {
                out.push(PRUNED);
                out.extend_from_slice(*header);
                out.extend(body_hash.0);
            }
        }
    }
}

/// One follower's place in a ledger. It reads only the log, so a slow follower holds nothing up.
#[derive(Clone)]
pub struct Feed {
    next: LogIndex,
    era: Era,
    /// The roster changes that the follower has.
    changes: usize,
    /// The last certificate sent. No later one is sent until the entries have reached it.
    goal: Option<Arc<Certificate>>,
    /// For a seed: where to stop. Pruned entries are then sent as they are.
    end: Option<LogIndex>,
}

impl Feed {
    /// A feed from entry `next` on, for a follower that knows of so many roster changes.
    pub fn new(ledger: &Ledger, next: LogIndex, changes: usize) -> Feed {
        Feed { next, era: ledger.marks().era, changes, goal: None, end: None }
    }

    /// A feed of the first `size` entries, pruned or not, which are final.
    pub fn seed(ledger: &Ledger, size: LogIndex) -> Feed {
        Feed { end: Some(size), ..Feed::new(ledger, LogIndex(0), 0) }
    }

    /// How many entries are still to be sent.
    pub fn lag(&self, ledger: &Ledger) -> u64 {
        self.end.unwrap_or(ledger.marks().held).0.saturating_sub(self.next.0)
    }

    /// Waits until there is more to send. It fails if the ledger's tail is set aside.
    pub async fn wait(&self, ledger: &Ledger) -> Result<(), Error> {
        let mut marks = ledger.watch();
        loop {
            let now = *marks.borrow_and_update();
            ledger.check_era(self.era)?;
            if now.held > self.next || self.next_goal(ledger).is_some() {
                return Ok(());
            }
            if now.closed || marks.changed().await.is_err() {
                return Err(Error::Stopped);
            }
        }
    }

    fn next_goal(&self, ledger: &Ledger) -> Option<Arc<Certificate>> {
        let is_due = |certificate: &Arc<Certificate>| {
            self.goal.as_ref().is_none_or(|sent| {
                sent.decision.size() <= self.next
                    && sent.decision.number < certificate.decision.number
            })
        };
        ledger.certificate().filter(is_due)
    }

    /// The next piece, of about `len` bytes unless the ledger ends first.
    pub fn piece(&mut self, ledger: &Ledger, len: usize) -> Result<Vec<u8>, Error> {
        let (mut out, goal) = (Vec::new(), self.next_goal(ledger));
        let (lineage, known) = (ledger.lineage(), self.changes);
        for change in lineage.iter().flat_map(|all| all.changes.iter().skip(known)) {
            if out.len() >= len {
                return Ok(out);
            }
            Item::Certificate(Certificate::clone(change).into()).write(&mut out);
            self.changes += 1;
        }
        // After a change, the goal is said again, since a proof is for the last certificate.
        if let Some(goal) = goal.or(self.goal.clone().filter(|_| !out.is_empty())) {
            Item::Certificate(Certificate::clone(&goal).into()).write(&mut out);
            self.goal = Some(goal);
        }
        let signed = self.entries(ledger, len, &mut out);
        ledger.check_era(self.era)?;
        let decided = self.goal.as_ref().map_or(LogIndex(0), |goal| goal.decision.size());
        if let Some(size) = signed?.filter(|&size| size < decided) {
            Item::Prefix(size, ledger.log().consistency(size, decided)?).write(&mut out);
        }
        Ok(out)
    }

    /// Returns the size of the last checkpoint that it wrote.
    fn entries(
        &mut self,
        ledger: &Ledger,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<Option<LogIndex>, Error> {
        let (log, end, mut signed) = (ledger.log(), self.end.unwrap_or(ledger.marks().held), None);
        while self.next < end && out.len() < len {
            let checkpoint = ledger.checkpoint_covering(self.next)?;
            for record in log.span(self.next..checkpoint.size)?.iter() {
                let record = record?;
                match record.body {
                    Some(body) => Item::Entry(record.header, body).write(out),
                    None if self.end.is_some() => {
                        Item::Pruned(record.header, record.body_hash).write(out)
                    }
                    None => return Err(Error::Pruned(self.next)),
                }
                self.next = self.next.next();
                if out.len() >= len {
                    break;
                }
            }
            if self.next == checkpoint.size {
                Item::Checkpoint(checkpoint.into()).write(out);
                signed = Some(self.next);
            }
        }
        Ok(signed)
    }

    /// The checkpoint of exactly where the feed starts, if there is one.
    ///
    /// It opens a lone mint's feed, for a follower that a crash left with entries but not that.
    pub fn opening(&self, ledger: &Ledger) -> Result<Vec<u8>, Error> {
        let mut out = Vec::new();
        if let Some(last) = self.next.0.checked_sub(1) {
            let checkpoint = ledger.checkpoint_covering(LogIndex(last))?;
            if checkpoint.size == self.next {
                Item::Checkpoint(checkpoint.into()).write(&mut out);
            }
        }
        Ok(out)
    }
}
