//! Starting a chain from Bitcoin's coins and headers.
//!
//! [`import_fork`] reads the two files that Bitcoin Core gives, and keeps them in
//! the data folder as the chain's [`Base`]. The chain file names the fork's block
//! and the hash of its coins, so nodes with one chain id have one base.
//!
//! The files come from outside: what is wrong with them is an error that names
//! the cause, and no count in them is believed before the bytes are there.

mod base;
mod compression;
pub(crate) mod dump;
pub(crate) mod headers;
mod pages;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use bitcoin::hashes::sha256d;
use coopmint_protocol::{Fork, Height};

use crate::Error;
use crate::census::{Census, SetHash, Tally};
use crate::progress::{Progress, Task};
use crate::store::sections::damaged;
pub use base::has_base;
pub(crate) use base::{Base, copy_base};
use base::{NewBase, check_coins};
use dump::Dump;

const READ_BUFFER_LEN: usize = 1 << 20;
/// Transactions between two reports of progress.
const PROGRESS_STEP: usize = 4096;

/// The files that a fork starts from. Each is read once, from start to end, so pipes will do.
#[derive(Clone, Copy, Debug)]
pub struct ForkFiles<'a> {
    /// What Core's `dumptxoutset` wrote.
    pub snapshot: &'a Path,
    /// The headers from the genesis block to the snapshot's block or beyond, raw or in hex.
    pub headers: &'a Path,
}

/// What the files are held to. Nothing in a snapshot vouches for its coins.
#[derive(Clone, Copy, Debug)]
pub enum ForkClaim {
    /// For a new chain: the `txoutset_hash` that the user's own Core gave.
    Coins(sha256d::Hash),
    /// For a chain that exists: what its file says.
    Fork(Fork),
}

impl ForkClaim {
    /// The fork that the files must be of, given what they say of themselves.
    fn fork<R>(self, dump: &Dump<R>, height: Height) -> Fork {
        match self {
            ForkClaim::Fork(fork) => fork,
            ForkClaim::Coins(txoutset_hash) => {
                Fork { network: dump.network, height, block: dump.block, txoutset_hash }
            }
        }
    }
}

/// Checks `files` and makes them the base of the ledger in `data_dir`, which the caller has locked.
///
/// Memory holds the headers and one transaction's coins. The base appears only
/// when whole, and a failure leaves the folder as it was.
pub fn import_fork(
    data_dir: &Path,
    files: ForkFiles<'_>,
    claim: ForkClaim,
    progress: Progress<'_>,
) -> Result<(Fork, Census), Error> {
    let in_snapshot = Error::at(files.snapshot);
    let dump = open(files.snapshot).and_then(Dump::open).map_err(&in_snapshot)?;
    let headers = open(files.headers)
        .and_then(|file| headers::read(file, dump.network, dump.block))
        .map_err(Error::at(files.headers))?;
    let height = Height(headers.len() as u32 - 1);
    let fork = claim.fork(&dump, height);
    check_point(&dump, height, &fork).map_err(&in_snapshot)?;

    let mut base = NewBase::create(data_dir)?;
    let (mut tally, mut done, total) = (Tally::new(Some(SetHash::Serialized)), 0, dump.coins);
    for (number, coins) in dump.transactions(height).enumerate() {
        let coins = coins.map_err(&in_snapshot)?;
        tally.add(&coins);
        base.push(&coins)?;
        done += coins.len() as u64;
        if number.is_multiple_of(PROGRESS_STEP) {
            progress(Task::Import, done, total);
        }
    }
    let census = tally.finish();
    check_coins(&census, &fork).map_err(&in_snapshot)?;
    base.finish(fork, &headers)?;
    Ok((fork, census))
}

fn open(path: &Path) -> io::Result<impl BufRead + use<>> {
    File::open(path).map(|file| BufReader::with_capacity(READ_BUFFER_LEN, file))
}

fn check_point<R>(dump: &Dump<R>, height: Height, fork: &Fork) -> io::Result<()> {
    if (dump.network, height, dump.block) == (fork.network, fork.height, fork.block) {
        return Ok(());
    }
    Err(damaged(format!(
        "it is a snapshot of {} at block {height} ({}), but the chain forks {} at block {} ({})",
        dump.network, dump.block, fork.network, fork.height, fork.block
    )))
}
