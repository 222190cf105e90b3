//! The bytes on disk, format version 1. Nothing here does I/O.
//!
//! Integers are little-endian and checksums are CRC-32 (IEEE). Decoders accept any bytes without
//! panicking.

pub(crate) mod index;
pub(crate) mod mark;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod segment;

use std::path::Path;

use crate::limits::VERSION;
use crate::{Error, Flaw};

/// A place between two records, as the number of each kind before it.
///
/// Unlike a byte offset, it stays the same when a segment is pruned. Places in one log are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) entries: u64,
    pub(crate) notes: u64,
}

/// Starts a file: its magic, then the version. Later versions must keep these twelve bytes.
fn preamble(magic: &[u8; 8]) -> Vec<u8> {
    [&magic[..], &VERSION.to_le_bytes()].concat()
}

fn put_u64s(out: &mut Vec<u8>, values: impl IntoIterator<Item = u64>) {
    for value in values {
        out.extend_from_slice(&value.to_le_bytes());
    }
}

/// Appends the checksum of all that precedes it.
fn put_checksum(out: &mut Vec<u8>) {
    out.extend(crc32fast::hash(out).to_le_bytes());
}

/// Reads the fields of a file's header in order.
struct Fields<'a> {
    path: &'a Path,
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Fields<'a> {
    /// Checks the preamble and stands after it.
    fn new(path: &'a Path, bytes: &'a [u8], magic: &[u8; 8]) -> Result<Self, Error> {
        let mut fields = Self { path, bytes, offset: 0 };
        if fields.array()? != *magic {
            return Err(fields.flaw(Flaw::Malformed));
        }
        match fields.u32()? {
            0 => Err(fields.flaw(Flaw::Malformed)),
            VERSION => Ok(fields),
            version => Err(Error::NewerVersion { path: path.into(), version }),
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let field =
            self.bytes[self.offset..].first_chunk().ok_or_else(|| self.flaw(Flaw::Truncated))?;
        self.offset += N;
        Ok(*field)
    }

    fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64, Error> {
        self.array().map(u64::from_le_bytes)
    }

    /// Reads a count, refusing one that no log reaches, so that arithmetic on it cannot overflow.
    fn count(&mut self) -> Result<u64, Error> {
        match self.u64()? {
            count if count < 1 << 56 => Ok(count),
            _ => Err(self.flaw(Flaw::Malformed)),
        }
    }

    fn position(&mut self) -> Result<Position, Error> {
        Ok(Position { entries: self.count()?, notes: self.count()? })
    }

    /// Reads and checks the checksum of all that precedes it.
    fn checksum(&mut self) -> Result<(), Error> {
        let expected = crc32fast::hash(&self.bytes[..self.offset]);
        if self.u32()? == expected { Ok(()) } else { Err(self.flaw(Flaw::Checksum)) }
    }

    fn flaw(&self, flaw: Flaw) -> Error {
        Error::bad_header(self.path, flaw)
    }
}
