//! A mint's folder, and the mint while it runs.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use bitcoin::Transaction;
use bitcoin::consensus::{deserialize, serialize};
use coopmint_engine::{Audit, Block, Error, Ledger, Mint, MintOptions, Options, Task};
use coopmint_protocol::{Chain, Event, Height, LogIndex, Reason, Receipt, Timestamp, Trust};
use coopmint_sigverify::{Backend, Verifier};
use tempfile::TempDir;

use crate::files;
use crate::toy::{self, Coin};

const START_SECONDS: u32 = 1_700_000_000;

/// The block that a transaction went into, or why it did not.
pub(crate) type Verdict = Result<Height, Reason>;

pub(crate) fn verdict(receipt: &Receipt) -> Verdict {
    match receipt.entry.event {
        Event::Accepted { height, .. } => Ok(height),
        Event::Rejected { reason, .. } => Err(reason),
        other => panic!("{other:?} answers no transaction"),
    }
}

/// A regtest mint's folder and settings.
pub(crate) struct Site {
    pub(crate) storage: Options,
    pub(crate) options: MintOptions,
    clock: Arc<AtomicU32>,
    dir: TempDir,
}

impl Site {
    /// An empty folder, in memory where the system allows, since nothing here needs a real sync.
    pub(crate) fn new() -> Site {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let mut storage = Options::new(dir.path(), Verifier::new(Backend::Libsecp).unwrap());
        storage.log.segment_bytes = 16 << 10;
        let options = MintOptions::new("01".repeat(32).parse().unwrap());
        Site { storage, options, clock: Arc::new(START_SECONDS.into()), dir }
    }

    /// A stopped mint that has made `count` coins in its last block.
    pub(crate) fn funded(count: usize) -> (Site, Vec<Coin>) {
        let site = Site::new();
        let coins = site.start().fund(count);
        (site, coins)
    }

    /// A copy of the folder, whose mint is stopped.
    pub(crate) fn copy(&self) -> Site {
        let mut copy = Site::new();
        files::copy_all(self.path(), copy.path());
        copy.storage = self.storage.clone();
        copy.storage.data_dir = copy.path().into();
        copy.options = self.options.clone();
        copy.clock.store(self.clock.load(SeqCst), SeqCst);
        copy
    }

    pub(crate) fn path(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn open(&self) -> Result<Running, Error> {
        let replayed = AtomicU64::new(0);
        let progress = |task, done, _| {
            if task == Task::Replay {
                replayed.store(done, SeqCst);
            }
        };
        let (storage, options) = (self.storage.clone(), self.options.clone());
        let now = Timestamp::from_seconds(self.clock.load(SeqCst));
        let (mint, committer) = Mint::open(Chain::regtest(), storage, options, now, &progress)?;
        Ok(Running {
            replayed: replayed.into_inner(),
            trust: Trust::lone_mint(Chain::regtest().id(), self.options.key.public()),
            clock: self.clock.clone(),
            committer: Some(thread::spawn(|| committer.run())),
            upkeep: Vec::new(),
            mint,
        })
    }

    #[track_caller]
    pub(crate) fn start(&self) -> Running {
        self.open().unwrap()
    }

    pub(crate) fn audit(&self) -> Result<Audit, Error> {
        coopmint_engine::audit(&self.storage, &Chain::regtest(), &|_, _, _| ())
    }
}

/// A mint with its committer. It reads as its ledger, and stops when it is dropped.
pub(crate) struct Running {
    pub(crate) mint: Mint,
    /// The entries that were replayed to open it.
    pub(crate) replayed: u64,
    trust: Trust,
    clock: Arc<AtomicU32>,
    committer: Option<JoinHandle<Result<(), Error>>>,
    upkeep: Vec<JoinHandle<()>>,
}

impl Deref for Running {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        self.mint.ledger()
    }
}

