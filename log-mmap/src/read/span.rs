//! Entries read in place, from the map of their segment. Each is checked as it is read.

use std::{fmt, iter, ops::Range, sync::Arc};

use crate::format::record::Payload;
use crate::store::segment::Segment;
use crate::{Error, Hash, Header, LogIndex};

/// An entry, borrowed from a [`Span`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Its position in the log.
    pub index: LogIndex,
    /// Its header.
    pub header: &'a Header,
    /// The hash of its body.
    pub body_hash: Hash,
    /// Its body, or `None` once that is pruned.
    pub body: Option<&'a [u8]>,
}

/// Consecutive entries of one segment.
///
/// It keeps that segment mapped, and so keeps its disk space in use if it is pruned meanwhile.
#[derive(Clone)]
pub struct Span {
    segment: Arc<Segment>,
    entries: Range<u64>,
    bytes: Range<u64>,
}

impl Span {
    pub(super) fn new(segment: Arc<Segment>, entries: Range<u64>, bytes: Range<u64>) -> Self {
        Self { segment, entries, bytes }
    }

    /// The positions of the entries.
    pub fn range(&self) -> Range<LogIndex> {
        LogIndex(self.entries.start)..LogIndex(self.entries.end)
    }

    /// The entries in order. A damaged record yields an error and ends the iteration.
    pub fn iter(&self) -> impl Iterator<Item = Result<Record<'_>, Error>> {
        let bytes = self.segment.bytes(self.bytes.clone());
        let (mut left, mut consumed) = (self.entries.clone(), 0);
        iter::from_fn(move || {
            while !left.is_empty() {
                let index = left.start;
                let (payload, len) = match Payload::decode(index, &bytes[consumed..]) {
                    Ok(record) => record,
                    Err(flaw) => {
                        left.start = left.end;
                        let offset = self.bytes.start + consumed as u64;
                        return Some(Err(Error::damaged(&self.segment.path, index, offset, flaw)));
                    }
                };
                consumed += len;
                if let Payload::Entry { header, body_hash, body } = payload {
                    left.start += 1;
                    return Some(Ok(Record { index: LogIndex(index), header, body_hash, body }));
                }
            }
            None
        })
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Span({:?} of {})", self.entries, self.segment.path.display())
    }
}
