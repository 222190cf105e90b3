//! Reading a request's body, so that one which never ends holds no other up.
//!
//! A small body needs nothing but its connection. A large one needs room among the others, and
//! while any is waiting for that, one that has stopped coming loses its own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, sleep_until};

const MAX_LEN: usize = 64 << 20;
const SMALL_LEN: usize = 32 << 10;
/// What all large bodies together may hold.
const ROOM_LEN: usize = 2 * MAX_LEN;
/// While others wait, a large body must bring [`SMALL_LEN`] in this time.
const STALL: Duration = Duration::from_secs(1);

type Refusal = (StatusCode, String);

pub(super) struct Room {
    bytes: Semaphore,
    /// The bodies that want room, whether or not they have it yet.
    wanted_len: AtomicUsize,
}

/// A large body's part of the [`Room`].
pub(super) struct Share<'a> {
    room: &'a Room,
    len: usize,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.room.wanted_len.fetch_sub(self.len, Relaxed);
    }
}

impl Room {
    pub(super) fn new() -> Room {
        Room { bytes: Semaphore::new(ROOM_LEN), wanted_len: AtomicUsize::new(0) }
    }

    /// The whole of `body`, which has `patience` to arrive.
    pub(super) async fn read(
        &self,
        body: Body,
        patience: Duration,
    ) -> Result<(Vec<u8>, Option<Share<'_>>), Refusal> {
        let too_large = || {
            (StatusCode::PAYLOAD_TOO_LARGE, format!("a request may have at most {MAX_LEN} bytes\n"))
        };
        let late = || (StatusCode::REQUEST_TIMEOUT, "the request has stopped coming\n".into());
        let len = body.size_hint().exact().unwrap_or(MAX_LEN as u64);
        let len = usize::try_from(len).ok().filter(|&len| len <= MAX_LEN).ok_or_else(too_large)?;
        let (mut chunks, mut bytes, mut share) = (body.into_data_stream(), Vec::new(), None);
        let (deadline, mut checked_len) = (Instant::now() + patience, 0);
        let mut check = std::pin::pin!(sleep(STALL));
        loop {
            tokio::select! {
                biased;
                chunk = chunks.next() => match chunk {
                    Some(Ok(chunk)) if bytes.len() + chunk.len() > len => return Err(too_large()),
                    Some(Ok(chunk)) => bytes.extend_from_slice(&chunk),
                    Some(Err(error)) => return Err((StatusCode::BAD_REQUEST, format!("{error}\n"))),
                    None => return Ok((bytes, share)),
                },
                () = sleep_until(deadline) => return Err(late()),
                () = &mut check, if share.is_some() => {
                    let brought = bytes.len() - std::mem::replace(&mut checked_len, bytes.len());
                    if brought < SMALL_LEN && self.wanted_len.load(Relaxed) > ROOM_LEN {
                        return Err(late());
                    }
                    check.set(sleep(STALL));
                }
            }
            if bytes.len() > SMALL_LEN && share.is_none() {
                (share, checked_len) = (Some(self.share(len).await), bytes.len());
                check.set(sleep(STALL));
            }
        }
    }

    async fn share(&self, len: usize) -> Share<'_> {
        self.wanted_len.fetch_add(len, Relaxed);
        let mut share = Share { room: self, len, _permit: None };
        share._permit = self.bytes.acquire_many(len as u32).await.ok();
        share
    }
}
