//! The header of a segment.
//!
//! ```text
//! magic | version u32 | pruned u32 | number u64 | entries u64 | notes u64 | peaks | checksum u32
//! ```
//!
//! It holds the state of the log before the segment's first record. So a segment can be checked,
//! extended and proved without any earlier one, and it vouches for how the one before it ends.

use std::path::Path;

use super::{Fields, Position, preamble, put_checksum, put_u64s};
use crate::{Error, Flaw, Frontier, Hash};

const MAGIC: &[u8; 8] = b"CMLOGSEG";
const FIXED_LEN: u64 = 44;
pub(crate) const MAX_PROLOGUE_LEN: u64 = FIXED_LEN + 64 * 32;

/// A segment's header, so called to tell it from the header of an entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prologue {
    pub(crate) number: u64,
    /// Whether pruning has been through the segment.
    pub(crate) pruned: bool,
    /// The number of notes in earlier segments.
    pub(crate) notes: u64,
    /// The tree over the entries of earlier segments.
    pub(crate) tree: Frontier,
}

impl Prologue {
    pub(crate) fn start(&self) -> Position {
        Position { entries: self.tree.size(), notes: self.notes }
    }

    /// The encoded length, which is the offset of the first record.
    pub(crate) fn len(&self) -> u64 {
        FIXED_LEN + 32 * self.tree.peaks().len() as u64
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = preamble(MAGIC);
        out.extend(u32::from(self.pruned).to_le_bytes());
        put_u64s(&mut out, [self.number, self.tree.size(), self.notes]);
        out.extend(self.tree.peaks().iter().flat_map(|peak| peak.0));
        put_checksum(&mut out);
        out
    }

    /// Decodes the start of the file at `path`, which should be segment `number`.
    pub(crate) fn decode(path: &Path, number: u64, bytes: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::new(path, bytes, MAGIC)?;
        let (pruned, stated_number, start) = (fields.u32()?, fields.count()?, fields.position()?);
        let peaks = (0..start.entries.count_ones()).map(|_| fields.array().map(Hash));
        let tree = Frontier::from_peaks(start.entries, peaks.collect::<Result<_, _>>()?);
        fields.checksum()?;
        if pruned > 1 {
            return Err(fields.flaw(Flaw::Malformed));
        }
        if stated_number != number {
            return Err(fields.flaw(Flaw::Misfit));
        }
        Ok(Self { number, pruned: pruned == 1, notes: start.notes, tree })
    }
}
