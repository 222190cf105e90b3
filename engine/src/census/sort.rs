//! Sorting more coins than fit in memory twice.
//!
//! Coins gather in memory up to a limit, and each such *spill* is sorted and written
//! to a temporary file. The spills are then merged, through one small buffer each.
//! The file has no name, so not even a crash leaves it behind.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rayon::slice::ParallelSliceMut;

use super::hashes::Unspent;
use super::rank;
use crate::Error;
use crate::coins::Coin;

/// The bytes of a spill that are read at once.
const BUFFER_LEN: u64 = 64 << 10;
/// The coins that are handed on at once.
const BATCH_COINS: usize = 8192;

/// Takes coins in any order, and gives them back in Core's.
pub(crate) struct Sorter<'a> {
    dir: &'a Path,
    max_spill_len: usize,
    spill: Vec<Unspent>,
    spill_len: usize,
    /// Made when the first spill is written.
    file: Option<File>,
    written: Vec<Range<u64>>,
}

impl<'a> Sorter<'a> {
    /// Holds about `max_spill_len` bytes of coins in memory, and the rest in `dir`.
    pub(crate) fn new(dir: &'a Path, max_spill_len: usize) -> Sorter<'a> {
        Sorter {
            dir,
            max_spill_len,
            spill: Vec::new(),
            spill_len: 0,
            file: None,
            written: Vec::new(),
        }
    }

    pub(crate) fn push(&mut self, unspent: Unspent) -> Result<(), Error> {
        self.spill_len += size_of::<Unspent>() + unspent.1.script.len();
        self.spill.push(unspent);
        if self.spill_len >= self.max_spill_len {
            self.write_run().map_err(Error::at(self.dir))?;
        }
        Ok(())
    }

    /// Visits all the coins in order, some at a time.
    pub(crate) fn drain(
        mut self,
        visit: impl FnMut(&[Unspent]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.file.is_some() {
            self.write_run().map_err(Error::at(self.dir))?;
        }
        self.sort_run();
        match &self.file {
            Some(file) => merge(Merge::new(file, &self.written), self.dir, visit),
            None => self.spill.chunks(BATCH_COINS).try_for_each(visit),
        }
    }

    fn sort_run(&mut self) {
        self.spill.par_sort_unstable_by_key(|(outpoint, _)| rank(outpoint));
    }

    fn write_run(&mut self) -> io::Result<()> {
        self.sort_run();
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(self.dir), Ok)?;
        let (mut out, mut encoded) = (BufWriter::new(self.file.insert(file)), Vec::new());
        let start = out.stream_position()?;
        for (outpoint, coin) in self.spill.drain(..) {
            encoded.clear();
            coin.encode(&outpoint, &mut encoded);
            out.write_all(&encoded)?;
        }
        out.flush()?;
        self.written.push(start..out.stream_position()?);
        self.spill_len = 0;
        Ok(())
    }
}

fn merge(
    spills: io::Result<Merge<'_>>,
    dir: &Path,
    mut visit: impl FnMut(&[Unspent]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut spills = spills.map_err(Error::at(dir))?;
    loop {
        let batch = std::iter::from_fn(|| spills.pop().transpose()).take(BATCH_COINS);
        let batch: Vec<_> = batch.collect::<io::Result<_>>().map_err(Error::at(dir))?;
        if batch.is_empty() {
            return Ok(());
        }
        visit(&batch)?;
    }
}

/// The written spills, read as one.
struct Merge<'a> {
    spills: Vec<Spill<'a>>,
    /// The first coin that is left of each spill.
    heads: Vec<Option<Unspent>>,
    lowest: BinaryHeap<Reverse<(super::Rank, usize)>>,
}

impl<'a> Merge<'a> {
    fn new(file: &'a File, written: &[Range<u64>]) -> io::Result<Merge<'a>> {
        let spill = |unread| Spill { file, unread, buffer: Vec::new(), decoded: 0 };
        let spills = written.iter().cloned().map(spill).collect();
        let mut merge =
            Merge { spills, heads: vec![None; written.len()], lowest: BinaryHeap::new() };
        (0..written.len()).try_for_each(|spill| merge.advance(spill).map(drop))?;
        Ok(merge)
    }

    fn pop(&mut self) -> io::Result<Option<Unspent>> {
        self.lowest.pop().map_or(Ok(None), |Reverse((_, spill))| self.advance(spill))
    }

    /// Takes the head of a spill, and puts the next coin in its place.
    fn advance(&mut self, spill: usize) -> io::Result<Option<Unspent>> {
        let next = self.spills[spill].read()?;
        self.lowest.extend(next.iter().map(|(outpoint, _)| Reverse((rank(outpoint), spill))));
        Ok(std::mem::replace(&mut self.heads[spill], next))
    }
}

struct Spill<'a> {
    file: &'a File,
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// How much of the buffer has been used.
    decoded: usize,
}

impl Spill<'_> {
    fn read(&mut self) -> io::Result<Option<Unspent>> {
        loop {
            let mut rest = &self.buffer[self.decoded..];
            if let Some(unspent) = Coin::decode(&mut rest) {
                self.decoded = self.buffer.len() - rest.len();
                return Ok(Some(unspent));
            }
            if self.unread.is_empty() {
                return Ok(None);
            }
            self.refill()?;
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.decoded));
        let (kept, more) = (self.buffer.len(), BUFFER_LEN.min(self.unread.end - self.unread.start));
        self.buffer.resize(kept + more as usize, 0);
        self.file.read_exact_at(&mut self.buffer[kept..], self.unread.start)?;
        self.unread.start += more;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Amount;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::coins::{CoinScript, Origin};

    fn coin(vout: u32, random: &mut StdRng) -> Unspent {
        let mut outpoint = [random.r#gen(); 36];
        outpoint[32..].copy_from_slice(&vout.to_le_bytes());
        let len = if random.gen_ratio(1, 200) { 10_000 } else { random.gen_range(0..40) };
        let (value, script) = (Amount::from_sat(vout.into()), CoinScript::new(&vec![0x51; len]));
        (outpoint, Coin { value, script, origin: Origin::default() })
    }

    #[test]
    fn runs_of_any_length_give_the_order_of_a_plain_sort() {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let coins: Vec<_> = (0..10_000).map(|vout| coin(vout, &mut random)).collect();
        let mut expected = coins.clone();
        expected.sort_by_key(|(outpoint, coin)| (outpoint[0], coin.value));
        for max_spill_len in [1, 5000, 500_000, usize::MAX] {
            let (mut sorter, mut sorted) = (Sorter::new(dir.path(), max_spill_len), Vec::new());
            coins.iter().for_each(|coin| sorter.push(coin.clone()).unwrap());
            assert!(sorter.spill_len < max_spill_len);
            let gather = |batch: &[Unspent]| {
                sorted.extend_from_slice(batch);
                Ok(())
            };
            sorter.drain(gather).unwrap();
            assert!(sorted == expected, "runs of {max_spill_len} bytes");
        }
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }
}
