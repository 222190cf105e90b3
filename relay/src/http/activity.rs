//! The routes by which peers and `coopmint trace` read this node's activity log.

use std::ops::ControlFlow;

use axum::Json;
use axum::extract::{Path, State};
use coopmint_engine::Error;
use coopmint_protocol::LogIndex;
use serde_json::{Value, json};

use super::request::{Answer, MAX_PAGE_BODY_LEN, Page, Params, Shared, parse};
use crate::Node;
use crate::activity::{Action, ProvenRecord, Record};

pub(super) async fn peers(State(node): Shared) -> Json<Value> {
    Json(json!(node.peers.list()))
}

pub(super) async fn page(State(node): Shared, page: Params<Page>) -> Answer {
    let wanted = page?.range()?;
    node.bulky(move |node| {
        let checkpoint = node.activity.commit().map_err(Error::from)?;
        let (mut records, mut body_len) = (Vec::new(), 0);
        let listed = |index: LogIndex, header: &_, body: Option<&[u8]>| {
            if body_len >= MAX_PAGE_BODY_LEN {
                return ControlFlow::Break(());
            }
            body_len += body.map_or(0, <[u8]>::len);
            let record = body.and_then(|body| Record::decode(header, body).ok());
            let mut fields =
                record.map_or_else(|| json!({ "kind": "pruned" }), |record| json!(record));
            fields["index"] = json!(index);
            fields["header"] = json!(const_hex::encode(header));
            fields["body"] = json!(body.map(const_hex::encode));
            records.push(fields);
            ControlFlow::Continue(())
        };
        let range = wanted.start..wanted.end.min(checkpoint.size);
        node.activity.read(range, listed).map_err(Error::from)?;
        let next = wanted.start.0 + records.len() as u64;
        Ok(Json(json!({ "records": records, "next": next, "checkpoint": checkpoint })))
    })
    .await
}

pub(super) async fn payment(State(node): Shared, Path(txid): Path<String>) -> Answer<Vec<Value>> {
    let txid = parse(&txid, "a txid: 64 hex digits")?;
    node.bulky(move |node| {
        let entry = node.ledger.find(txid)?;
        let records = node.activity.find(txid, entry).map_err(Error::from)?;
        Ok(Json(records.iter().map(|proven| explained(node, proven)).collect()))
    })
    .await
}

/// A record and its proof, with what it says for readers that cannot decode it.
fn explained(node: &Node, proven: &ProvenRecord) -> Value {
    let mut fields = json!(proven);
    if let Ok(Record { time, action, .. }) = Record::decode(&proven.stamp.header, &proven.body) {
        let (kind, peer) = match action {
            Action::Forwarded { peer, .. } => ("forwarded", Some(peer)),
            Action::Received { peer, .. } => ("received", Some(peer)),
            _ => ("issued", None),
        };
        fields["hop"] = json!({
            "kind": kind,
            "time_us": time,
            "batch": action.txids().len(),
            "peer": peer,
            "peer_address": peer.map(|peer| node.name(peer)),
        });
    }
    fields
}
