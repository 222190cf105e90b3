//! The container of snapshots and of a fork's base: a versioned file of checksummed sections.
//!
//! Each checksum covers the section's number, and an empty section ends the
//! file, so that no damage, reordering or truncation goes unnoticed.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

const MAGIC: &[u8; 12] = b"coopmintsnap";
const VERSION: u32 = 1;
/// The magic and the version.
const HEADER_LEN: u64 = 16;
/// A section's length and checksum.
const PREFIX_LEN: usize = 40;
/// Dirty pages are flushed in steps this small, so that the log's syncs never queue behind many.
const SYNC_STEP: u64 = 4 << 20;

fn checksum(number: u64, payload: &[u8]) -> [u8; 32] {
    blake3::Hasher::new().update(payload).update(&number.to_le_bytes()).finalize().into()
}

pub(crate) fn damaged(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

pub(crate) struct Writer {
    file: File,
    sections: u64,
    len: u64,
    synced_len: u64,
}

impl Writer {
    pub(crate) fn create(path: &Path) -> io::Result<Writer> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(MAGIC)?;
        file.write_all(&VERSION.to_le_bytes())?;
        Ok(Writer { file, sections: 0, len: HEADER_LEN, synced_len: 0 })
    }

    /// Adds a section, unless it is empty.
    pub(crate) fn push(&mut self, payload: &[u8]) -> io::Result<()> {
        if payload.is_empty() { Ok(()) } else { self.write(payload) }
    }

    /// Ends the file and makes it durable. Returns its length.
    pub(crate) fn finish(mut self) -> io::Result<u64> {
        self.write(&[])?;
        self.file.sync_all()?;
        Ok(self.len)
    }

    fn write(&mut self, payload: &[u8]) -> io::Result<()> {
        let len = payload.len() as u64;
        let prefix = [&len.to_le_bytes()[..], &checksum(self.sections, payload)].concat();
        self.file.write_all(&prefix)?;
        self.file.write_all(payload)?;
        self.sections += 1;
        self.len += prefix.len() as u64 + len;
        if self.len - self.synced_len >= SYNC_STEP {
            self.file.sync_data()?;
            self.synced_len = self.len;
        }
        Ok(())
    }
}

/// A section as read. Checking is apart from reading so that it can run on another thread.
pub(crate) struct Section {
    number: u64,
    checksum: [u8; 32],
    payload: Vec<u8>,
}

impl Section {
    pub(crate) fn payload(&self) -> io::Result<&[u8]> {
        if checksum(self.number, &self.payload) != self.checksum {
            return Err(damaged(format!("section {} fails its checksum", self.number)));
        }
        Ok(&self.payload)
    }
}

/// Yields the sections before the closing one, and nothing after an error.
pub(crate) struct Reader {
    file: BufReader<File>,
    sections: u64,
    left: u64,
    ended: bool,
}

impl Reader {
    pub(crate) fn open(path: &Path) -> io::Result<Reader> {
        let file = File::open(path)?;
        let left = file.metadata()?.len();
        let mut reader = Reader { file: BufReader::new(file), sections: 0, left, ended: false };
        if reader.array()? != *MAGIC {
            return Err(damaged("it is not a snapshot"));
        }
        match u32::from_le_bytes(reader.array()?) {
            VERSION => Ok(reader),
            other => Err(damaged(format!(
                "format version {other} is not supported: this program reads version {VERSION}"
            ))),
        }
    }

    /// The bytes not yet read.
    pub(crate) fn left(&self) -> u64 {
        self.left
    }

    fn bytes(&mut self, len: u64) -> io::Result<Vec<u8>> {
        self.left = self.left.checked_sub(len).ok_or_else(|| damaged("it is truncated"))?;
        let mut bytes = vec![0; len as usize];
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        Ok(self.bytes(N as u64)?.try_into().expect("that many were read"))
    }

    fn section(&mut self) -> io::Result<Option<Section>> {
        let (len, checksum) = (u64::from_le_bytes(self.array()?), self.array()?);
        let section = Section { number: self.sections, checksum, payload: self.bytes(len)? };
        self.sections += 1;
        if len == 0 { section.payload().map(|_| None) } else { Ok(Some(section)) }
    }
}

impl Iterator for Reader {
    type Item = io::Result<Section>;

    fn next(&mut self) -> Option<io::Result<Section>> {
        if self.ended {
            return None;
        }
        let section = self.section().transpose();
        self.ended = !matches!(section, Some(Ok(_)));
        section
    }
}

/// A file whose sections all have one length, so that any of them can be read at once.
pub(crate) struct EvenSections {
    file: File,
    /// From one section to the next.
    stride: usize,
    count: u64,
}

impl EvenSections {
    /// Opens a file that must have `count` sections of `len` bytes.
    pub(crate) fn open(path: &Path, len: usize, count: u64) -> io::Result<EvenSections> {
        let (Reader { file, left, .. }, stride) = (Reader::open(path)?, PREFIX_LEN + len);
        if left != count.saturating_mul(stride as u64).saturating_add(PREFIX_LEN as u64) {
            return Err(damaged("it is truncated, or too long"));
        }
        Ok(EvenSections { file: file.into_inner(), stride, count })
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn get(&self, number: u64) -> io::Result<Section> {
        let mut bytes = vec![0; self.stride];
        self.file.read_exact_at(&mut bytes, HEADER_LEN + number * self.stride as u64)?;
        let payload = bytes.split_off(PREFIX_LEN);
        let checksum = *bytes.last_chunk().expect("a prefix ends with the checksum");
        Ok(Section { number, checksum, payload })
    }
}
