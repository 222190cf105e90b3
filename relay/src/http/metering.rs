//! Holding every route to its caller's budget.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use hyper::body::{Frame, SizeHint};

use crate::budget::{self, Connection, Hold};

/// A caller that takes this much of an answer is making progress.
const SLICE_LEN: usize = 192 << 10;

/// Has a request wait while its address is in debt, and counts its answer until that is sent.
pub(super) async fn meter(request: Request, next: Next) -> Response {
    budget::pace().await;
    let response = next.run(request).await;
    let Some(connection) = Connection::current() else { return response };
    response.map(|body| Body::new(MeteredBody { body, connection, rest: Bytes::new() }))
}

struct MeteredBody {
    body: Body,
    connection: Arc<Connection>,
    /// What has not been passed on of the body's last piece.
    rest: Bytes,
}

/// A piece, which is counted for as long as any slice of it is in a buffer.
struct Piece {
    bytes: Bytes,
    _hold: Hold,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl HttpBody for MeteredBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.rest.is_empty() {
            let bytes =
                match ready!(Pin::new(&mut self.body).poll_frame(context)?).map(Frame::into_data) {
                    Some(Ok(bytes)) => bytes,
                    other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
                };
            self.rest =
                Bytes::from_owner(Piece { _hold: self.connection.hold(bytes.len()), bytes });
        }
        let slice = match self.rest.len() > SLICE_LEN {
            true => self.rest.split_to(SLICE_LEN),
            false => std::mem::take(&mut self.rest),
        };
        if slice.len() == SLICE_LEN {
            self.connection.progress();
        }
        Poll::Ready(Some(Ok(Frame::data(slice))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact().map(|len| len + self.rest.len() as u64);
        exact.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
