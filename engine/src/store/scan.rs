//! Reading the log as ledger entries.

use std::ops::Range;

use bitcoin::Txid;
use coopmint_log::{Header, Note, Reader, Record};
use coopmint_protocol::{Checkpoint, Entry, Event, LogIndex};

use crate::Error;

pub(crate) fn decode(index: LogIndex, header: &Header) -> Result<Entry, Error> {
    Entry::decode(header).map_err(|_| Error::Unreadable(index))
}

/// The checkpoint in a note. Its signature is not checked.
pub(crate) fn checkpoint(note: &Note) -> Result<Checkpoint, Error> {
    Checkpoint::decode(&note.bytes)
        .map_err(|error| Error::Checkpoint { size: note.size, cause: error.to_string() })
}

/// The size of the last checkpoint that `is_early`, or zero. No early one follows one that is not.
pub(crate) fn last_checkpoint_size(
    log: &Reader,
    is_early: impl Fn(&Checkpoint) -> bool,
) -> Result<LogIndex, Error> {
    let (mut low, mut high) = (0, log.size().0);
    while low < high {
        let middle = low.midpoint(high);
        let covering = log.note_covering(LogIndex(middle))?.as_ref().map(checkpoint).transpose()?;
        if covering.is_some_and(|covering| is_early(&covering)) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Ok(LogIndex(low))
}

/// Visits each entry of `range`, in order.
pub(crate) fn entries<E: From<Error>>(
    log: &Reader,
    mut range: Range<LogIndex>,
    mut visit: impl FnMut(Entry, Record<'_>) -> Result<(), E>,
) -> Result<(), E> {
    while !range.is_empty() {
        let span = log.span(range.clone()).map_err(Error::from)?;
        for record in span.iter() {
            let record = record.map_err(Error::from)?;
            visit(decode(record.index, record.header)?, record)?;
        }
        range.start = span.range().end;
    }
    Ok(())
}

/// Visits each accepted transaction of `range`, with its bytes unless they are pruned.
pub(crate) fn accepted<E: From<Error>>(
    log: &Reader,
    range: Range<LogIndex>,
    mut visit: impl FnMut(LogIndex, Txid, Option<&[u8]>) -> Result<(), E>,
) -> Result<(), E> {
    entries(log, range, |entry, record| match entry.event {
        Event::Accepted { txid, .. } => visit(record.index, txid, record.body),
        _ => Ok(()),
    })
}

/// One entry, with its body unless that is pruned.
pub(crate) fn one(log: &Reader, index: LogIndex) -> Result<(Entry, Option<Vec<u8>>), Error> {
    let span = log.span(index..index.next())?;
    let record = span.iter().next().ok_or(Error::NoEntry(index))??;
    Ok((decode(record.index, record.header)?, record.body.map(<[u8]>::to_vec)))
}
