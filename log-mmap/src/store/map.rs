//! Read-only maps of the log's files. This is the crate's only `unsafe` code.
//!
//! It rests on one rule, which the rest of the crate keeps: **bytes that a reader has been told of
//! never change and are never truncated away.** The writer only adds bytes beyond them, and pruning,
//! cutting and reindexing put a new file in place of the old one. Those bytes were all written with
//! `pwrite`, so none is in a hole, and reading them needs no free space even on tmpfs.
//!
//! As with any map, a foreign program that edits the files in place breaks the rule.

#![allow(unsafe_code)]

use std::{fs::File, io, ops::Range, slice};

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

/// A shared, read-only map. It holds no descriptor, and may reach past the end of a growing file.
pub(crate) struct Map(MmapRaw);

impl Map {
    pub(crate) fn new(file: &File, len: u64) -> io::Result<Self> {
        let len = usize::try_from(len).map_err(io::Error::other)?;
        MmapOptions::new().len(len).map_raw_read_only(file).map(Self)
    }

    /// The bytes in `range`, which must have been written already.
    pub(crate) fn written(&self, range: Range<u64>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.0.len() as u64);
        let (start, len) = (range.start as usize, (range.end - range.start) as usize);
        // SAFETY: the range is inside the map, which outlives the borrow, and by the module's rule
        // written bytes do not change. No reference is made to the part that is still growing.
        unsafe { slice::from_raw_parts(self.0.as_ptr().add(start), len) }
    }

    /// Takes the pages out of this process's resident set. They come back when next read.
    pub(crate) fn release(&self) {
        // SAFETY: in a shared file map, `DontNeed` only drops page-table entries. The next access
        // finds the same bytes in the file, so live borrows see no change.
        let _advice_is_optional = unsafe { self.0.unchecked_advise(UncheckedAdvice::DontNeed) };
    }
}

/// The map of a file that is complete.
pub(crate) struct WholeMap(pub(crate) Map);

impl WholeMap {
    pub(crate) fn new(file: &File) -> io::Result<Self> {
        Map::new(file, file.metadata()?.len()).map(Self)
    }
}

impl AsRef<[u8]> for WholeMap {
    fn as_ref(&self) -> &[u8] {
        self.0.written(0..self.0.0.len() as u64)
    }
}
