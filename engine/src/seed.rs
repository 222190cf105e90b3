//! Starting a backbone's node from a peer's snapshot, instead of replaying every entry.
//!
//! The peer is trusted with nothing. Its log must hash to a certificate, and its snapshot to a
//! digest that others vouch for. Both are gathered in a folder of their own, and take the place
//! of the node's ledger only when they are whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use coopmint_log::{Batch, Hash, Header, Writer, body_hash};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::wire::Fields;
use coopmint_protocol::{Chain, Checkpoint, Entry, Epoch, Event, LogIndex, NodeKey};
use serde::{Deserialize, Serialize};

use crate::feed::Item;
use crate::follower::bad_feed;
use crate::store::backup::can_replay;
use crate::store::certificates::Store;
use crate::store::{self, LOG_DIR, SNAPSHOT_DIR, snapshot};
use crate::{Error, FollowError, Ledger, Lineage, Options};

const DIR: &str = "seeding";
/// Where the ledger that a seed replaces is kept.
const OUTDATED_DIR: &str = "outdated";

/// What a super peer vouches for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotDigest {
    /// The number of entries that the snapshot stands for.
    pub size: LogIndex,
    /// The hash of the state after them.
    pub digest: Hash,
    /// The file's length, give or take its salt.
    pub max_len: u64,
}

/// The snapshots that a node can seed others from.
#[derive(Clone, Copy)]
pub struct Snapshots<'a> {
    data_dir: &'a Path,
}

impl Ledger {
    /// Its snapshots.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots { data_dir: &self.options.data_dir }
    }
}

impl Snapshots<'_> {
    /// The sizes that this node has snapshots at, newest first.
    pub fn sizes(&self) -> Result<Vec<LogIndex>, Error> {
        let all = snapshot::list(&self.data_dir.join(SNAPSHOT_DIR))?;
        Ok(all.iter().map(|snapshot| snapshot.log_size).collect())
    }

    /// The snapshot at `size`, which stays whole while it is open.
    pub fn open(&self, size: LogIndex) -> Result<File, Error> {
        snapshot::hold(&self.path(size)).ok_or(Error::NoEntry(size))
    }

    /// The digest of the snapshot at `size`. It reads the whole file.
    pub fn digest(&self, size: LogIndex) -> Result<SnapshotDigest, Error> {
        let (held, path) = (self.open(size)?, self.path(size));
        let max_len = 2 * held.metadata().map_err(Error::at(&path))?.len();
        Ok(SnapshotDigest { size, digest: snapshot::digest(&path, self.data_dir)?, max_len })
    }

    fn path(&self, size: LogIndex) -> PathBuf {
        snapshot::path_in(&self.data_dir.join(SNAPSHOT_DIR), size)
    }
}

/// A seed on its way in: first the log, then the snapshot.
pub struct Seeding {
    options: Options,
    chain: Chain,
    wanted: SnapshotDigest,
    lineage: Lineage,
    writer: Writer,
    snapshot: File,
    goal: Option<Certificate>,
    /// The log is proved to be final up to here.
    proven: LogIndex,
    /// The size of its last checkpoint.
    signed: LogIndex,
    /// The epoch and the mint of its last entry.
    term: Option<(Epoch, NodeKey)>,
}

impl Seeding {
    /// Starts to gather `wanted`, dropping what an earlier attempt has left.
    pub fn begin(
        options: &Options,
        chain: &Chain,
        wanted: SnapshotDigest,
    ) -> Result<Seeding, Error> {
        let lone = || Error::Uncertified("this chain has a lone mint".into());
        let lineage = Lineage::founding(chain).ok_or_else(lone)?;
        let dir = options.data_dir.join(DIR);
        let path = snapshot::path_in(&dir.join(SNAPSHOT_DIR), wanted.size);
        let create = || {
            remove_if_there(&dir)?;
            fs::create_dir_all(dir.join(SNAPSHOT_DIR))?;
            File::create(&path)
        };
        let snapshot = create().map_err(Error::at(&dir))?;
        let writer = Writer::open(&dir.join(LOG_DIR), options.log.clone())?;
        let (options, chain) = (options.clone(), chain.clone());
        Ok(Seeding {
            options,
            chain,
            wanted,
            lineage,
            writer,
            snapshot,
            goal: None,
            proven: LogIndex(0),
            signed: LogIndex(0),
            term: None,
        })
    }

    /// The number of entries that the snapshot stands for.
    pub fn size(&self) -> LogIndex {
        self.wanted.size
    }

    /// Whether the log is whole, so that what comes next is the snapshot.
    pub fn has_log(&self) -> bool {
        self.proven >= self.wanted.size
    }

    /// Takes the next piece of a [`Feed::seed`](crate::Feed::seed).
    pub fn take_log(&mut self, piece: &[u8]) -> Result<(), FollowError> {
        let (mut items, mut entries) = (Fields(piece), Vec::new());
        while !items.0.is_empty() {
            match Item::read(&mut items).map_err(bad_feed)? {
                Item::Entry(header, body) => entries.push((*header, body_hash(body), Some(body))),
                Item::Pruned(header, hash) if may_be_pruned(header) => {
                    entries.push((*header, hash, None))
                }
                Item::Pruned(..) => {
                    return Err(bad_feed("it left out a body that is never pruned"));
                }
                Item::Checkpoint(checkpoint) => {
                    self.append(&mut entries)?;
                    self.take_checkpoint(&checkpoint)?;
                }
                Item::Certificate(certificate) => {
                    self.lineage.trust.check_certificate(&certificate).map_err(bad_feed)?;
                    self.lineage.follow(&Arc::new(*certificate.clone())).map_err(bad_feed)?;
                    self.goal = Some(*certificate);
                }
                Item::Prefix(size, proof) => {
                    self.writer.sync().map_err(Error::from)?;
                    let heads = self.writer.reader().head_at(size).ok().zip(self.decided());
                    if heads
                        .is_none_or(|(ours, decided)| proof.verify(&ours, &decided.head()).is_err())
                    {
                        return Err(bad_feed("its ledger does not lead to its certificate"));
                    }
                    self.proven = size;
                }
            }
        }
        self.append(&mut entries)
    }

