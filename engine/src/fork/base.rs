//! A fork's *base*: the coins and headers that it inherits, kept in the data folder.
//!
//! The base is the state before the ledger's first entry. It never changes, and
//! snapshots neither hold nor replace it. Headers and coins are checked against the
//! chain file whenever they are loaded, so a base is trusted no more than a ledger is.
//!
//! | file | sections |
//! |---|---|
//! | `fork/headers` | a manifest in JSON; then every header, raw |
//! | `fork/coins` | the coins, in [pages](super::pages) |

use std::path::{Path, PathBuf};
use std::{fs, io};

use bitcoin::Amount;
use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use coopmint_protocol::{Chain, Fork, Height};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::headers;
use super::pages::{PAGE_LEN, PageWriter, Pages};
use crate::blocks::Block;
use crate::census::{Census, SetHash, Tally, Unspent};
use crate::coins::{Coin, Coins, STANDARD_COIN_LEN};
use crate::hashing::Salt;
use crate::progress::{Progress, Task};
use crate::rules::OutPointBytes;
use crate::store::sections::{self, damaged};
use crate::{Error, store};

const DIR: &str = "fork";
const PARTIAL_DIR: &str = "fork.partial";
const HEADERS: &str = "headers";
const COINS: &str = "coins";
const FORMAT: u32 = 1;
/// The pages that are in memory at once while the coins load.
const LOAD_STEP: u64 = 256;

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    fork: Fork,
    /// The length of the file of coins.
    pages: u64,
}

impl Manifest {
    fn read(file: &mut sections::Reader) -> io::Result<Manifest> {
        let section = file.next().ok_or_else(|| damaged("it is empty"))??;
        // The version comes first: a later format's fields would look damaged.
        let fields: serde_json::Value = serde_json::from_slice(section.payload()?)?;
        let format = &fields["format"];
        if *format != FORMAT {
            return Err(damaged(format!(
                "format version {format} is not supported: this program reads version {FORMAT}"
            )));
        }
        Ok(serde_json::from_value(fields)?)
    }
}

/// Whether a fork's files have been imported into `data_dir`.
pub fn has_base(data_dir: &Path) -> bool {
    data_dir.join(DIR).exists()
}

/// A base, open for reading from any thread.
pub(crate) struct Base {
    dir: PathBuf,
    fork: Fork,
    pages: Pages,
}

impl Base {
    /// The base that `chain` needs, if it is a fork.
    pub(crate) fn open(data_dir: &Path, chain: &Chain) -> Result<Option<Base>, Error> {
        let Some(fork) = chain.rules().fork else { return Ok(None) };
        let dir = data_dir.join(DIR);
        if !has_base(data_dir) {
            return Err(unusable(&dir)(io::Error::other("it is missing")));
        }
        let (headers, coins) = (dir.join(HEADERS), dir.join(COINS));
        let (manifest, _) = open_headers(&headers, &fork).map_err(unusable(&headers))?;
        let pages = Pages::open(&coins, manifest.pages).map_err(unusable(&coins))?;
        Ok(Some(Base { dir, fork, pages }))
    }

    /// The inherited blocks, from the genesis block to the fork's.
    pub(crate) fn blocks(&self) -> Result<Vec<Block>, Error> {
        let path = self.dir.join(HEADERS);
        let headers = self.headers(&path).map_err(unusable(&path))?;
        let mut blocks = Vec::with_capacity(headers.len());
        for (header, height) in headers.into_iter().zip(0..) {
            blocks.push(Block::of_header(header, Height(height), blocks.iter().rev()));
        }
        Ok(blocks)
    }

    fn headers(&self, path: &Path) -> io::Result<Vec<Header>> {
        let (_, mut file) = open_headers(path, &self.fork)?;
        let section = file.next().ok_or_else(|| damaged("it has no headers"))??;
        let headers = headers::read(section.payload()?, self.fork.network, self.fork.block)?;
        if headers.len() != self.fork.height.0 as usize + 1 {
            return Err(damaged("the fork's block is not at the height that the chain file has"));
        }
        Ok(headers)
    }

    /// All the inherited coins.
    pub(crate) fn coins(&self, progress: Progress<'_>) -> Result<Coins, Error> {
        self.load(progress).map_err(unusable(&self.dir.join(COINS)))
    }

    fn load(&self, progress: Progress<'_>) -> io::Result<Coins> {
        let (coins, total) = (Coins::new(Salt::random()), self.pages.count());
        coins.reserve(total * PAGE_LEN as u64 / STANDARD_COIN_LEN);
        let insert = |page: &Vec<Unspent>| {
            page.iter().for_each(|(outpoint, coin)| coins.insert(&coins.key(outpoint), coin));
        };
        let mut tally = Tally::new(Some(SetHash::Serialized));
        for first in (0..total).step_by(LOAD_STEP as usize) {
            progress(Task::Base, first, total);
            let numbers = (first..total.min(first + LOAD_STEP)).into_par_iter();
            let pages = numbers.map(|number| self.pages.read(number).inspect(insert));
            pages.collect::<io::Result<Vec<_>>>()?.iter().for_each(|page| tally.add(page));
        }
        check_coins(&tally.finish(), &self.fork).map(|()| coins)
    }

