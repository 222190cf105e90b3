//! Records: what a segment holds after its header, back to back.
//!
//! ```text
//! checksum u32 | payload length u24 | kind u8 | payload
//! ```
//!
//! The checksum also covers the number of entries before the record, which is not stored, so a
//! record is valid only in its place. No kind is zero, so unwritten space is never a record. There
//! is no magic: a record is found only from the length of the one before it.

use crate::{Flaw, HEADER_LEN, Hash, Header, MAX_BODY_LEN, MAX_NOTE_LEN};

const FRAME_LEN: usize = 8;
/// The length of an entry's record without the body.
pub(crate) const ENTRY_OVERHEAD: usize = FRAME_LEN + HEADER_LEN + 32;
pub(crate) const MAX_ENTRY_RECORD: u64 = (ENTRY_OVERHEAD + MAX_BODY_LEN) as u64;
pub(crate) const MAX_NOTE_RECORD: u64 = (FRAME_LEN + MAX_NOTE_LEN) as u64;

const ENTRY: u8 = 1;
const PRUNED_ENTRY: u8 = 2;
const NOTE: u8 = 3;

/// What a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload<'a> {
    Entry { header: &'a Header, body_hash: Hash, body: Option<&'a [u8]> },
    Note(&'a [u8]),
}

impl<'a> Payload<'a> {
    /// Appends the record that follows `entries` entries. The payload must be within its limit.
    pub(crate) fn encode(&self, entries: u64, out: &mut Vec<u8>) {
        let (kind, parts): (u8, [&[u8]; 3]) = match self {
            Self::Entry { header, body_hash, body: Some(body) } => {
                (ENTRY, [*header, &body_hash.0, body])
            }
            Self::Entry { header, body_hash, body: None } => {
                (PRUNED_ENTRY, [*header, &body_hash.0, &[]])
            }
            Self::Note(note) => (NOTE, [note, &[], &[]]),
        };
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let [low, middle, high, ..] = len.to_le_bytes();
        let start = out.len();
        out.reserve(FRAME_LEN + len);
        out.extend_from_slice(&[0, 0, 0, 0, low, middle, high, kind]);
        parts.iter().for_each(|part| out.extend_from_slice(part));
        let (sum, covered) = out[start..].split_at_mut(4);
        sum.copy_from_slice(&checksum(entries, covered));
    }

    /// Decodes the record at the start of `bytes`, which follows `entries` entries, and returns its
    /// length too.
    pub(crate) fn decode(entries: u64, bytes: &'a [u8]) -> Result<(Self, usize), Flaw> {
        let &[sum @ .., low, middle, high, kind] =
            bytes.first_chunk::<FRAME_LEN>().ok_or(Flaw::Truncated)?;
        let len = FRAME_LEN + u32::from_le_bytes([low, middle, high, 0]) as usize;
        let allowed = match kind {
            ENTRY => ENTRY_OVERHEAD..=ENTRY_OVERHEAD + MAX_BODY_LEN,
            PRUNED_ENTRY => ENTRY_OVERHEAD..=ENTRY_OVERHEAD,
            NOTE => FRAME_LEN..=FRAME_LEN + MAX_NOTE_LEN,
            _ => return Err(Flaw::Malformed),
        };
        if !allowed.contains(&len) {
            return Err(Flaw::Malformed);
        }
        let record = bytes.get(..len).ok_or(Flaw::Truncated)?;
        if checksum(entries, &record[4..]) != sum {
            return Err(Flaw::Checksum);
        }
        let payload = &record[FRAME_LEN..];
        if kind == NOTE {
            return Ok((Self::Note(payload), len));
        }
        let (header, rest) = payload.split_first_chunk().ok_or(Flaw::Malformed)?;
        let (body_hash, body) = rest.split_first_chunk().ok_or(Flaw::Malformed)?;
        let body = (kind == ENTRY).then_some(body);
        Ok((Self::Entry { header, body_hash: Hash(*body_hash), body }, len))
    }
}

fn checksum(entries: u64, covered: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&entries.to_le_bytes());
    hasher.update(covered);
    hasher.finalize().to_le_bytes()
}
