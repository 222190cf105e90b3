//! One simulated file, twice over: as the page cache has it, and as the disk has it.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileExt;
use std::{fs::File, io, mem, sync::Arc};

use rand::Rng;

/// The unit that reaches the disk whole or not at all. Losing a page is losing its sectors.
const SECTOR_LEN: usize = 512;

/// The contents of a file. Sectors that are absent are zero.
#[derive(Clone, Default, PartialEq)]
struct Image {
    len: u64,
    sectors: BTreeMap<u64, Arc<[u8; SECTOR_LEN]>>,
}

impl Image {
    fn sector_mut(&mut self, number: u64) -> &mut [u8; SECTOR_LEN] {
        Arc::make_mut(self.sectors.entry(number).or_insert_with(|| Arc::new([0; SECTOR_LEN])))
    }

    /// Sets the length, and forgets the sectors wholly past it.
    fn set_len(&mut self, len: u64) {
        self.len = len;
        self.sectors.split_off(&len.div_ceil(SECTOR_LEN as u64));
    }
}

#[derive(Default)]
pub(super) struct Inode {
    cache: Image,
    disk: Image,
    /// The sectors that the next sync stores.
    dirty: BTreeSet<u64>,
}

impl Inode {
    pub(super) fn durable(bytes: &[u8]) -> Self {
        let mut image = Image { len: bytes.len() as u64, ..Image::default() };
        for (number, sector) in (0..).zip(bytes.chunks(SECTOR_LEN)) {
            if sector != &[0; SECTOR_LEN][..sector.len()] {
                image.sector_mut(number)[..sector.len()].copy_from_slice(sector);
            }
        }
        Self { cache: image.clone(), disk: image, dirty: BTreeSet::new() }
    }

    pub(super) fn len(&self) -> u64 {
        self.cache.len
    }

    pub(super) fn write(&mut self, mut offset: u64, mut bytes: &[u8], rng: &mut impl Rng) {
        while !bytes.is_empty() {
            let (number, start) = locate(offset);
            let (now, later) = bytes.split_at(bytes.len().min(SECTOR_LEN - start));
            // The kernel may have written the earlier version back of its own accord.
            if !self.dirty.insert(number) && rng.gen_bool(0.25) {
                self.write_back(number);
            }
            self.cache.sector_mut(number)[start..][..now.len()].copy_from_slice(now);
            (offset, bytes) = (offset + now.len() as u64, later);
            self.cache.len = self.cache.len.max(offset);
        }
    }

    pub(super) fn set_len(&mut self, len: u64) {
        let (number, start) = locate(len);
        if len <= self.cache.len {
            self.dirty.extend(self.disk.sectors.range(number..).map(|(number, _)| number));
            self.cache.sector_mut(number)[start..].fill(0);
        }
        self.cache.set_len(len);
    }

    pub(super) fn sync(&mut self) {
        self.write_back_dirty(|| true);
        self.disk.set_len(self.cache.len);
    }

    /// Stores some dirty sectors and, as Linux does, marks all of them clean.
    pub(super) fn fail_sync(&mut self, rng: &mut impl Rng) {
        self.write_back_dirty(|| rng.gen_bool(0.5));
    }

    /// Keeps each dirty sector with probability `odds`. Returns whether the file reads differently.
    pub(super) fn lose_power(&mut self, rng: &mut impl Rng, odds: f64) -> bool {
        self.write_back_dirty(|| rng.gen_bool(odds));
        self.disk.set_len(if rng.gen_bool(odds) { self.cache.len } else { self.disk.len });
        mem::replace(&mut self.cache, self.disk.clone()) != self.disk
    }

    /// Writes the contents to an empty real file.
    pub(super) fn store(&self, file: &File) -> io::Result<()> {
        for (number, sector) in &self.cache.sectors {
            file.write_all_at(&sector[..], number * SECTOR_LEN as u64)?;
        }
        file.set_len(self.cache.len)
    }

    fn write_back_dirty(&mut self, mut reaches_disk: impl FnMut() -> bool) {
        for number in mem::take(&mut self.dirty) {
            if reaches_disk() {
                self.write_back(number);
            }
        }
    }

    fn write_back(&mut self, number: u64) {
        match self.cache.sectors.get(&number) {
            Some(sector) => self.disk.sectors.insert(number, sector.clone()),
            None => self.disk.sectors.remove(&number),
        };
    }
}

/// The sector that holds a byte, and the byte's place in it.
fn locate(offset: u64) -> (u64, usize) {
    (offset / SECTOR_LEN as u64, (offset % SECTOR_LEN as u64) as usize)
}
