//! Finding the entry of any transaction that was ever accepted.
//!
//! The newest txids are in memory from the moment they are ordered. A background
//! thread moves them to disk in large sorted runs. A store that is damaged, or is
//! of another history, is rebuilt from the log; meanwhile no "not found" is given.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{fs, io};

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, Txid};
use coopmint_log::Reader;
use coopmint_protocol::{Event, LogIndex};
use crossbeam::utils::CachePadded;
use hashbrown::HashTable;
use parking_lot::{Mutex, RwLock};

use super::index_store::Store;
use super::scan;
use crate::Error;
use crate::blocks::Seal;
use crate::hashing::{Salt, shard_of};
use crate::progress::{Progress, Task};

const RECENT_SHARDS: usize = 256;
/// Payments are answered `busy` while this many entries await the disk.
const MAX_RECENT: u64 = 1 << 23;

type Recent = HashTable<(Txid, LogIndex)>;

pub(crate) struct Index {
    dir: PathBuf,
    run_len: u64,
    salt: Salt,
    recent: Box<[CachePadded<Mutex<Recent>>]>,
    /// `recent` has every transaction from this entry on.
    recent_from: AtomicU64,
    store: RwLock<Option<Store>>,
    /// `store` has every transaction before this entry.
    stored: AtomicU64,
    damaged: AtomicBool,
}

impl Index {
    /// Opens the index and brings it up to the end of `log`. Entries from `floor` on stay in memory.
    pub(crate) fn open(
        dir: &Path,
        run_len: u64,
        (log, floor): (&Reader, LogIndex),
        progress: Progress<'_>,
    ) -> Result<Index, Error> {
        let index = Index {
            dir: dir.into(),
            run_len: run_len.max(1),
            salt: Salt::random(),
            recent: (0..RECENT_SHARDS).map(|_| CachePadded::default()).collect(),
            recent_from: AtomicU64::new(0),
            store: RwLock::new(None),
            stored: AtomicU64::new(0),
            damaged: AtomicBool::new(false),
        };
        if let Err(cause) = index.attach(log) {
            index.report_damage(&cause);
        }
        while index.advance(log, floor)? {
            progress(Task::Index, index.stored.load(SeqCst), log.size().0);
        }
        for (txid, entry) in txids(log, LogIndex(index.stored.load(SeqCst))..log.size())? {
            index.insert(txid, entry);
        }
        Ok(index)
    }

    fn attach(&self, log: &Reader) -> io::Result<()> {
        let store = Store::open(&self.dir)?;
        if let Some(head) = store.head()? {
            if log.head_at(head.size).ok() != Some(head) {
                return Err(io::Error::other("it is of another history"));
            }
            self.stored.store(head.size.0, SeqCst);
            self.recent_from.store(head.size.0, SeqCst);
        }
        *self.store.write() = Some(store);
        Ok(())
    }

    fn report_damage(&self, cause: &io::Error) {
        if !self.damaged.swap(true, SeqCst) {
            tracing::warn!("rebuilding the index in {} from the log: {cause}", self.dir.display());
        }
    }

    pub(crate) fn insert(&self, txid: Txid, entry: LogIndex) {
        let hash_of = |txid: &Txid| self.salt.hash(txid.as_byte_array());
        let hash = hash_of(&txid);
        let mut shard = self.recent[shard_of(hash, RECENT_SHARDS)].lock();
        shard.insert_unique(hash, (txid, entry), |(txid, _)| hash_of(txid));
    }

    /// The entry that accepted `txid`, or that sealed it as a coinbase. It may not be durable yet.
    pub(crate) fn find(&self, txid: Txid) -> Result<Option<LogIndex>, Error> {
        let hash = self.salt.hash(txid.as_byte_array());
        let shard = &self.recent[shard_of(hash, RECENT_SHARDS)];
        if let Some(&(_, entry)) = shard.lock().find(hash, |(known, _)| *known == txid) {
            return Ok(Some(entry));
        }
        let store = self.store.try_read().ok_or(Error::Reindexing)?;
        let complete = self.recent_from.load(SeqCst) <= self.stored.load(SeqCst);
        match store.as_ref().ok_or(Error::Reindexing)?.find(txid) {
            Ok(None) if !complete => Err(Error::Reindexing),
            Ok(found) => Ok(found),
            Err(cause) => {
                self.report_damage(&cause);
                Err(Error::Reindexing)
            }
        }
    }