impl Running {
    /// Starts one of the ledger's background jobs.
    pub(crate) fn with(mut self, job: fn(&Ledger)) -> Running {
        let ledger = self.mint.ledger().clone();
        self.upkeep.push(thread::spawn(move || job(&ledger)));
        self
    }

    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_seconds(self.clock.load(SeqCst))
    }

    pub(crate) fn step_clock(&self, seconds: i32) {
        self.clock.fetch_add(seconds.cast_unsigned(), SeqCst);
    }

    /// Orders a batch, and does not wait for the disk.
    pub(crate) fn admit(&self, batch: &[Vec<u8>]) -> Result<Vec<LogIndex>, Error> {
        self.mint.admit(&batch.iter().map(Vec::as_slice).collect::<Vec<_>>(), self.now())
    }

    /// Waits for the receipt of an entry, and checks it.
    pub(crate) fn await_receipt(&self, index: LogIndex) -> Result<Receipt, Error> {
        self.block_until(index.next())?;
        let receipt = self.receipt(index)?;
        receipt.check(&self.trust).unwrap();
        Ok(receipt)
    }

    pub(crate) fn submit_bytes(&self, batch: &[Vec<u8>]) -> Vec<Receipt> {
        let receipt = |(index, bytes): (_, &Vec<u8>)| {
            Some(self.await_receipt(index).unwrap())
                .filter(|receipt| receipt.is_for(bytes))
                .unwrap()
        };
        self.admit(batch).unwrap().into_iter().zip(batch).map(receipt).collect()
    }

    pub(crate) fn submit(&self, batch: &[Transaction]) -> Vec<Receipt> {
        self.submit_bytes(&batch.iter().map(serialize).collect::<Vec<_>>())
    }

    pub(crate) fn verdicts(&self, batch: &[Transaction]) -> Vec<Verdict> {
        self.submit(batch).iter().map(verdict).collect()
    }

    pub(crate) fn judge(&self, transaction: &Transaction) -> Verdict {
        self.verdicts(std::slice::from_ref(transaction))[0]
    }

    /// Submits transactions that must all be accepted.
    #[track_caller]
    pub(crate) fn accept(&self, batch: &[Transaction]) -> Vec<Receipt> {
        let receipts = self.submit(batch);
        assert_eq!(receipts.iter().find_map(|receipt| verdict(receipt).err()), None);
        receipts
    }

    /// The height of the block that will be sealed next.
    pub(crate) fn next_height(&self) -> Height {
        self.tip().height.plus(1)
    }

    /// Lets ten minutes pass, seals a block and waits until it is signed for.
    pub(crate) fn try_seal(&self) -> Result<Block, Error> {
        self.step_clock(600);
        let block = self.mint.seal(&toy::address(), self.now())?;
        self.block_until(block.seal.unwrap().next()).map(|()| block)
    }

    pub(crate) fn seal(&self) -> Block {
        self.try_seal().unwrap()
    }

    /// Seals a block, and returns its reward.
    pub(crate) fn mine(&self) -> Coin {
        toy::coins(&self.blocks().seal_of(&self.seal()).unwrap().coinbase)[0]
    }

    /// Makes `count` coins in a block that is sealed last.
    pub(crate) fn fund(&self, count: usize) -> Vec<Coin> {
        let rewards: Vec<_> = (0..100).map(|_| self.mine()).collect();
        let funding = toy::spend(&rewards[..1], count);
        self.accept(std::slice::from_ref(&funding));
        self.seal();
        toy::coins(&funding)
    }

    /// Reads a whole block, and has rust-bitcoin check what the engine says of it.
    pub(crate) fn read_block(&self, block: &Block) -> bitcoin::Block {
        let seal = self.blocks().seal_of(block).unwrap();
        let mut whole = bitcoin::Block { header: seal.header, txdata: vec![seal.coinbase] };
        let read = self.transactions(block.entries.clone(), |_, _, bytes| {
            whole.txdata.push(deserialize(bytes.unwrap()).unwrap());
            Ok::<_, Error>(())
        });
        read.unwrap();
        assert!(whole.check_merkle_root() && whole.check_witness_commitment());
        assert_eq!(
            (whole.block_hash(), whole.txdata.len() as u64),
            (block.hash, block.transactions)
        );
        assert_eq!((whole.total_size() as u64, whole.weight().to_wu()), (block.len, block.weight));
        whole
    }

    /// Stops the mint, and returns what became of its committer.
    pub(crate) fn stop(&mut self) -> Result<(), Error> {
        self.mint.stop();
        let outcome = self.committer.take().map_or(Ok(()), |thread| thread.join().unwrap());
        self.upkeep.drain(..).for_each(|thread| thread.join().unwrap());
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let outcome = self.stop();
        assert!(outcome.is_ok() || thread::panicking(), "{outcome:?}");
    }
}
