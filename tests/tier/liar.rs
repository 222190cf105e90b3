//! A mint that signs whatever a test tells it to. It has an honest mint's key and past.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::Duration;

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use coopmint_devnet::Coin;
use coopmint_log::{Batch, Options, Writer};
use coopmint_protocol::wire::put_blob;
use coopmint_protocol::{
    Chain, Checkpoint, Entry, Epoch, Event, Height, Level, LogIndex, ReceiptRun, SigningKey,
    Timestamp,
};
use coopmint_relay::activity_id;
use coopmint_relay::link::{Heartbeat, Identity, Link, LinkError, Message};

/// A ledger that can be continued with anything.
pub(crate) struct History {
    key: SigningKey,
    writer: Writer,
}

impl History {
    /// A copy, in `dir`, of the ledger in the data folder `honest`.
    pub(crate) fn copy(honest: &Path, dir: &Path) -> History {
        let file: toml::Table =
            fs::read_to_string(honest.join("node.key")).unwrap().parse().unwrap();
        coopmint_engine::read_log(honest).unwrap().copy_to(dir).unwrap();
        let options = Options { segment_bytes: 1 << 20, ..Options::default() };
        let key = file["secret"].as_str().unwrap().parse().unwrap();
        History { key, writer: Writer::open(dir, options).unwrap() }
    }

    pub(crate) fn size(&self) -> LogIndex {
        self.writer.head().size
    }

    /// Adds an entry and signs for it.
    pub(crate) fn push(&mut self, event: Event, body: &[u8]) -> Range<LogIndex> {
        let entry = Entry { epoch: Epoch(0), time: Timestamp::now(), event };
        let batch = Batch::new(self.size(), [(entry.encode(), body)]);
        self.writer.append(std::slice::from_ref(&batch)).unwrap();
        self.writer.sync().unwrap();
        self.writer.annotate(&self.checkpoint().encode()).unwrap();
        batch.range()
    }

    /// Accepts a payment from P2WPKH coins, unchecked.
    pub(crate) fn accept(&mut self, transaction: &Transaction, height: Height) -> Range<LogIndex> {
        let (txid, weight) = (transaction.compute_txid(), transaction.weight().to_wu() as u32);
        let sigops = transaction.input.len() as u16;
        self.push(
            Event::Accepted { txid, height, fee: Coin::FEE, weight, sigops },
            &serialize(transaction),
        )
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint::sign(&self.key, Chain::regtest().id(), Epoch(0), self.writer.head())
    }

    pub(crate) fn receipts(&self, range: Range<LogIndex>) -> ReceiptRun {
        let log = self.writer.reader();
        let span = log.span(range.clone()).unwrap();
        let entry = |record: coopmint_log::Record<'_>| {
            (Entry::decode(record.header).unwrap(), record.body_hash)
        };
        ReceiptRun {
            level: Level::Final,
            first: range.start,
            entries: span.iter().flatten().map(entry).collect(),
            proof: log.range_proof(range, self.size()).unwrap(),
            checkpoint: self.checkpoint(),
            certificate: Vec::new(),
        }
    }

    /// The feed from `from` on, written from the format's description.
    pub(crate) fn feed(&self, from: LogIndex) -> Message {
        let (log, mut feed) = (self.writer.reader(), Vec::new());
        for index in (from.0..self.size().0).map(LogIndex) {
            let span = log.span(index..index.next()).unwrap();
            let record = span.iter().next().unwrap().unwrap();
            feed.push(1);
            feed.extend(record.header);
            put_blob(&mut feed, record.body.unwrap());
            let note = log.note_covering(index).unwrap().unwrap();
            if note.size == index.next() {
                feed.push(2);
                feed.extend(note.bytes);
            }
        }
        Message::Feed(feed)
    }

    pub(crate) fn activity(&self) -> Checkpoint {
        Checkpoint::sign(
            &self.key,
            activity_id(Chain::regtest().id()),
            Epoch(0),
            self.writer.head(),
        )
    }

    /// Serves this history to one follower. `on_forward` makes the replies to its payments.
    pub(crate) fn serve(
        mut self,
        mut on_forward: impl FnMut(&mut History) -> Vec<Message> + Send + 'static,
    ) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let api = listener.local_addr().unwrap();
        let us = Identity { key: self.key.clone(), chain_id: Chain::regtest().id(), api };
        listener.set_nonblocking(true).unwrap();
        let serve = async move {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            let mut link = Link::accept(listener.accept().await?.0, &us).await?;
            loop {
                let replies = match link.reader.receive().await? {
                    Message::Subscribe(from) => vec![self.feed(from)],
                    Message::Forward { .. } => on_forward(&mut self),
                    _ => {
                        let heartbeat =
                            Heartbeat { activity: self.activity(), ledger: None, prefix: None };
                        vec![Message::Heartbeat(heartbeat.into())]
                    }
                };
                for reply in &replies {
                    link.writer.send(reply).await?;
                }
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        thread::spawn(move || {
            let bounded = async { tokio::time::timeout(Duration::from_secs(300), serve).await };
            let _the_follower_hung_up: Result<Result<(), LinkError>, _> = runtime.block_on(bounded);
        });
        api
    }
}