    fn decided(&self) -> Option<Checkpoint> {
        self.goal.as_ref()?.decision.checkpoint
    }

    fn append(
        &mut self,
        entries: &mut Vec<(Header, Hash, Option<&[u8]>)>,
    ) -> Result<(), FollowError> {
        for (index, (header, ..)) in (self.writer.head().size.0..).zip(&*entries) {
            if let Ok(Entry { epoch, event: Event::EpochStart { mint }, .. }) =
                Entry::decode(header)
            {
                if index != self.signed.0 {
                    return Err(bad_feed("it left out the last checkpoint of an epoch"));
                }
                self.term = Some((epoch, mint));
            }
        }
        let batch = Batch::of_hashed(self.writer.head().size, entries.drain(..));
        let end = batch.range().end;
        if end > self.wanted.size || end.0 - self.proven.0 > 2 * crate::MAX_TAIL {
            return Err(bad_feed("it sent more entries than it has proved"));
        }
        self.writer.append(&[batch]).map_err(|error| match error.is_disk_full() {
            true => Error::from(error).into(),
            false => bad_feed(error),
        })
    }

    fn take_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<(), FollowError> {
        self.lineage.trust.check(checkpoint).map_err(bad_feed)?;
        if checkpoint.head() != self.writer.head() {
            return Err(bad_feed("its entries do not lead to its checkpoint"));
        }
        // Checkpoints are outside the tree, so no certificate vouches for them.
        if checkpoint.size <= self.signed
            || Some((checkpoint.epoch, checkpoint.signer)) != self.term
        {
            return Err(bad_feed("it sent a checkpoint twice, or one that is not the mint's"));
        }
        self.signed = checkpoint.size;
        if self.decided().is_some_and(|decided| decided.head() == checkpoint.head()) {
            self.proven = checkpoint.size;
        }
        Ok(self.writer.annotate(&checkpoint.encode()).map_err(Error::from)?)
    }

    /// Takes the next bytes of the snapshot's file.
    pub fn take_snapshot(&mut self, bytes: &[u8]) -> Result<(), FollowError> {
        let written = self.snapshot.write_all(bytes).and_then(|()| self.snapshot.metadata());
        let len = written.map_err(Error::at(&self.options.data_dir.join(DIR)))?.len();
        (len <= self.wanted.max_len)
            .then_some(())
            .ok_or_else(|| bad_feed("its snapshot is too long"))
    }

    /// Checks what has come, and makes it the node's ledger. The one before is kept beside it.
    pub fn finish(mut self) -> Result<(), FollowError> {
        let (data_dir, size) = (&self.options.data_dir, self.wanted.size);
        let dir = data_dir.join(DIR);
        let path = snapshot::path_in(&dir.join(SNAPSHOT_DIR), size);
        self.writer.sync().map_err(Error::from)?;
        if !self.has_log() || self.signed < size || !can_replay(&self.writer.reader(), size)? {
            return Err(bad_feed("its log is not whole"));
        }
        if snapshot::digest(&path, data_dir).map_err(bad_feed)? != self.wanted.digest {
            return Err(bad_feed("its snapshot is not the one that the super peers vouch for"));
        }
        snapshot::load(&path, &self.chain, &self.writer.reader(), &|_, _, _| ())
            .map_err(bad_feed)?;
        self.writer.close().map_err(Error::from)?;
        store::sync(&path).and(store::sync(&dir.join(SNAPSHOT_DIR)))?;
        let (certificates, _) = Store::open(data_dir)?;
        self.lineage.changes.iter().try_for_each(|change| certificates.keep_change(change))?;
        Ok(install(data_dir).map_err(Error::at(&dir))?)
    }
}

fn may_be_pruned(header: &Header) -> bool {
    Entry::decode(header).is_ok_and(|entry| matches!(entry.event, Event::Accepted { .. }))
}

/// The log goes first and comes last, so a crash leaves an empty node, never a mixed one.
fn install(data_dir: &Path) -> io::Result<()> {
    let (seed, outdated) = (data_dir.join(DIR), data_dir.join(OUTDATED_DIR));
    remove_if_there(&outdated)?;
    for name in [LOG_DIR, SNAPSHOT_DIR].into_iter().filter(|name| data_dir.join(name).exists()) {
        fs::create_dir_all(&outdated)?;
        fs::rename(data_dir.join(name), outdated.join(name))?;
    }
    for name in [SNAPSHOT_DIR, LOG_DIR] {
        File::open(data_dir)?.sync_all()?;
        fs::rename(seed.join(name), data_dir.join(name))?;
    }
    File::open(data_dir)?.sync_all().and(fs::remove_dir(seed))
}

fn remove_if_there(dir: &Path) -> io::Result<()> {
    if dir.exists() { fs::remove_dir_all(dir) } else { Ok(()) }
}
