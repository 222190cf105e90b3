//! A copy of a mint's ledger, which can be continued with anything under that mint's key.

use std::path::Path;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Transaction, Wtxid};
use coopmint_devnet::Coin;
use coopmint_log::{Batch, Options, Writer, body_hash};
use coopmint_protocol::wire::put_blob;
use coopmint_protocol::{
    ChainId, Checkpoint, Entry, Epoch, Event, Height, Level, LogIndex, Reason, ReceiptRun,
    SigningKey, Timestamp,
};

const ENTRY: u8 = 1;
const CHECKPOINT: u8 = 2;

pub(crate) struct History {
    key: SigningKey,
    chain: ChainId,
    epoch: Epoch,
    writer: Writer,
}

impl History {
    /// A copy, in `dir`, of the ledger in the data folder `honest`, as far as that has got.
    pub(super) fn copy(
        (honest, dir): (&Path, &Path),
        key: SigningKey,
        (chain, epoch): (ChainId, Epoch),
    ) -> History {
        coopmint_engine::read_log(honest).unwrap().copy_to(dir).unwrap();
        History::open(dir, key, (chain, epoch))
    }

    /// The ledger in `dir`, which is empty if there is none.
    pub(crate) fn open(dir: &Path, key: SigningKey, (chain, epoch): (ChainId, Epoch)) -> History {
        let options = Options { segment_bytes: 1 << 20, ..Options::default() };
        History { key, chain, epoch, writer: Writer::open(dir, options).unwrap() }
    }

    pub(super) fn size(&self) -> LogIndex {
        self.writer.head().size
    }

    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint::sign(&self.key, self.chain, self.epoch, self.writer.head())
    }

    /// Accepts, unchecked, a payment that spends P2WPKH coins and leaves [`Coin::FEE`].
    pub(crate) fn accept(
        &mut self,
        payment: &Transaction,
        (height, time): (Height, Timestamp),
    ) -> ReceiptRun {
        let event = Event::Accepted {
            txid: payment.compute_txid(),
            height,
            fee: Coin::FEE,
            weight: payment.weight().to_wu() as u32,
            sigops: payment.input.len() as u16,
        };
        self.push(Entry { epoch: self.epoch, time, event }, &serialize(payment))
    }

    pub(super) fn reject(&mut self, payment: &[u8], reason: Reason, time: Timestamp) -> ReceiptRun {
        let event = Event::Rejected { hash: Wtxid::hash(payment), reason };
        self.push(Entry { epoch: self.epoch, time, event }, &[])
    }

    /// Adds an entry, signs for it, and returns the receipt.
    fn push(&mut self, entry: Entry, body: &[u8]) -> ReceiptRun {
        let first = self.size();
        self.writer.append(&[Batch::new(first, [(entry.encode(), body)])]).unwrap();
        self.writer.sync().unwrap();
        self.writer.annotate(&self.checkpoint().encode()).unwrap();
        ReceiptRun {
            level: Level::Accepted,
            first,
            entries: vec![(entry, body_hash(body))],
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

/// A feed of so many entries that no checkpoint ever covers.
pub(super) fn unsigned_entries(count: usize) -> Vec<u8> {
    let event = Event::Rejected { hash: Wtxid::all_zeros(), reason: Reason::Busy };
    let mut item = vec![ENTRY];
    item.extend(Entry { epoch: Epoch(0), time: Timestamp(0), event }.encode());
    put_blob(&mut item, &[]);
    item.repeat(count)
}
