//! `/api/events`: acks and blocks as server-sent events, so that a payee knows at once.
//!
//! An event's id is its ledger entry. The stream is read from the log as the
//! client takes it, so it can resume anywhere and holds nothing for a slow client.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use bitcoin::Address;
use bitcoin::address::NetworkUnchecked;
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Entry, Event, LogIndex};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::api::{Failure, Params, parse};
use crate::Node;

const MAX_ADDRESSES: usize = 256;
/// Entries looked at in one go.
const STRIDE: u64 = 512;
/// With nothing to tell for this long, the stream says how far it has got.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// The scripts to watch for, each with its address. With none, every ack is sent.
type Filter = HashMap<Vec<u8>, Address>;

pub(super) async fn events(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    query: Params<Vec<(String, String)>>,
) -> Result<Response, Failure> {
    let Query(query) = query?;
    let (mut next, mut filter) = (node.ledger.size(), Filter::new());
    for (name, value) in &query {
        match name.as_str() {
            "from" => next = LogIndex(parse(value, "an entry's index after from=")?),
            "address" => {
                for address in value.split(',') {
                    let address = watched(&node.ledger, address)?;
                    filter.insert(address.script_pubkey().into_bytes(), address);
                }
            }
            _ => return Err(Failure::bad_request("the parameters are address and from")),
        }
    }
    if filter.len() > MAX_ADDRESSES {
        return Err(Failure::bad_request(format!("at most {MAX_ADDRESSES} addresses")));
    }
    if let Some(last) = headers.get("last-event-id") {
        let last: u64 =
            parse(last.to_str().unwrap_or_default(), "an entry's index as the last id")?;
        next = LogIndex(last.saturating_add(1));
    }
    if next < node.ledger.size() && node.ledger.entry(next)?.1.is_none() && !filter.is_empty() {
        return Err(Error::Pruned(next).into());
    }

    let rest = stream::try_unfold((node, Arc::new(filter), next), async |(node, filter, next)| {
        let told = tell(&node, &filter, next).await?;
        Ok::<_, Error>(told.map(|(text, next)| (text, (node, filter, next))))
    });
    let body = Body::from_stream(stream::iter([Ok(position(next))]).chain(rest));
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, body).into_response())
}

fn watched(ledger: &Ledger, address: &str) -> Result<Address, Failure> {
    let address: Address<NetworkUnchecked> = parse(address.trim(), "a Bitcoin address")?;
    let checked = address.require_network(ledger.chain().rules().addresses);
    checked.map_err(|_| Failure::bad_request("an address is of another network"))
}

/// An event with an id and no data, which moves only the point that the client would resume at.
fn position(next: LogIndex) -> String {
    next.0.checked_sub(1).map_or_else(|| ":\n\n".into(), |last| format!("id: {last}\n\n"))
}

/// Waits for the next events. Returns their text and where to go on from, or `None` at a stop.
async fn tell(
    node: &Arc<Node>,
    filter: &Arc<Filter>,
    mut next: LogIndex,
) -> Result<Option<(String, LogIndex)>, Error> {
    let mut heartbeat = std::pin::pin!(tokio::time::sleep(HEARTBEAT));
    loop {
        tokio::select! {
            biased;
            () = node.stopping() => return Ok(None),
            () = &mut heartbeat => return Ok(Some((position(next), next))),
            grown = node.ledger.reach(LogIndex(next.0.saturating_add(1))) => grown?,
        }
        let (filter, range) =
            (filter.clone(), next..node.ledger.size().min(LogIndex(next.0 + STRIDE)));
        next = range.end;
        let text = node.blocking(move |node| {
            let mut text = String::new();
            node.ledger.entries(range, |index, entry, _, body| {
                if let Some((name, data)) = event(&node.ledger, &filter, (index, entry), body)? {
                    let _a_string_takes_all =
                        write!(text, "event: {name}\nid: {index}\ndata: {data}\n\n");
                }
                Ok::<_, Error>(())
            })?;
            Ok::<_, Error>(text)
        });
        let text = text.await?;
        if !text.is_empty() {
            return Ok(Some((text, next)));
        }
    }
}

fn event(
    ledger: &Ledger,
    filter: &Filter,
    (index, entry): (LogIndex, Entry),
    body: Option<&[u8]>,
) -> Result<Option<(&'static str, Value)>, Error> {
    Ok(match entry.event {
        Event::Seal { hash, height } => {
            let transactions = ledger.block_at(height).map(|block| block.transactions);
            let data = json!({ "index": index, "height": height, "hash": hash, "transactions": transactions });
            Some(("block", data))
        }
        Event::Accepted { txid, height, .. } => {
            let mut data =
                json!({ "index": index, "txid": txid, "height": height, "time_us": entry.time });
            if !filter.is_empty() {
                let outputs =
                    coopmint_engine::outputs(body.ok_or(Error::Pruned(index))?).enumerate();
                let paid = outputs.filter_map(|(vout, (value, script))| {
                    Some(
                        json!({ "vout": vout, "address": filter.get(script)?, "value_sat": value }),
                    )
                });
                let paid: Vec<_> = paid.collect();
                if paid.is_empty() {
                    return Ok(None);
                }
                (data["outputs"], data["receipt"]) = (paid.into(), json!(ledger.receipt(index)?));
            }
            Some(("ack", data))
        }
        _ => None,
    })
}
