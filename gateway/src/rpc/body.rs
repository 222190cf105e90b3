//! Reading a request's body, so that one which never ends holds no other up.
//!
//! A small body needs nothing but its connection. As it outgrows that it needs room among the
//! middling ones, and then among the large. While any is waiting for room, one that has stopped
//! coming loses its own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use coopmint_relay::budget::CountGuard;
use futures_util::StreamExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, sleep_until};

const MAX_LEN: usize = 64 << 20;
const SMALL_LEN: usize = 32 << 10;
const MIDDLING_LEN: usize = 1 << 20;
/// While others wait, a body that has room must bring [`SMALL_LEN`] in this time.
const STALL: Duration = Duration::from_secs(1);

type Refusal = (StatusCode, String);

/// The room for bodies of one class.
struct Room {
    /// A body needs it once it is longer than the first, and needs no more of it than the second.
    lens: [usize; 2],
    bytes: Semaphore,
    waiting: AtomicUsize,
}

pub(super) struct Bodies([Room; 2]);

impl Bodies {
    pub(super) fn new() -> Bodies {
        let room =
            |lens, len| Room { lens, bytes: Semaphore::new(len), waiting: AtomicUsize::new(0) };
        Bodies([
            room([SMALL_LEN, MIDDLING_LEN], 24 << 20),
            room([MIDDLING_LEN, MAX_LEN], 2 * MAX_LEN),
        ])
    }

    /// The whole of `body`, which has `patience` to arrive, and its room.
    pub(super) async fn read(
        &self,
        body: Body,
        patience: Duration,
    ) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>), Refusal> {
        let too_large = || {
            (StatusCode::PAYLOAD_TOO_LARGE, format!("a request may have at most {MAX_LEN} bytes\n"))
        };
        let late = || (StatusCode::REQUEST_TIMEOUT, "the request has stopped coming\n".into());
        let len = body.size_hint().exact().unwrap_or(MAX_LEN as u64);
        let len = usize::try_from(len).ok().filter(|&len| len <= MAX_LEN).ok_or_else(too_large)?;
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        let (mut rooms, mut room, mut share) = (self.0.iter().peekable(), None::<&Room>, None);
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
                () = &mut check, if room.is_some() => {
                    let brought = bytes.len() - std::mem::replace(&mut checked_len, bytes.len());
                    if brought < SMALL_LEN && room.is_some_and(|it| it.waiting.load(Relaxed) > 0) {
                        return Err(late());
                    }
                    check.set(sleep(STALL));
                }
            }
            if let Some(next) = rooms.next_if(|next| bytes.len() > next.lens[0]) {
                let _waiting = CountGuard::among(&next.waiting);
                share = next.bytes.acquire_many(len.min(next.lens[1]) as u32).await.ok();
                (room, checked_len) = (Some(next), bytes.len());
                check.set(sleep(STALL));
            }
        }
    }
}