    /// Whether memory holds as much as it may, given that the next entry is `next`.
    pub(crate) fn is_full(&self, next: LogIndex) -> bool {
        next.0.saturating_sub(self.recent_from.load(SeqCst)) >= MAX_RECENT
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.damaged.load(SeqCst)
    }

    /// Moves one run to disk if one is due, and says whether it did. One thread calls this.
    ///
    /// Nothing from `floor` on goes to disk, since it may yet be set aside.
    pub(crate) fn advance(&self, log: &Reader, floor: LogIndex) -> Result<bool, Error> {
        if self.is_damaged() {
            self.start_afresh().map_err(Error::at(&self.dir))?;
        }
        let (start, recent_from) = (self.stored.load(SeqCst), self.recent_from.load(SeqCst));
        let full_run = start.saturating_add(self.run_len);
        let end = LogIndex(if start < recent_from { full_run.min(recent_from) } else { full_run });
        if end > floor.max(LogIndex(recent_from)) {
            return Ok(false);
        }
        let (run, head) = (txids(log, LogIndex(start)..end)?, log.head_at(end)?);
        let store = self.store.read();
        store.as_ref().ok_or(Error::Reindexing)?.load(run, head).map_err(Error::at(&self.dir))?;
        // In this order, a reader that misses a txid in memory finds it on disk.
        self.stored.store(end.0, SeqCst);
        self.recent_from.fetch_max(end.0, SeqCst);
        self.recent.iter().for_each(|shard| shard.lock().retain(|(_, entry)| *entry >= end));
        Ok(true)
    }

    /// Fails if the store's own thread has ended, as it does when a compaction fails.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.store.read().as_ref().map_or(Ok(()), Store::check).map_err(Error::at(&self.dir))
    }

    /// Forgets the entries from `keep` on.
    pub(crate) fn rewind(&self, keep: LogIndex) {
        self.recent.iter().for_each(|shard| shard.lock().retain(|(_, entry)| *entry < keep));
    }

    fn start_afresh(&self) -> io::Result<()> {
        let mut store = self.store.write();
        *store = None;
        self.stored.store(0, SeqCst);
        if self.dir.exists() {
            fs::remove_dir_all(&self.dir)?;
        }
        *store = Some(Store::open(&self.dir)?);
        self.damaged.store(false, SeqCst);
        Ok(())
    }

    /// A block's outline, if it is cached.
    pub(crate) fn outline(&self, block: BlockHash) -> Option<Vec<u8>> {
        self.store.try_read()?.as_ref()?.outline(block)
    }

    pub(crate) fn keep_outline(&self, block: BlockHash, outline: Vec<u8>) {
        let store = self.store.try_read();
        let kept = store.as_deref().into_iter().flatten().next();
        if let Some(Err(cause)) = kept.map(|store| store.keep_outline(block, outline)) {
            tracing::debug!("the outline of block {block} is not cached: {cause}");
        }
    }
}

/// The transactions of `range`, coinbases and records included.
fn txids(log: &Reader, range: Range<LogIndex>) -> Result<Vec<(Txid, LogIndex)>, Error> {
    let mut txids = Vec::with_capacity((range.end.0 - range.start.0) as usize);
    scan::entries(log, range, |entry, record| {
        let txid = match entry.event {
            Event::Accepted { txid, .. } | Event::Record { id: txid } => Some(txid),
            Event::Seal { .. } => {
                record.body.and_then(Seal::decode).map(|seal| seal.coinbase.compute_txid())
            }
            _ => None,
        };
        txids.extend(txid.map(|txid| (txid, record.index)));
        Ok::<_, Error>(())
    })?;
    Ok(txids)
}
