//! Checking entries that someone else ordered, and bringing the state up to them.
//!
//! Restart, audit and followers all come through here. A run of entries is first checked
//! whole, changing nothing, and only then applied. Parsing, coin look-ups, scripts
//! and updates run on all cores; only the bookkeeping in between is serial.

pub(crate) mod audit;
mod epoch;
mod input;
mod step;

use std::ops::Range;

use coopmint_log::{Record, Span, TreeHead, body_hash, leaf_hash};
use coopmint_protocol::LogIndex;
use rayon::prelude::*;

use crate::Error;
use crate::progress::{Progress, Task};
pub(crate) use input::{CheckLevel, RawEntry, Replay};
pub(crate) use step::Step;

/// Bounds on one step, which bound its memory.
const STEP_ENTRIES: u64 = 16_384;
const STEP_BODY_LEN: usize = 8 << 20;

impl Replay<'_> {
    /// Replays the log from where the state is, up to `head`, proving each entry against it.
    pub(crate) fn run(
        self,
        head: TreeHead,
        check_level: CheckLevel,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let first = self.state.order.lock().next;
        let mut next = first;
        while next < head.size {
            let span = self.log.span(next..head.size.min(LogIndex(next.0 + STEP_ENTRIES)))?;
            let records = bounded(&span)?;
            let end = LogIndex(next.0 + records.len() as u64);
            self.prove(&records, next..end, &head)?;
            let raw = |&Record { index, header, body, .. }| RawEntry { index, header, body };
            let entries: Vec<_> = records.iter().map(raw).collect();
            Step::check(self, &entries, check_level)?.apply(self);
            next = end;
            progress(Task::Replay, next.0 - first.0, head.size.0 - first.0);
        }
        Ok(())
    }

    /// Checksums catch accidents. This catches an edit whose checksum was mended.
    fn prove(
        self,
        records: &[Record<'_>],
        range: Range<LogIndex>,
        head: &TreeHead,
    ) -> Result<(), Error> {
        let leaf = |record: &Record<'_>| {
            leaf_hash(record.header, &record.body.map_or(record.body_hash, body_hash))
        };
        let leaves: Vec<_> = records.par_iter().with_min_len(256).map(leaf).collect();
        let proof = self.log.range_proof(range.clone(), head.size)?;
        proof.verify(range.start, &leaves, head).map_err(|_| Error::Checkpoint {
            size: head.size,
            cause: format!("an entry from {} to {} was altered", range.start, range.end.0 - 1),
        })
    }
}

fn bounded(span: &Span) -> Result<Vec<Record<'_>>, Error> {
    let (mut records, mut body_len) = (Vec::new(), 0);
    for record in span.iter() {
        let record = record?;
        body_len += record.body.map_or(0, <[u8]>::len);
        records.push(record);
        if body_len >= STEP_BODY_LEN {
            break;
        }
    }
    Ok(records)
}
