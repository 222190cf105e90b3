//! Bitcoin Core's JSON-RPC: its authentication, envelopes, batches and HTTP statuses.
//!
//! [`methods`] lists the calls. `docs/bitcoin.md` gives every difference from Core.

mod accept;
mod amount;
mod asm;
mod auxpow;
mod blocks;
mod coins;
mod control;
mod error;
mod family;
mod info;
mod mempool;
mod methods;
mod object;
mod params;
mod proof;
mod record;
mod request;
pub(crate) mod script;
mod send;
mod transaction;
mod utxo_stats;

use std::sync::Arc;

use axum::extract::{Request as HttpRequest, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;
use tokio::sync::Semaphore;

use crate::Node;
use crate::http::body::Parts;
use error::{Code, RpcError};
use methods::Handler;
use request::{Envelope, Request};

const MAX_BODY_LEN: usize = 64 << 20;
const MAX_BATCH_LEN: usize = 50_000;
/// Requests worked on at once. Others wait, unread.
const MAX_IN_PROGRESS: usize = 16;
/// Longer answers are streamed. Any block that Core itself could hold is shorter.
const WHOLE_ANSWER_LEN: usize = 32 << 20;

/// A method's result as JSON text, or its error.
type Outcome = Result<Parts, RpcError>;

fn json(value: impl serde::Serialize) -> Outcome {
    Ok(Parts::of(serde_json::to_vec(&value).expect("results have only string keys")))
}

pub(crate) struct Server {
    node: Arc<Node>,
    /// Hashes compare in constant time.
    credentials: blake3::Hash,
    in_progress: Semaphore,
}

impl Server {
    pub(crate) fn new(node: Arc<Node>, credentials: &str) -> Arc<Server> {
        let credentials = blake3::hash(credentials.as_bytes());
        Arc::new(Server { node, credentials, in_progress: Semaphore::new(MAX_IN_PROGRESS) })
    }

    fn admits(&self, headers: &HeaderMap) -> bool {
        let given = || {
            let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
            BASE64_STANDARD.decode(value.strip_prefix("Basic ")?.trim()).ok()
        };
        given().is_some_and(|given| blake3::hash(&given) == self.credentials)
    }
}

pub(crate) async fn handle(State(server): State<Arc<Server>>, request: HttpRequest) -> Response {
    if !server.admits(request.headers()) {
        let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="jsonrpc""#)];
        return (StatusCode::UNAUTHORIZED, challenge).into_response();
    }
    let too_large = || {
        let cause = format!("a request may have at most {MAX_BODY_LEN} bytes\n");
        (StatusCode::PAYLOAD_TOO_LARGE, cause).into_response()
    };
    let body = request.into_body();
    if hyper::body::Body::size_hint(&body).lower() > MAX_BODY_LEN as u64 {
        return too_large();
    }
    let _turn = server.in_progress.acquire().await;
    let node = &server.node;
    let read = tokio::time::timeout(node.limits.idle, axum::body::to_bytes(body, MAX_BODY_LEN));
    let (status, mut answer) = match read.await {
        Ok(Ok(body)) => answer(node, &body).await,
        Ok(Err(_)) => return too_large(),
        Err(_) => return StatusCode::REQUEST_TIMEOUT.into_response(),
    };
    if status == StatusCode::NO_CONTENT {
        return status.into_response();
    }
    answer.push("\n");
    match answer.into_body(node, WHOLE_ANSWER_LEN).await {
        Ok(body) => (status, [(header::CONTENT_TYPE, "application/json")], body).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn answer(node: &Arc<Node>, body: &[u8]) -> (StatusCode, Parts) {
    let refuse =
        |code, message: &str| Envelope::default().single(Err(RpcError::new(code, message)));
    match body.trim_ascii_start().first() {
        Some(b'[') => match serde_json::from_slice::<Vec<&RawValue>>(body) {
            Ok(calls) if calls.len() <= MAX_BATCH_LEN => batch(node, &calls).await,
            Ok(_) => {
                let message = format!("A batch may have at most {MAX_BATCH_LEN} calls");
                refuse(Code::INVALID_REQUEST, &message)
            }
            Err(_) => refuse(Code::PARSE, "Parse error"),
        },
        first => match serde_json::from_slice(body) {
            Ok(call) if first == Some(&b'{') => {
                let (envelope, request) = Request::parse(call);
                let outcome = execute(node, vec![request]).await.remove(0);
                envelope.single(outcome)
            }
            Ok(_) => refuse(Code::PARSE, "Top-level object parse error"),
            Err(_) => refuse(Code::PARSE, "Parse error"),
        },
    }
}

async fn batch(node: &Arc<Node>, calls: &[&RawValue]) -> (StatusCode, Parts) {
    let (envelopes, requests): (Vec<_>, _) = calls.iter().copied().map(Request::parse).unzip();
    let (mut answer, mut answered) = (Parts::of("["), 0);
    for (envelope, outcome) in envelopes.iter().zip(execute(node, requests).await) {
        if !envelope.is_notification() {
            answer.push(if answered > 0 { "," } else { "" });
            envelope.wrap(outcome, &mut answer);
            answered += 1;
        }
    }
    answer.push("]");
    let silent = answered == 0 && !calls.is_empty();
    (if silent { StatusCode::NO_CONTENT } else { StatusCode::OK }, answer)
}

/// Runs calls in order. Payments that stand together go through the pipeline together.
async fn execute(node: &Arc<Node>, requests: Vec<Result<Request<'_>, RpcError>>) -> Vec<Outcome> {
    let mut outcomes = Vec::with_capacity(requests.len());
    let mut payments = Vec::new();
    for request in requests {
        match request.and_then(methods::resolve) {
            Ok((Handler::Send, params)) => payments.push(send::Payment::new(&params)),
            Ok((Handler::Call(call), params)) => {
                outcomes.extend(send::send(node, std::mem::take(&mut payments)).await);
                outcomes.push(node.blocking(move |node| call(node, &params)).await);
            }
            // It keeps its place among the payments without parting them.
            Err(error) => payments.push(Err(error)),
        }
    }
    outcomes.extend(send::send(node, payments).await);
    outcomes
}
