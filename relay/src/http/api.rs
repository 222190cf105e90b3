//! The read-only API. It needs no credentials, so every answer is bounded or streamed.

use std::ops::Range;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use bitcoin::Txid;
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Checkpoint, Entry, Event, Hash, Height, LogIndex, Receipt};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::request::{Answer, Failure, MAX_PAGE_BODY_LEN, Page, Params, Shared, parse};
use super::{activity, events, status};
use crate::body::{Halt, Parts};
use crate::{Backbone, Node};

pub(super) fn routes(node: Arc<Node>) -> Router {
    let backbone = node.backbone.get().cloned().map(Backbone::routes).unwrap_or_default();
    Router::new()
        .route("/openapi.json", get(openapi))
        .route("/status", get(status::status))
        .route("/meters", get(status::meters))
        .route("/chain", get(chain))
        .route("/checkpoint", get(checkpoint))
        .route("/log", get(log))
        .route("/log/{index}", get(receipt_at))
        .route("/proof/inclusion", get(inclusion))
        .route("/proof/consistency", get(consistency))
        .route("/proof/block/{txid}", get(block_proof))
        .route("/receipt/{txid}", get(receipt))
        .route("/block/{height}", get(block))
        .route("/events", get(events::events))
        .route("/peers", get(activity::peers))
        .route("/activity", get(activity::page))
        .route("/activity/{txid}", get(activity::payment))
        .merge(super::auxpow::routes())
        .fallback(async || Failure::not_found("there is no such route"))
        .with_state(node)
        .merge(backbone)
}

async fn openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"))
}

async fn chain(State(node): Shared) -> String {
    node.ledger.chain().to_toml()
}

async fn checkpoint(State(node): Shared) -> Answer<Checkpoint> {
    Ok(Json(node.ledger.checkpoint()?.ok_or(Error::NoEntry(LogIndex(0)))?))
}

#[derive(Serialize)]
struct Listed {
    index: LogIndex,
    #[serde(flatten)]
    entry: Entry,
    body_hash: Hash,
    /// Hex, or null once pruned.
    body: Option<String>,
}

#[derive(Serialize)]
struct Listing {
    entries: Vec<Listed>,
    next: u64,
    size: LogIndex,
}

async fn log(State(node): Shared, page: Params<Page>) -> Result<Response, Failure> {
    let Range { start: from, end } = page?.range()?;
    node.bulky(move |node| {
        let size = node.ledger.size();
        let (mut entries, mut body_len) = (Vec::new(), 0);
        let scan = node.ledger.entries(from..end.min(size), |index, entry, body_hash, body| {
            if body_len >= MAX_PAGE_BODY_LEN {
                return Err(Halt::FullAt(index));
            }
            body_len += body.map_or(0, <[u8]>::len);
            entries.push(Listed { index, entry, body_hash, body: body.map(const_hex::encode) });
            Ok(())
        });
        Halt::next(scan, end)?;
        let next = from.0 + entries.len() as u64;
        Ok(Json(Listing { entries, next, size }).into_response())
    })
    .await
}

async fn receipt_at(State(node): Shared, Path(index): Path<String>) -> Answer<Receipt> {
    let index = LogIndex(parse(&index, "an entry's index")?);
    node.blocking(move |node| Ok(Json(node.ledger.receipt(index)?))).await
}

pub(super) fn find(ledger: &Ledger, txid: &str) -> Result<LogIndex, Failure> {
    let txid: Txid = parse(txid, "a txid: 64 hex digits")?;
    let unknown = || Failure::not_found(format!("no transaction {txid} has been accepted"));
    ledger.find(txid)?.ok_or_else(unknown)
}

async fn receipt(State(node): Shared, Path(txid): Path<String>) -> Answer<Receipt> {
    node.blocking(move |node| Ok(Json(node.ledger.receipt(find(&node.ledger, &txid)?)?))).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Inclusion {
    index: LogIndex,
    size: Option<LogIndex>,
}

async fn inclusion(State(node): Shared, query: Params<Inclusion>) -> Answer {
    let (Inclusion { index, size }, signed) = (query?.0, node.ledger.size());
    let size = size.unwrap_or(signed);
    if index >= size || size > signed {
        return Err(Failure::bad_request(format!("expected index < size <= {signed}")));
    }
    node.blocking(move |node| {
        let log = node.ledger.log();
        let proof = log.inclusion(index, size).map_err(Error::from)?;
        let root = log.head_at(size).map_err(Error::from)?.root;
        Ok(Json(json!({ "index": index, "size": size, "root": root, "proof": proof })))
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Consistency {
    from: LogIndex,
    to: Option<LogIndex>,
}

async fn consistency(State(node): Shared, query: Params<Consistency>) -> Answer {
    let (Consistency { from, to }, signed) = (query?.0, node.ledger.size());
    let to = to.unwrap_or(signed);
    if from > to || to > signed {
        return Err(Failure::bad_request(format!("expected from <= to <= {signed}")));
    }
    node.blocking(move |node| {
        let log = node.ledger.log();
        let root = |size| log.head_at(size).map(|head| head.root).map_err(Error::from);
        let proof = log.consistency(from, to).map_err(Error::from)?;
        Ok(Json(json!({
            "from": from, "from_root": root(from)?, "to": to, "to_root": root(to)?, "proof": proof,
        })))
    })
    .await
}

async fn block_proof(State(node): Shared, Path(txid): Path<String>) -> Answer {
    node.blocking(move |node| {
        let index = find(&node.ledger, &txid)?;
        let (Event::Accepted { height, .. } | Event::Seal { height, .. }) =
            node.ledger.entry(index)?.0.event
        else {
            return Err(Error::NoEntry(index).into());
        };
        let unsealed = || Failure::not_found(format!("block {height} is not sealed yet"));
        let block = node.ledger.blocks().at(height).ok_or_else(unsealed)?;
        let branch = node.ledger.blocks().merkle_branch(&block, index)?;
        Ok(Json(json!({
            "height": height,
            "block": block.hash,
            "seal": block.seal,
            "header": bitcoin::consensus::encode::serialize_hex(&block.header),
            "position": branch.position,
            "siblings": branch.siblings,
        })))
    })
    .await
}

async fn block(State(node): Shared, Path(height): Path<String>) -> Result<Response, Failure> {
    let height = Height(parse(&height, "a block's height")?);
    let unknown = || Failure::not_found(format!("there is no block {height} yet"));
    let block = node.ledger.blocks().at(height).ok_or_else(unknown)?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, block.len.to_string()),
    ];
    let parts =
        node.blocking(move |node| Parts::block(&node.ledger, &block, Vec::extend_from_slice));
    Ok((headers, parts.await?.into_body(&node, 0).await?).into_response())
}
