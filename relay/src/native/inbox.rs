//! Cutting a connection's bytes into frames.
//!
//! The buffer grows with the bytes that arrive, never with a length that a peer claims. A
//! connection that waits has a small one. Anything larger is counted against its address.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopmint_protocol::DecodeError;
use coopmint_protocol::frame::{Frame, MAX_PAYLOAD_LEN};

use super::transport::Socket;
use crate::budget::{self, Connection, Hold, Resource, SMALL_LEN};

/// The room of a read that may have to wait.
const MIN_ROOM: usize = 2 << 10;
const MAX_ROOM: usize = 128 << 10;
const READ_WORK: Duration = Duration::from_micros(15);

pub(super) struct Inbox {
    bytes: Vec<u8>,
    /// The bytes before this are dealt with.
    start: usize,
    connection: Arc<Connection>,
    hold: Hold,
    /// Room has been made for the whole of the first frame.
    has_room: bool,
}

impl Inbox {
    pub(super) fn new(connection: Arc<Connection>) -> Inbox {
        Inbox { bytes: Vec::new(), start: 0, hold: connection.hold(0), connection, has_room: false }
    }

    /// The next frame, if the whole of it is here.
    pub(super) fn next(&mut self) -> Result<Option<Frame<'_>>, DecodeError> {
        let rest = &self.bytes[self.start..];
        let whole = Frame::measure(rest, MAX_PAYLOAD_LEN)?.and_then(|len| rest.get(..len));
        let Some(frame) = whole else { return Ok(None) };
        (self.start, self.has_room) = (self.start + frame.len(), false);
        Frame::decode(frame).map(Some)
    }

    /// Waits for more bytes. It is called only when no whole frame is left.
    pub(super) async fn fill(&mut self, socket: &Socket) -> io::Result<()> {
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.drain(..std::mem::take(&mut self.start));
        let frame_len = Frame::measure(&bytes, MAX_PAYLOAD_LEN).ok().flatten().unwrap_or(0);
        if !self.has_room {
            bytes.shrink_to(bytes.len() + MIN_ROOM);
            self.hold_for(bytes.len());
            if bytes.len() >= MIN_ROOM && 2 * frame_len > SMALL_LEN {
                self.hold.grow(2 * frame_len).await;
                self.has_room = true;
            }
        }
        if !bytes.is_empty() {
            // The payments of a whole frame are charged for, but not the reads of one that drips.
            self.connection.account.pace(Resource::Requests).await;
            self.connection.account.charge(Resource::Requests, READ_WORK);
        }
        let (rest, is_long) = (frame_len.saturating_sub(bytes.len()), self.has_room);
        bytes.reserve_exact(if is_long { rest.min(bytes.len()).max(MIN_ROOM) } else { MIN_ROOM });
        let old_len = bytes.len();
        bytes = socket.read(bytes).await?;
        if bytes.len() == bytes.capacity() && self.connection.has_spare_room() {
            socket.read_arrived(&mut bytes, MAX_ROOM);
            self.hold_for(if is_long { frame_len.max(bytes.len()) } else { bytes.len() });
        }
        if is_long {
            budget::received(bytes.len() - old_len);
        }
        self.bytes = bytes;
        Ok(())
    }

    /// The bytes are here, and once more in the batch that is made of them.
    fn hold_for(&mut self, len: usize) {
        self.hold.resize(if len > MIN_ROOM { 2 * len } else { 0 });
    }
}
