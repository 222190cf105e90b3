//! Snapshots: the exact state after some entry, so that a restart replays only the rest.
//!
//! A snapshot names a signed checkpoint at or after its cut, and is used only
//! with a log that holds that checkpoint. It appears under its name only when whole.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use coopmint_log::{Hash, Reader};
use coopmint_protocol::{Chain, Checkpoint, Height, LogIndex};
use rayon::iter::{ParallelBridge, ParallelIterator};
use serde::{Deserialize, Serialize};

use super::sections::{self, damaged};
use crate::blocks::Block;
use crate::census::{SORT_MEMORY_LEN, Sorter, Unspent};
use crate::coins::{Coin, Coins, STANDARD_COIN_LEN};
use crate::hashing::Salt;
use crate::order::Order;
use crate::progress::{Progress, Task};
use crate::state::{Cut, State};
use crate::{Error, store};

const EXTENSION: &str = "snapshot";
const PARTIAL: &str = "partial";
const FREE_STEP: u64 = 8 << 20;

/// A snapshot on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its file.
    pub path: PathBuf,
    /// The number of entries that it stands for.
    pub log_size: LogIndex,
    /// The file's length in bytes.
    pub len: u64,
}

/// The first section. The rest are coins.
#[derive(Serialize, Deserialize)]
struct Preamble {
    checkpoint: Checkpoint,
    /// Keeping the salt lets each section load into a single shard.
    salt: Salt,
    order: Order,
    /// From the block that the ledger starts from. A fork's earlier ones are in its base.
    blocks: Vec<Block>,
    /// The agents' state, on a backbone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "charter")]
    agents: Option<String>,
}

/// The snapshots in `dir`, newest first.
pub(crate) fn list(dir: &Path) -> Result<Vec<SnapshotInfo>, Error> {
    let files = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        files => files.map_err(Error::at(dir))?,
    };
    let describe = |file: fs::DirEntry| {
        let path = file.path();
        path.extension().filter(|&extension| extension == EXTENSION)?;
        let log_size = LogIndex(path.file_stem()?.to_str()?.parse().ok()?);
        Some(SnapshotInfo { len: file.metadata().ok()?.len(), path, log_size })
    };
    let mut snapshots: Vec<_> = files.flatten().filter_map(describe).collect();
    snapshots.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.log_size));
    Ok(snapshots)
}

/// The file of the snapshot that stands for `log_size` entries.
pub(crate) fn path_in(dir: &Path, log_size: LogIndex) -> PathBuf {
    dir.join(format!("{:020}.{EXTENSION}", log_size.0))
}

/// Writes `cut`, which `checkpoint` covers. Gives up once `stopping` says so.
pub(crate) fn write(
    dir: &Path,
    cut: Cut<'_>,
    salt: Salt,
    checkpoint: Checkpoint,
    stopping: impl Fn() -> bool,
) -> Result<SnapshotInfo, Error> {
    let Cut { order, blocks, coins } = cut;
    let log_size = order.next;
    let path = path_in(dir, log_size);
    let partial = dir.join(PARTIAL);
    fs::create_dir_all(dir).map_err(Error::at(dir))?;
    let _left_by_a_crash = fs::remove_file(&partial);

    let fill = || {
        let mut file = sections::Writer::create(&partial)?;
        let agents = order.governance.agents.as_ref().map(|agents| agents.encode());
        file.push(&serde_json::to_vec(&Preamble { checkpoint, salt, order, blocks, agents })?)?;
        for shard in coins {
            if stopping() {
                return Err(io::Error::other("the node is stopping"));
            }
            file.push(&shard)?;
        }
        let len = file.finish()?;
        fs::rename(&partial, &path).map(|()| len)
    };
    let len = fill().map_err(Error::at(&partial)).inspect_err(|_| {
        let _frees_the_space = fs::remove_file(&partial);
    })?;
    store::sync(dir)?;
    Ok(SnapshotInfo { path, log_size, len })
}

/// Opens a snapshot that stays whole while it is open, even if the node removes it.
pub(crate) fn hold(path: &Path) -> Option<fs::File> {
    let file = fs::File::open(path).ok()?;
    file.try_lock_shared().ok()?;
    path.exists().then_some(file)
}

/// Removes a snapshot, and gives its space back a step at a time unless `hurry` says otherwise.
///
/// Freeing a large file at once holds up the file system's journal, and with it
/// the log's syncs, for hundreds of milliseconds.
pub(crate) fn remove(path: &Path, hurry: impl Fn() -> bool) -> io::Result<()> {
    let file = fs::File::options().write(true).open(path)?;
    // Another name for it, such as a hard-linked copy, must keep its contents too.
    let is_ours = file.try_lock().is_ok() && file.metadata()?.nlink() == 1;
    fs::remove_file(path)?;
    let mut len = file.metadata()?.len();
    while is_ours && len > FREE_STEP && !hurry() {
        len -= FREE_STEP;
        file.set_len(len).and(file.sync_data())?;
    }
    Ok(())
}

