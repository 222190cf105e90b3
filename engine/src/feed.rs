//! The ledger as it travels to followers: entries, with the mint's checkpoints among them.
//!
//! A feed is a plain run of items, so it may be cut between any two.

use coopmint_log::Header;
use coopmint_protocol::wire::{Fields, put_blob};
use coopmint_protocol::{Checkpoint, DecodeError, LogIndex};

use crate::{Error, Ledger};

const ENTRY: u8 = 1;
const CHECKPOINT: u8 = 2;

pub(crate) enum Item<'a> {
    Entry(&'a Header, &'a [u8]),
    Checkpoint(Box<Checkpoint>),
}

impl<'a> Item<'a> {
    pub(crate) fn read(feed: &mut Fields<'a>) -> Result<Item<'a>, DecodeError> {
        match feed.u8()? {
            ENTRY => {
                let header = feed.bytes(size_of::<Header>())?.first_chunk();
                Ok(Item::Entry(header.ok_or(DecodeError::Truncated)?, feed.blob()?))
            }
            CHECKPOINT => Ok(Item::Checkpoint(feed.checkpoint()?.into())),
            _ => Err(DecodeError::Invalid("feed item")),
        }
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
        }
    }
}

impl Ledger {
    /// Appends the feed from entry `next` on, until `out` has `len` bytes or the ledger ends.
    ///
    /// Returns where to go on from. It reads only the log, so a slow follower holds nothing up.
    pub fn feed(
        &self,
        mut next: LogIndex,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<LogIndex, Error> {
        let size = self.size();
        while next < size && out.len() < len {
            let checkpoint = self.checkpoint_covering(next)?;
            for record in self.log.span(next..checkpoint.size)?.iter() {
                let record = record?;
                Item::Entry(record.header, record.body.ok_or(Error::Pruned(next))?).write(out);
                next = next.next();
                if out.len() >= len {
                    break;
                }
            }
            if next == checkpoint.size {
                Item::Checkpoint(checkpoint.into()).write(out);
            }
        }
        Ok(next)
    }

    /// Appends the checkpoint of exactly `size`, if there is one.
    ///
    /// It opens a feed, for a follower that a crash left with entries but not their checkpoint.
    pub fn feed_checkpoint(&self, size: LogIndex, out: &mut Vec<u8>) -> Result<(), Error> {
        let Some(last) = size.0.checked_sub(1) else { return Ok(()) };
        let checkpoint = self.checkpoint_covering(LogIndex(last))?;
        if checkpoint.size == size {
            Item::Checkpoint(checkpoint.into()).write(out);
        }
        Ok(())
    }
}
