//! The one format version that is read, and the most that a record may hold.

pub(crate) const VERSION: u32 = 1;
/// The longest body of an entry, in bytes.
pub const MAX_BODY_LEN: usize = 4 << 20;
/// The longest note, in bytes.
pub const MAX_NOTE_LEN: usize = 64 << 10;