/// Loads the snapshot at `path`, if it is whole and belongs to `log`.
///
/// On a fork, the state is complete only after [`State::inherit`].
pub(crate) fn load(
    path: &Path,
    chain: &Chain,
    log: &Reader,
    progress: Progress<'_>,
) -> Result<State, Error> {
    let start = chain.rules().fork.map_or(Height(0), |fork| fork.height);
    let (state, agents) = read(path, progress, |preamble| {
        let Preamble { checkpoint, order, blocks, .. } = preamble;
        checkpoint.chain_id == chain.id()
            && Some(checkpoint.signer) == order.mint
            && order.next <= checkpoint.size
            && blocks.first().is_some_and(|first| first.height == start)
            && blocks.last().is_some_and(|tip| tip.height == order.tip)
            && log.head_at(checkpoint.size).is_ok_and(|head| head == checkpoint.head())
            && checkpoint.is_signed()
    })
    .map_err(Error::at(path))?;
    state.governed(chain, agents.as_deref())
}

/// A hash of the state in a snapshot, which is the same for every node's snapshot of one cut.
///
/// Coins are sorted for it, through a temporary file in `scratch` if they are many.
pub(crate) fn digest(path: &Path, scratch: &Path) -> Result<Hash, Error> {
    let mut file = sections::Reader::open(path).map_err(Error::at(path))?;
    let Preamble { order, blocks, agents, .. } = preamble(&mut file).map_err(Error::at(path))?;
    let mut hasher = blake3::Hasher::new_derive_key("coopmint snapshot digest");
    serde_json::to_writer(&mut hasher, &(order, blocks, agents)).expect("the state has no maps");
    let mut sorter = Sorter::new(scratch, SORT_MEMORY_LEN);
    for section in file {
        let section = section.map_err(Error::at(path))?;
        let mut encoded = section.payload().map_err(Error::at(path))?;
        while !encoded.is_empty() {
            sorter.push(decode_coin(&mut encoded).map_err(Error::at(path))?)?;
        }
    }
    sorter.drain(|coins| {
        let mut encoded = Vec::new();
        coins.iter().for_each(|(outpoint, coin)| coin.encode(outpoint, &mut encoded));
        hasher.update(&encoded);
        Ok(())
    })?;
    Ok(Hash(hasher.finalize().into()))
}

fn preamble(file: &mut sections::Reader) -> io::Result<Preamble> {
    let first = file.next().ok_or_else(|| damaged("it is empty"))??;
    Ok(serde_json::from_slice(first.payload()?)?)
}

fn read(
    path: &Path,
    progress: Progress<'_>,
    belongs: impl FnOnce(&Preamble) -> bool,
) -> io::Result<(State, Option<String>)> {
    let mut file = sections::Reader::open(path)?;
    let preamble = preamble(&mut file)?;
    if !belongs(&preamble) {
        return Err(damaged("its checkpoint is not one of this ledger"));
    }
    let (coins, total) = (Coins::new(preamble.salt), file.left());
    coins.reserve(total / STANDARD_COIN_LEN);
    let sections = std::iter::from_fn(|| {
        progress(Task::Snapshot, total - file.left(), total);
        file.next()
    });
    sections.par_bridge().try_for_each(|section| insert_all(section?.payload()?, &coins))?;
    Ok((State::new(preamble.order, preamble.blocks, coins), preamble.agents))
}

fn insert_all(mut encoded: &[u8], coins: &Coins) -> io::Result<()> {
    while !encoded.is_empty() {
        let (outpoint, coin) = decode_coin(&mut encoded)?;
        coins.insert(&coins.key(&outpoint), &coin);
    }
    Ok(())
}

fn decode_coin(encoded: &mut &[u8]) -> io::Result<Unspent> {
    let coin = Coin::decode(encoded).filter(|(_, coin)| coin.value <= bitcoin::Amount::MAX_MONEY);
    coin.ok_or_else(|| damaged("a coin is malformed"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removal_frees_a_snapshot_in_steps_but_leaves_a_held_one_whole() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(EXTENSION);
        for (held, left) in [(false, FREE_STEP), (true, 3 * FREE_STEP)] {
            let file = fs::File::create(&path).unwrap();
            file.set_len(3 * FREE_STEP).unwrap();
            let _copying = held.then(|| hold(&path).unwrap());
            remove(&path, || false).unwrap();
            assert!(!path.exists());
            assert_eq!(file.metadata().unwrap().len(), left);
        }
    }
}
