//! Cutting a connection's bytes into frames.
//!
//! The buffer grows with the bytes that arrive, never with a length that a peer
//! claims, and an idle connection's stays small.

use coopmint_protocol::DecodeError;
use coopmint_protocol::frame::{Frame, MAX_PAYLOAD_LEN};

const MIN_ROOM: usize = 2 << 10;
const MAX_ROOM: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Inbox {
    bytes: Vec<u8>,
    /// The bytes before this are dealt with.
    start: usize,
    /// How many bytes the last read brought.
    last_read: usize,
    filled_before_read: usize,
}

impl Inbox {
    /// The next frame, if the whole of it is here.
    pub(super) fn next(&mut self) -> Result<Option<Frame<'_>>, DecodeError> {
        let rest = &self.bytes[self.start..];
        let whole = Frame::measure(rest, MAX_PAYLOAD_LEN)?.and_then(|len| rest.get(..len));
        let Some(frame) = whole else { return Ok(None) };
        self.start += frame.len();
        Frame::decode(frame).map(Some)
    }

    /// Lends the buffer to a read, with room for twice what the last one brought.
    pub(super) fn lend(&mut self) -> Vec<u8> {
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.drain(..std::mem::take(&mut self.start));
        let room = (2 * self.last_read).clamp(MIN_ROOM, MAX_ROOM);
        bytes.reserve_exact(room);
        if bytes.capacity() > 4 * (bytes.len() + room) {
            bytes.shrink_to(bytes.len() + room);
        }
        self.filled_before_read = bytes.len();
        bytes
    }

    /// Takes the buffer back, with more in it.
    pub(super) fn give_back(&mut self, bytes: Vec<u8>) {
        self.last_read = bytes.len() - self.filled_before_read;
        self.bytes = bytes;
    }
}
