//! Bitcoin Core's JSON-RPC: its authentication, envelopes, batches and HTTP statuses.
//!
//! [`methods`] lists the calls. `docs/bitcoin.md` gives every difference from Core.

mod accept;
mod amount;
mod asm;
mod auxpow;
mod blocks;
mod body;
mod coins;
mod control;
mod error;
mod family;
mod info;
mod mempool;
mod methods;
mod object;
mod outcome;
mod params;
mod proof;
mod request;
pub(crate) mod script;
mod send;
mod transaction;
mod tx_entry;
mod utxo_stats;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request as HttpRequest, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use base64::prelude::{BASE64_STANDARD, Engine};
use coopmint_relay::body::Parts;
use coopmint_relay::{Node, budget};
use serde_json::value::RawValue;
use tokio::sync::Semaphore;

use error::{Code, RpcError};
use methods::{Cost, Handler};
use outcome::Outcome;
use request::{Envelope, Request};

const MAX_BATCH_LEN: usize = 50_000;
const MAX_VALUES: usize = 20 * MAX_BATCH_LEN;
/// Calls worked on at once. Others wait.
const MAX_IN_PROGRESS: usize = 16;
/// Only one batch at a time gathers more answers than this.
const LARGE_ANSWER_LEN: usize = 1 << 20;
/// Once a batch's answers hold this much memory, its further calls are refused.
const MAX_BATCH_ANSWER_LEN: usize = 128 << 20;
/// Longer answers are streamed. Any block that Core itself could hold is shorter.
const WHOLE_ANSWER_LEN: usize = 32 << 20;

struct Server {
    node: Arc<Node>,
    /// Hashes compare in constant time.
    credentials: blake3::Hash,
    in_progress: Arc<Semaphore>,
    large_batches: Semaphore,
    bodies: body::Bodies,
}

/// JSON-RPC at `POST /`, for callers that give `credentials`, which are `USER:PASSWORD`.
pub fn rpc_routes(node: &Arc<Node>, credentials: &str) -> Router {
    let server = Server {
        node: node.clone(),
        credentials: blake3::hash(credentials.as_bytes()),
        in_progress: Arc::new(Semaphore::new(MAX_IN_PROGRESS)),
        large_batches: Semaphore::new(1),
        bodies: body::Bodies::new(),
    };
    Router::new().route("/", post(handle)).with_state(Arc::new(server))
}

impl Server {
    /// Runs one call when its caller's budget and a thread allow.
    async fn call(
        &self,
        cost: Cost,
        call: impl FnOnce(&Node) -> Outcome + Send + 'static,
    ) -> Outcome {
        budget::pace().await;
        if cost == Cost::Scan {
            return self.node.scan(call).await;
        }
        let thread = self.in_progress.clone().acquire_owned().await;
        let call = |node: &Node| (call(node), drop(thread)).0;
        match cost {
            Cost::Command => self.node.unmetered(call).await,
            _ => self.node.charged(call).await,
        }
    }

    fn admits(&self, headers: &HeaderMap) -> bool {
        let given = || {
            let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
            BASE64_STANDARD.decode(value.strip_prefix("Basic ")?.trim()).ok()
        };
        given().is_some_and(|given| blake3::hash(&given) == self.credentials)
    }
}

async fn handle(State(server): State<Arc<Server>>, request: HttpRequest) -> Response {
    if !server.admits(request.headers()) {
        let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="jsonrpc""#)];
        return (StatusCode::UNAUTHORIZED, challenge).into_response();
    }
    let node = &server.node;
    let (status, mut answer) =
        match server.bodies.read(request.into_body(), node.limits().idle).await {
            Ok((body, _room)) => answer(&server, &body).await,
            Err(refusal) => return refusal.into_response(),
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

async fn answer(server: &Server, body: &[u8]) -> (StatusCode, Parts) {
    let refuse =
        |code, message: &str| Envelope::default().single(Err(RpcError::new(code, message)));
    // A value takes two bytes to write, and forty times that once it is parsed.
    if body.len() > MAX_VALUES
        && body.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_VALUES
    {
        return refuse(
            Code::INVALID_REQUEST,
            &format!("A request may have at most {MAX_VALUES} values"),
        );
    }
    match body.trim_ascii_start().first() {
        Some(b'[') => match serde_json::from_slice::<Vec<&RawValue>>(body) {
            Ok(calls) if calls.len() <= MAX_BATCH_LEN => batch(server, &calls).await,
            Ok(_) => {
                let message = format!("A batch may have at most {MAX_BATCH_LEN} calls");
                refuse(Code::INVALID_REQUEST, &message)
            }
            Err(_) => refuse(Code::PARSE, "Parse error"),
        },
        first => match serde_json::from_slice(body) {
            Ok(call) if first == Some(&b'{') => {
                let (envelope, request) = Request::parse(call);
                let outcome = execute(server, vec![request]).await.remove(0);
                envelope.single(outcome)
            }
            Ok(_) => refuse(Code::PARSE, "Top-level object parse error"),
            Err(_) => refuse(Code::PARSE, "Parse error"),
        },
    }
}

async fn batch(server: &Server, calls: &[&RawValue]) -> (StatusCode, Parts) {
    let (envelopes, requests): (Vec<_>, _) = calls.iter().copied().map(Request::parse).unzip();
    let (mut answer, mut answered) = (Parts::of("["), 0);
    for (envelope, outcome) in envelopes.iter().zip(execute(server, requests).await) {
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
async fn execute(server: &Server, requests: Vec<Result<Request<'_>, RpcError>>) -> Vec<Outcome> {
    let (node, mut outcomes) = (&server.node, Vec::with_capacity(requests.len()));
    let (mut payments, mut held_len, mut large) = (Vec::new(), 0, None);
    for request in requests {
        match request.and_then(methods::resolve) {
            Ok((Handler::Send, params)) => payments.push(send::Payment::new(&params)),
            Ok(_) if held_len > MAX_BATCH_ANSWER_LEN => {
                let words = "The answers to this batch are too long: send this call in another";
                payments.push(Err(RpcError::new(Code::OUT_OF_MEMORY, words)));
            }
            Ok((Handler::Call(cost, call), params)) => {
                outcomes.extend(send::send(node, std::mem::take(&mut payments)).await);
                if held_len > LARGE_ANSWER_LEN && large.is_none() {
                    large = server.large_batches.acquire().await.ok();
                    drop(budget::make_room(held_len).await);
                }
                let outcome = server.call(cost(&params), move |node| call(node, &params)).await;
                held_len += outcome.as_ref().map_or(0, Parts::memory_len);
                outcomes.push(outcome);
            }
            // It keeps its place among the payments without parting them.
            Err(error) => payments.push(Err(error)),
        }
    }
    outcomes.extend(send::send(node, payments).await);
    outcomes
}
