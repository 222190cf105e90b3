//! `/api/events`: acks and blocks as server-sent events, so that a payee knows at once.
//!
//! An event's id is its ledger entry. The stream is read from the log as the
//! client takes it, so it can resume anywhere and holds one piece for a slow client.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, Txid};
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Entry, Event, Height, LogIndex, Receipt, Timestamp};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::json;

use super::request::{Failure, Params, parse};
use crate::Node;
use crate::body::Halt;

const MAX_ADDRESSES: usize = 256;
/// Entries looked at in one go.
const STRIDE: u64 = 512;
/// A piece takes no more events once it is this long, or has read this much of the ledger.
const PIECE_LEN: usize = 64 << 10;
const MAX_READ_LEN: usize = 4 << 20;
/// With nothing to tell for this long, the stream says how far it has got.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// The scripts to watch for, each with its address. With none, every ack is sent.
type Filter = HashMap<Vec<u8>, String>;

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
                    filter.insert(address.script_pubkey().into_bytes(), address.to_string());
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
        let piece = node.bulky(move |node| {
            let (mut text, mut read_len) = (String::new(), 0);
            let scan = node.ledger.entries(range.clone(), |index, entry, _, body| {
                if text.len() >= PIECE_LEN || read_len >= MAX_READ_LEN {
                    return Err(Halt::FullAt(index));
                }
                read_len += body.map_or(0, <[u8]>::len);
                if let Some((name, data)) = event(&node.ledger, &filter, (index, entry), body)? {
                    let _a_string_takes_all =
                        write!(text, "event: {name}\nid: {index}\ndata: {data}\n\n");
                }
                Ok(())
            });
            text.shrink_to_fit();
            Halt::next(scan, range.end).map(|next| (text, next))
        });
        let text;
        (text, next) = piece.await?;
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
) -> Result<Option<(&'static str, String)>, Error> {
    Ok(match entry.event {
        Event::Seal { hash, height } => {
            let transactions = ledger.blocks().at(height).map(|block| block.transactions);
            let data = json!({ "index": index, "height": height, "hash": hash, "transactions": transactions });
            Some(("block", data.to_string()))
        }
        Event::Accepted { txid, height, .. } => {
            let mut ack = Ack { index, txid, height, time_us: entry.time, watched: None };
            if !filter.is_empty() {
                let outputs =
                    coopmint_engine::outputs(body.ok_or(Error::Pruned(index))?).enumerate();
                let paid = outputs.filter_map(|(vout, (value_sat, script))| {
                    Some(Paid { vout, address: filter.get(script)?, value_sat })
                });
                let outputs: Vec<_> = paid.collect();
                if outputs.is_empty() {
                    return Ok(None);
                }
                ack.watched = Some(Watched { outputs, receipt: ledger.receipt(index)? });
            }
            Some(("ack", serde_json::to_string(&ack).expect("it has only string keys")))
        }
        _ => None,
    })
}

#[derive(Serialize)]
struct Ack<'a> {
    index: LogIndex,
    txid: Txid,
    height: Height,
    time_us: Timestamp,
    #[serde(flatten)]
    watched: Option<Watched<'a>>,
}

#[derive(Serialize)]
struct Watched<'a> {
    outputs: Vec<Paid<'a>>,
    receipt: Receipt,
}

#[derive(Serialize)]
struct Paid<'a> {
    vout: usize,
    address: &'a str,
    value_sat: Amount,
}
