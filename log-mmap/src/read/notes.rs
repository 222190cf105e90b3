//! Finding notes.
//!
//! Notes are numbered in the order written, and their sizes never fall. A search by size therefore
//! bisects the notes of one segment and yields a number, however far away that note is stored.

use crate::format::record::Payload;
use crate::store::shared::Key;
use crate::{Error, Flaw, LogIndex, Reader};

/// What was given to [`Writer::annotate`](crate::Writer::annotate).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The size of the log when the note was written.
    pub size: LogIndex,
    /// The note itself.
    pub bytes: Vec<u8>,
}

impl Reader {
    /// The first note written after the entry at `index`, if there is one yet.
    pub fn note_covering(&self, index: LogIndex) -> Result<Option<Note>, Error> {
        let visible = self.shared.visible();
        if index.0 >= visible.entries {
            return Ok(None);
        }
        let nth = self.notes_before(index.0)?;
        (nth < visible.notes).then(|| self.note(nth)).transpose()
    }

    /// The latest note, if there is any.
    pub fn last_note(&self) -> Result<Option<Note>, Error> {
        let notes = self.shared.visible().notes;
        (notes > self.shared.start.notes).then(|| self.note(notes - 1)).transpose()
    }

    /// How many notes were written before the entry at `index`.
    pub(crate) fn notes_before(&self, index: u64) -> Result<u64, Error> {
        let segment = self.shared.find(Key::Entry(index))?;
        let (base, end) = (segment.start().notes, segment.end().notes);
        self.shared.look_up(&segment, |notes| {
            let (mut low, mut high) = (base, end);
            while low < high {
                let middle = low.midpoint(high);
                if notes.note((middle - base) as usize)?.size <= index {
                    low = middle + 1;
                } else {
                    high = middle;
                }
            }
            Some(low)
        })
    }

    pub(crate) fn note(&self, nth: u64) -> Result<Note, Error> {
        let segment = self.shared.find(Key::Note(nth))?;
        let place = self
            .shared
            .look_up(&segment, |notes| notes.note((nth - segment.start().notes) as usize))?;
        let flaw = match Payload::decode(place.size, segment.bytes(place.offset..u64::MAX)) {
            Ok((Payload::Note(bytes), _)) => {
                return Ok(Note { size: LogIndex(place.size), bytes: bytes.to_vec() });
            }
            Ok((Payload::Entry { .. }, _)) => Flaw::Malformed,
            Err(flaw) => flaw,
        };
        Err(Error::damaged(&segment.path, place.size, place.offset, flaw))
    }
}
