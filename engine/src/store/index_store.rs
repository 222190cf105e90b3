//! The index's files, in `fjall`: txid to entry, and the outlines of large blocks.

use std::io;
use std::path::Path;

use bitcoin::hashes::Hash as _;
use bitcoin::{BlockHash, Txid};
use coopmint_log::{Hash, TreeHead};
use coopmint_protocol::LogIndex;
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::sections::damaged;

const CACHE_LEN: u64 = 32 << 20;
/// The key of the head that the index is complete up to. It sorts after every txid.
const HEAD_KEY: [u8; 33] = [0xff; 33];

pub(super) struct Store {
    // The names carry the format's version, so a later layout starts afresh.
    transactions: Keyspace,
    outlines: Keyspace,
    database: Database,
}

impl Store {
    pub(super) fn open(dir: &Path) -> io::Result<Store> {
        let builder = Database::builder(dir).cache_size(CACHE_LEN).worker_threads(1);
        let database = builder.max_cached_files(Some(128)).open().map_err(io::Error::other)?;
        // Nothing stays pinned, so memory is the cache's size however long history grows.
        let unpinned = || {
            KeyspaceCreateOptions::default()
                .filter_block_pinning_policy(PinningPolicy::all(false))
                .index_block_pinning_policy(PinningPolicy::all(false))
                .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .max_memtable_size(4 << 20)
        };
        let keyspace = |name| database.keyspace(name, unpinned).map_err(io::Error::other);
        let (transactions, outlines) = (keyspace("transactions-1")?, keyspace("outlines-1")?);
        Ok(Store { transactions, outlines, database })
    }

    /// The store tells of its worker's death only by refusing to persist, which is otherwise free.
    pub(super) fn check(&self) -> io::Result<()> {
        self.database.persist(PersistMode::Buffer).map_err(|error| match error {
            fjall::Error::Poisoned => io::Error::other(
                "the thread that compacts the index has died. Check the disk and restart the \
                 node; if it dies again, delete this folder, which is rebuilt",
            ),
            error => io::Error::other(error),
        })
    }

    /// The log's head when the last run was loaded.
    pub(super) fn head(&self) -> io::Result<Option<TreeHead>> {
        let Some(value) = self.value::<40>(&HEAD_KEY)? else { return Ok(None) };
        let (size, root) = (value.first_chunk(), value.last_chunk());
        let head = |(size, root): (&[u8; 8], &[u8; 32])| TreeHead {
            size: LogIndex(u64::from_le_bytes(*size)),
            root: Hash(*root),
        };
        Ok(size.zip(root).map(head))
    }

    pub(super) fn find(&self, txid: Txid) -> io::Result<Option<LogIndex>> {
        Ok(self.value(txid.as_byte_array())?.map(u64::from_le_bytes).map(LogIndex))
    }

    /// Writes `run` as sorted tables, bypassing the store's journal. All of it lands, or none.
    pub(super) fn load(&self, mut run: Vec<(Txid, LogIndex)>, head: TreeHead) -> io::Result<()> {
        run.sort_unstable_by(|a, b| a.0.as_byte_array().cmp(b.0.as_byte_array()));
        let ingest = || {
            let mut ingestion = self.transactions.start_ingestion()?;
            for (txid, index) in &run {
                ingestion.write(&txid.as_byte_array()[..], &index.0.to_le_bytes()[..])?;
            }
            ingestion
                .write(&HEAD_KEY[..], [&head.size.0.to_le_bytes()[..], &head.root.0].concat())?;
            ingestion.finish()
        };
        ingest().map_err(io::Error::other)
    }

    pub(super) fn outline(&self, block: BlockHash) -> Option<Vec<u8>> {
        self.outlines.get(block.as_byte_array()).ok()?.map(|value| value.to_vec())
    }

    pub(super) fn keep_outline(&self, block: BlockHash, outline: Vec<u8>) -> io::Result<()> {
        self.outlines.insert(&block.as_byte_array()[..], outline).map_err(io::Error::other)
    }

    fn value<const N: usize>(&self, key: &[u8]) -> io::Result<Option<[u8; N]>> {
        let value = self.transactions.get(key).map_err(io::Error::other)?;
        let sized = |value: fjall::Slice| (*value).try_into().map_err(|_| damaged("a bad value"));
        value.map(sized).transpose()
    }
}
