//! Where the node stands: for people, for its supervisor and for a load balancer.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use coopmint_protocol::Timestamp;
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};

use super::request::Shared;
use crate::{Node, Relay, clock};

/// A node that trails an upstream by more entries than this is still catching up.
const MAX_READY_LAG: u64 = 100_000;

pub(super) async fn status(State(node): Shared) -> Json<Value> {
    Json(describe(&node))
}

pub(super) fn describe(node: &Node) -> Value {
    let (ledger, counters) = (&node.ledger, node.mint().map(|mint| mint.counters()));
    let (status, rules) = (ledger.status(), ledger.chain().rules());
    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    let mut status = json!({
        "role": if node.mint().is_some() { "mint" } else { "relay" },
        "key": node.key.address(rules.addresses),
        "mint": status.mint.map(|mint| mint.address(rules.addresses)),
        "epoch": status.epoch,
        "height": status.tip.height,
        "tip": status.tip.hash,
        "log_size": status.held,
        "final_size": status.size,
        "stalled": node.stalled(),
        "warnings": node.warnings(),
        "upstreams": node.relay().map(Relay::statuses),
        "followers": node.peers.followers().len(),
        "chain": rules.name,
        "chain_id": ledger.chain().id(),
        "address_network": rules.addresses,
        "max_block_weight": rules.max_block_weight,
        "min_fee_sat_per_kvb": rules.min_fee_sat_per_kvb,
        "least_fee_sat_per_kvb": node.least_fee_rate(),
        "coins": ledger.coin_count(),
        "unsealed": ledger.drafts().iter().map(|draft| draft.transactions).sum::<u64>(),
        "open_block": open_block(node),
        "accepted": counters.map(|counters| counters.accepted),
        "rejected": counters.map(|counters| counters.rejected),
        "repeated": counters.map(|counters| counters.repeated),
        "commits": counters.map(|counters| counters.commits),
        "sigverify": ledger.sigverify(),
        "transport": node.transport.to_string(),
        "cores": node.queues.len(),
        "pid": std::process::id(),
        "cpu_us": cpu.tv_sec * 1_000_000 + cpu.tv_nsec / 1000,
        "version": env!("CARGO_PKG_VERSION"),
    });
    if let Some((backbone, fields)) = node.backbone.get().zip(status.as_object_mut()) {
        backbone.describe(fields);
    }
    status
}

pub(super) async fn meters(State(node): Shared) -> Json<Value> {
    let mut meters = json!(node.reading());
    meters["samples"] = json!(node.history.samples());
    Json(meters)
}

/// The block that is sealed next.
fn open_block(node: &Node) -> Value {
    let (height, now) = (node.ledger.tip().height.plus(1), clock::now());
    let draft = node.ledger.drafts().into_iter().next().unwrap_or_default();
    let interval = block_interval(node, now.seconds());
    let due = interval.map(|each| (now.seconds() - now.seconds() % each).saturating_add(each));
    json!({
        "height": height.max(draft.height),
        "transactions": draft.transactions,
        "weight": draft.weight,
        "fees_sat": draft.fees,
        "interval_s": interval,
        "due_in_ms": due.map(|due| Timestamp::from_seconds(due).0.saturating_sub(now.0) / 1000),
    })
}

/// A lone mint's relay is not told the interval, so it goes by the last two blocks' times.
fn block_interval(node: &Node, now: u32) -> Option<u32> {
    if node.relay().is_none() || node.ledger.is_backbone() {
        return node.history.site.get()?.block_interval.map(u32::from);
    }
    let tip = node.ledger.tip();
    let before =
        node.ledger.blocks().at(coopmint_protocol::Height(tip.height.0.checked_sub(1)?))?;
    let (time, gap) = (tip.header.time, tip.header.time.checked_sub(before.header.time)?);
    let is_on_the_clock = gap > 0 && time % gap == 0 && now.abs_diff(time) / 2 < gap;
    is_on_the_clock.then_some(gap)
}

/// Why only a restart would help, if that is so.
fn why_failed(node: &Node) -> Option<String> {
    let closed = || node.ledger.marks().closed.then(|| "the ledger is closed".into());
    node.failure().map(str::to_owned).or_else(closed)
}

/// Why payments had better go to another node, if they had.
pub(super) fn why_unready(node: &Node) -> Option<String> {
    let held = node.ledger.marks().held.0;
    let lag = node.upstream_size().0.saturating_sub(held);
    why_failed(node)
        .or_else(|| node.stalled())
        .or_else(|| (node.ledger.size().0 == 0).then(|| "no entry is final yet".into()))
        .or_else(|| (lag > MAX_READY_LAG).then(|| format!("it is {lag} entries behind")))
}

pub(super) async fn health(State(node): Shared) -> (StatusCode, Json<Value>) {
    verdict(
        why_failed(&node).or_else(|| node.ledger.upkeep().index_trouble()).or_else(clock::trouble),
    )
}

pub(super) async fn ready(State(node): Shared) -> (StatusCode, Json<Value>) {
    verdict(why_unready(&node))
}

fn verdict(trouble: Option<String>) -> (StatusCode, Json<Value>) {
    match trouble {
        None => (StatusCode::OK, Json(json!({ "ok": true }))),
        Some(cause) => {
            (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "ok": false, "error": cause })))
        }
    }
}