    /// The inherited coin at `outpoint`, whether or not it has been spent since.
    pub(crate) fn coin(&self, outpoint: &OutPointBytes) -> Result<Option<Coin>, Error> {
        self.pages.find(outpoint).map_err(|cause| unusable(&self.dir.join(COINS))(cause))
    }
}

/// The manifest, which must be that of `fork`, and the rest of its file.
fn open_headers(path: &Path, fork: &Fork) -> io::Result<(Manifest, sections::Reader)> {
    let mut file = sections::Reader::open(path)?;
    let manifest = Manifest::read(&mut file)?;
    if manifest.fork != *fork {
        let Fork { network, height, block, .. } = manifest.fork;
        return Err(damaged(format!("it is of another fork: {network} at {height} ({block})")));
    }
    Ok((manifest, file))
}

fn unusable(path: &Path) -> impl Fn(io::Error) -> Error {
    |cause| Error::Base { path: path.into(), cause }
}

/// A base that is being written. Dropped unfinished, it leaves nothing.
pub(super) struct NewBase {
    coins: PageWriter,
    partial: Partial,
}

/// A folder that is removed when dropped, unless it has been moved by then.
struct Partial(PathBuf);

impl Drop for Partial {
    fn drop(&mut self) {
        let _it_may_not_be_there = fs::remove_dir_all(&self.0);
    }
}

impl NewBase {
    pub(super) fn create(data_dir: &Path) -> Result<NewBase, Error> {
        let partial = Partial(data_dir.join(PARTIAL_DIR));
        let dir = &partial.0;
        let _left_by_a_crash = fs::remove_dir_all(dir);
        let coins = fs::create_dir(dir).and_then(|()| PageWriter::create(&dir.join(COINS)));
        let coins = coins.map_err(Error::at(dir))?;
        Ok(NewBase { coins, partial })
    }

    /// Adds coins that are in order, and that follow those added before.
    pub(super) fn push(&mut self, coins: &[Unspent]) -> Result<(), Error> {
        coins.iter().try_for_each(|coin| self.coins.push(coin)).map_err(Error::at(&self.partial.0))
    }

    /// Makes this the folder's base, in place of any other.
    pub(super) fn finish(self, fork: Fork, headers: &[Header]) -> Result<(), Error> {
        let NewBase { coins, partial: Partial(ref partial) } = self;
        let write = || {
            let manifest = Manifest { format: FORMAT, fork, pages: coins.finish()? };
            let mut file = sections::Writer::create(&partial.join(HEADERS))?;
            file.push(&serde_json::to_vec(&manifest)?)?;
            file.push(&headers.iter().flat_map(serialize).collect::<Vec<_>>())?;
            file.finish()
        };
        write().map_err(Error::at(partial))?;
        store::sync(partial)?;
        let dir = partial.with_file_name(DIR);
        if dir.exists() {
            fs::remove_dir_all(&dir).map_err(Error::at(&dir))?;
        }
        fs::rename(partial, &dir).map_err(Error::at(&dir))?;
        store::sync(&dir.join(".."))
    }
}

/// Copies the base of `data_dir`, if it has one, into the data folder `target`.
pub(crate) fn copy_base(data_dir: &Path, target: &Path) -> Result<(), Error> {
    if !has_base(data_dir) {
        return Ok(());
    }
    let dir = target.join(DIR);
    fs::create_dir_all(&dir).map_err(Error::at(&dir))?;
    for name in [HEADERS, COINS] {
        let (from, to) = (data_dir.join(DIR).join(name), dir.join(name));
        fs::metadata(&from).map_err(unusable(&from))?;
        fs::copy(&from, &to).map_err(Error::at(&to))?;
        store::sync(&to)?;
    }
    store::sync(&dir)
}

/// `census` has the serialised hash.
pub(super) fn check_coins(census: &Census, fork: &Fork) -> io::Result<()> {
    // The hash that was found is not shown: given back as the one to expect, it would prove nothing.
    if census.hash != Some(fork.txoutset_hash) {
        let expected = fork.txoutset_hash;
        return Err(damaged(format!(
            "its coins do not have the txoutset_hash {expected}: \
             the file was altered, or the hash is another snapshot's"
        )));
    }
    if census.amount > Amount::MAX_MONEY {
        return Err(damaged("its coins are worth more than 21 million bitcoins"));
    }
    Ok(())
}
