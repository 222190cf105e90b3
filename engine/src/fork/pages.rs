//! A file of coins in order, in which any one can be found with no index in memory.
//!
//! It is a file of checksummed sections that all have one length, so a look-up is
//! a binary search on disk. A page is a count, that many coins, and then zeros.

use std::io;
use std::path::Path;

use bitcoin::Amount;

use crate::census::{Unspent, rank};
use crate::coins::Coin;
use crate::rules::OutPointBytes;
use crate::store::sections::{self, EvenSections, damaged};

/// The longest coin fits.
pub(super) const PAGE_LEN: usize = 16 << 10;
const COUNT_LEN: usize = size_of::<u16>();

pub(super) struct PageWriter {
    file: sections::Writer,
    pages: u64,
    /// The page that is being filled, and the number of its coins.
    page: Vec<u8>,
    count: u16,
}

impl PageWriter {
    pub(super) fn create(path: &Path) -> io::Result<PageWriter> {
        let file = sections::Writer::create(path)?;
        Ok(PageWriter { file, pages: 0, page: vec![0; COUNT_LEN], count: 0 })
    }

    /// Adds a coin, which follows all before it.
    pub(super) fn push(&mut self, (outpoint, coin): &Unspent) -> io::Result<()> {
        let start = self.page.len();
        coin.encode(outpoint, &mut self.page);
        if self.page.len() > PAGE_LEN {
            let overflow = self.page.split_off(start);
            self.turn()?;
            self.page.extend(overflow);
        }
        self.count += 1;
        Ok(())
    }

    /// Makes the file durable, and returns the number of its pages.
    pub(super) fn finish(mut self) -> io::Result<u64> {
        if self.count > 0 {
            self.turn()?;
        }
        self.file.finish().map(|_| self.pages)
    }

    fn turn(&mut self) -> io::Result<()> {
        self.page[..COUNT_LEN].copy_from_slice(&std::mem::take(&mut self.count).to_le_bytes());
        self.page.resize(PAGE_LEN, 0);
        self.file.push(&self.page)?;
        self.page.truncate(COUNT_LEN);
        self.pages += 1;
        Ok(())
    }
}

/// Any number of threads may read at once.
pub(super) struct Pages(EvenSections);

impl Pages {
    /// Opens a file that must have `count` pages.
    pub(super) fn open(path: &Path, count: u64) -> io::Result<Pages> {
        EvenSections::open(path, PAGE_LEN, count).map(Pages)
    }

    pub(super) fn count(&self) -> u64 {
        self.0.count()
    }

    pub(super) fn read(&self, number: u64) -> io::Result<Vec<Unspent>> {
        coins(self.0.get(number)?.payload()?).collect()
    }

    pub(super) fn find(&self, outpoint: &OutPointBytes) -> io::Result<Option<Coin>> {
        // The coin can only be in the last page that does not start after it.
        let mut candidates = 0..self.count();
        while candidates.end - candidates.start > 1 {
            let middle = candidates.start.midpoint(candidates.end);
            let first = coins(self.0.get(middle)?.payload()?).next().ok_or_else(malformed)??;
            if rank(&first.0) <= rank(outpoint) {
                candidates.start = middle;
            } else {
                candidates.end = middle;
            }
        }
        let page = candidates.next().map(|number| self.read(number)).transpose()?;
        Ok(page.into_iter().flatten().find(|(at, _)| at == outpoint).map(|(_, coin)| coin))
    }
}

/// The coins of a whole page.
fn coins(page: &[u8]) -> impl Iterator<Item = io::Result<Unspent>> {
    let (count, mut rest) = page.split_first_chunk().expect("every page has one length");
    (0..u16::from_le_bytes(*count)).map(move |_| {
        let unspent = Coin::decode(&mut rest);
        unspent.filter(|(_, coin)| coin.value <= Amount::MAX_MONEY).ok_or_else(malformed)
    })
}

fn malformed() -> io::Error {
    damaged("a coin is malformed")
}
