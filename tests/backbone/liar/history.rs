//! A copy of a mint's ledger, which can be continued with anything under that mint's key.

use std::path::Path;

use bitcoin::Wtxid;
use bitcoin::hashes::Hash;
use coopmint_log::{Batch, Options, Writer, body_hash};
use coopmint_protocol::wire::put_blob;
use coopmint_protocol::{
    ChainId, Checkpoint, Entry, Epoch, Event, Level, LogIndex, Reason, ReceiptRun, SigningKey,
    Timestamp,
};

const ENTRY: u8 = 1;
const CHECKPOINT: u8 = 2;

pub(super) struct History {
    key: SigningKey,
    chain: ChainId,
    epoch: Epoch,
    writer: Writer,
}

impl History {
    /// A copy, in `dir`, of the ledger in the data folder `honest`, whose node is not running.
    pub(super) fn copy(
        (honest, dir): (&Path, &Path),
        key: SigningKey,
        (chain, epoch): (ChainId, Epoch),
    ) -> History {
        coopmint_engine::read_log(honest).unwrap().copy_to(dir).unwrap();
        let options = Options { segment_bytes: 1 << 20, ..Options::default() };
        History { key, chain, epoch, writer: Writer::open(dir, options).unwrap() }
    }

    pub(super) fn size(&self) -> LogIndex {
        self.writer.head().size
    }

    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint::sign(&self.key, self.chain, self.epoch, self.writer.head())
    }

    /// Adds an entry and signs for it.
    pub(super) fn push(&mut self, entry: Entry, body: &[u8]) {
        self.writer.append(&[Batch::new(self.size(), [(entry.encode(), body)])]).unwrap();
        self.writer.sync().unwrap();
        self.writer.annotate(&self.checkpoint().encode()).unwrap();
    }

    /// Rejects `payment` for its script, and returns the receipt.
    pub(super) fn reject(&mut self, payment: &[u8], time: Timestamp) -> ReceiptRun {
        let event = Event::Rejected { hash: Wtxid::hash(payment), reason: Reason::Script };
        let (entry, first) = (Entry { epoch: self.epoch, time, event }, self.size());
        self.push(entry, &[]);
        ReceiptRun {
            level: Level::Accepted,
            first,
            entries: vec![(entry, body_hash(&[]))],
            proof: self.writer.reader().range_proof(first..self.size(), self.size()).unwrap(),
            checkpoint: self.checkpoint(),
            certificate: Vec::new(),
        }
    }

    /// The feed from `from` on, written from the format's description.
    pub(super) fn feed(&self, from: LogIndex) -> Vec<u8> {
        let (log, mut feed) = (self.writer.reader(), Vec::new());
        for index in (from.0..self.size().0).map(LogIndex) {
            let span = log.span(index..index.next()).unwrap();
            let record = span.iter().next().unwrap().unwrap();
            feed.push(ENTRY);
            feed.extend(record.header);
            put_blob(&mut feed, record.body.unwrap());
            let note = log.note_covering(index).unwrap();
            if let Some(note) = note.filter(|note| note.size == index.next()) {
                feed.push(CHECKPOINT);
                feed.extend(note.bytes);
            }
        }
        feed
    }
}
