//! The mark: a lower bound on what is durable, which tells a torn tail from damaged history.
//!
//! ```text
//! magic | version u32 | state u32 | serial u64 | first segment u64 | end segment u64
//!       | entries u64 | notes u64 | checksum u32
//! ```
//!
//! The file has two such slots, a page apart and written in turn. The valid one with the higher
//! serial counts, so a write that is torn, or read halfway, costs only the latest update.

use std::{ops::Range, path::Path};

use super::{Fields, Position, preamble, put_checksum, put_u64s};
use crate::{Error, Flaw};

const MAGIC: &[u8; 8] = b"CMLOGMRK";
const SLOT_DISTANCE: u64 = 4096;
/// Reading this much of the file covers both slots.
pub(crate) const MAX_MARK_FILE_LEN: u64 = 2 * SLOT_DISTANCE;

/// What is going on in a folder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    /// The log reaches at least to the mark.
    #[default]
    Ready = 0,
    /// The folder is the destination of a copy, and is not a log yet.
    Copying = 1,
    /// The log ends exactly at the mark. Whatever follows is set aside and is to be removed.
    Cutting = 2,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) state: State,
    /// The segments that must exist. Empty until a new log has its first.
    pub(crate) segments: Range<u64>,
    pub(crate) durable: Position,
}

impl Mark {
    /// The offset and the bytes of the slot for update number `serial`.
    pub(crate) fn encode(&self, serial: u64) -> (u64, Vec<u8>) {
        let mut out = preamble(MAGIC);
        out.extend((self.state as u32).to_le_bytes());
        put_u64s(&mut out, [serial, self.segments.start, self.segments.end]);
        put_u64s(&mut out, [self.durable.entries, self.durable.notes]);
        put_checksum(&mut out);
        (serial % 2 * SLOT_DISTANCE, out)
    }

    /// The whole of a new file, with serials 0 and 1.
    pub(crate) fn encode_file(&self) -> Vec<u8> {
        let mut out = self.encode(0).1;
        out.resize(SLOT_DISTANCE as usize, 0);
        out.extend(self.encode(1).1);
        out
    }

    /// The latest mark in a file, and its serial.
    pub(crate) fn decode_file(path: &Path, bytes: &[u8]) -> Result<(Self, u64), Error> {
        let second = bytes.get(SLOT_DISTANCE as usize..).unwrap_or_default();
        match (Self::decode(path, bytes), Self::decode(path, second)) {
            (Err(newer @ Error::NewerVersion { .. }), _)
            | (_, Err(newer @ Error::NewerVersion { .. })) => Err(newer),
            (Ok(first), Ok(second)) => Ok(if first.1 > second.1 { first } else { second }),
            (Ok(slot), Err(_)) | (Err(_), Ok(slot)) => Ok(slot),
            (Err(error), Err(_)) => Err(error),
        }
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<(Self, u64), Error> {
        let mut fields = Fields::new(path, bytes, MAGIC)?;
        let (state, serial) = (fields.u32()?, fields.count()?);
        let (segments, durable) = (fields.count()?..fields.count()?, fields.position()?);
        fields.checksum()?;
        let state = match state {
            0 => State::Ready,
            1 => State::Copying,
            2 if !segments.is_empty() => State::Cutting,
            _ => return Err(fields.flaw(Flaw::Malformed)),
        };
        Ok((Self { state, segments, durable }, serial))
    }
}
