//! A node's activity log: what it issued, forwarded and received, a batch at a time.
//!
//! Nodes log each other's signed checkpoints, which entangles their logs: a record
//! that holds a peer's checkpoint provably came after all that the checkpoint covers.
//! As with the ledger, nothing is signed for until it is durable.

mod record;

use std::ops::{ControlFlow, Range};
use std::path::Path;

use bitcoin::Txid;
use coopmint_log::{Batch, Error, Header, Options, Reader, Writer};
use coopmint_protocol::{ChainId, Checkpoint, Epoch, LogIndex, SigningKey};
use parking_lot::Mutex;

use crate::clock;
pub(crate) use record::is_signed_by;
pub use record::{Action, ProvenRecord, Record, Stamp, activity_id};

const DIR: &str = "activity";
const MAX_SEGMENT_LEN: u64 = 16 << 20;
/// Records that nobody waits for are committed once this many have gathered.
const MAX_UNCOMMITTED: usize = 256;
/// How far a search for a payment reads back.
const MAX_SEARCH_LEN: usize = 64 << 20;
/// With pruning on, this many of the newest records keep their bodies.
const RECORDS_KEPT: u64 = 1 << 20;

/// An open activity log.
pub struct Activity {
    key: SigningKey,
    id: ChainId,
    /// When the log was begun. A key whose log is lost thus signs no second history for an epoch.
    epoch: Epoch,
    prune: bool,
    log: Reader,
    /// Held for the whole of a commit, with the batches that a full disk has left over.
    writer: Mutex<(Writer, Vec<Batch>)>,
    uncommitted: Mutex<Uncommitted>,
    newest: Mutex<Option<Checkpoint>>,
}

struct Uncommitted {
    first: LogIndex,
    records: Vec<(Header, Vec<u8>)>,
}

impl Activity {
    /// Opens or creates the activity log in a data folder, and records the start.
    pub fn open(
        storage: &coopmint_engine::Options,
        key: SigningKey,
        chain: ChainId,
        ledger_size: LogIndex,
    ) -> Result<Activity, Error> {
        let segment_bytes = storage.log.segment_bytes.min(MAX_SEGMENT_LEN);
        let options = Options { segment_bytes, ..storage.log.clone() };
        let writer = Writer::open(&Path::new(&storage.data_dir).join(DIR), options)?;
        let log = writer.reader();
        let signed = log.last_note()?.and_then(|note| Checkpoint::decode(&note.bytes).ok());
        let activity = Activity {
            key,
            id: activity_id(chain),
            epoch: signed.map_or(Epoch(clock::now().seconds()), |signed| signed.epoch),
            prune: storage.keep_blocks.is_some(),
            uncommitted: Mutex::new(Uncommitted { first: log.size(), records: Vec::new() }),
            log,
            writer: Mutex::new((writer, Vec::new())),
            newest: Mutex::new(None),
        };
        activity.record(Action::Started, ledger_size);
        activity.commit()?;
        Ok(activity)
    }

    /// Adds a record, which is durable after the next commit.
    pub(crate) fn record(&self, action: Action, ledger_size: LogIndex) -> LogIndex {
        let record = Record { time: clock::now(), ledger_size, action }.encode();
        let mut uncommitted = self.uncommitted.lock();
        uncommitted.records.push(record);
        LogIndex(uncommitted.first.0 + uncommitted.records.len() as u64 - 1)
    }

    /// Whether so much is uncommitted that a commit must come before the next record.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.uncommitted.lock().records.len() >= MAX_UNCOMMITTED
    }

    /// The newest checkpoint.
    pub(crate) fn checkpoint(&self) -> Checkpoint {
        self.newest.lock().expect("opening commits a record")
    }

    /// Makes every record so far durable, and signs for it. Callers at one time share a sync.
    pub(crate) fn commit(&self) -> Result<Checkpoint, Error> {
        let (writer, batches) = &mut *self.writer.lock();
        // After a full disk, no more is taken until what is left over has been written.
        writer.append(batches)?;
        batches.extend(self.take());
        if batches.is_empty() {
            return Ok(self.checkpoint());
        }
        writer.append(batches)?;
        batches.clear();
        let checkpoint = Checkpoint::sign(&self.key, self.id, self.epoch, writer.sync()?);
        writer.annotate(&checkpoint.encode())?;
        *self.newest.lock() = Some(checkpoint);
        Ok(checkpoint)
    }

    fn take(&self) -> Option<Batch> {
        let mut uncommitted = self.uncommitted.lock();
        let (first, records) = (uncommitted.first, std::mem::take(&mut uncommitted.records));
        uncommitted.first.0 += records.len() as u64;
        drop(uncommitted);
        let entries = records.iter().map(|(header, body)| (*header, &body[..]));
        (!records.is_empty()).then(|| Batch::new(first, entries))
    }

    /// Drops the bodies of old records, if the node prunes.
    pub(crate) fn prune(&self) -> Result<(), Error> {
        let before = LogIndex(self.log.size().0.saturating_sub(RECORDS_KEPT));
        if self.prune { self.log.prune(before, |_| false) } else { Ok(()) }
    }

    /// Visits the committed records of `range`, each with its body unless that is pruned.
    pub(crate) fn read(
        &self,
        mut range: Range<LogIndex>,
        mut visit: impl FnMut(LogIndex, &Header, Option<&[u8]>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        while !range.is_empty() {
            let span = self.log.span(range.clone())?;
            for record in span.iter() {
                if record.map(|record| visit(record.index, record.header, record.body))?.is_break()
                {
                    return Ok(());
                }
            }
            range.start = span.range().end;
        }
        Ok(())
    }

    /// The record at `index`, proved under `checkpoint`. A pruned body is left empty.
    pub(crate) fn prove(
        &self,
        index: LogIndex,
        checkpoint: Checkpoint,
    ) -> Result<ProvenRecord, Error> {
        let (header, body) = self.one(index)?;
        let proof = self.log.inclusion(index, checkpoint.size)?;
        Ok(ProvenRecord { stamp: Stamp { index, header, proof, checkpoint }, body })
    }

    fn one(&self, index: LogIndex) -> Result<(Header, Vec<u8>), Error> {
        let mut found = ([0; size_of::<Header>()], Vec::new());
        self.read(index..index.next(), |_, header, body| {
            found = (*header, body.unwrap_or_default().to_vec());
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    /// The records, oldest first, of how `txid` last passed here before it became ledger `entry`.
    ///
    /// Each record holds the ledger's size at its time, so the search starts at the right place.
    pub(crate) fn find(
        &self,
        txid: Txid,
        entry: Option<LogIndex>,
    ) -> Result<Vec<ProvenRecord>, Error> {
        let checkpoint = self.checkpoint();
        let (mut low, mut end) = (0, checkpoint.size.0);
        while let Some(entry) = entry.filter(|_| low < end) {
            let middle = low.midpoint(end);
            if Record::ledger_size_in(&self.one(LogIndex(middle))?.0) <= entry {
                low = middle + 1;
            } else {
                end = middle;
            }
        }
        let (mut found, mut searched) = (Vec::new(), 0);
        for index in (0..end).rev().map(LogIndex) {
            let (header, body) = self.one(index)?;
            searched += body.len().max(1024);
            let action = Record::decode(&header, &body).map(|record| record.action);
            if let Some(action) = action.ok().filter(|action| action.txids().contains(&txid)) {
                found.insert(0, self.prove(index, checkpoint)?);
                if !matches!(action, Action::Forwarded { .. }) {
                    break;
                }
            }
            if searched >= MAX_SEARCH_LEN {
                break;
            }
        }
        Ok(found)
    }
}
