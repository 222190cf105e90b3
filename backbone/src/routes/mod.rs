//! The backbone's part of the read-only API.

mod agents;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use coopmint_finality::schedule;
use coopmint_protocol::Member;
use coopmint_relay::clock;
use serde_json::{Value, json};

use crate::agents::operations::Operations;
use crate::joining::Discovery;
use crate::liveness::Liveness;
use crate::replica::Replica;

type Shared = State<Arc<Replica>>;

/// How many coming terms are listed.
const TERMS_SHOWN: u32 = 24;

pub(crate) fn all(
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    liveness: Liveness,
    operations: Arc<Operations>,
) -> Router {
    Router::new()
        .route("/roster", get(move |replica| roster(replica, discovery, liveness)))
        .route("/rosters", get(rosters))
        .route("/certificate", get(certificate))
        .merge(agents::routes())
        .route("/operations", get(|| async move { Json(operations.to_json().await) }))
        .with_state(replica)
}

async fn roster(
    State(replica): Shared,
    discovery: Arc<Discovery>,
    liveness: Liveness,
) -> Json<Value> {
    let (roster, us) = (replica.roster(), replica.key());
    let member = |&Member { key, stake }: &Member| {
        let (is_up, directory) = (liveness.is_up(key), discovery.directory.lock());
        json!({
            "key": replica.node.name(key),
            "stake": stake,
            "name": directory.card(key).map(|card| &card.name),
            "address": directory.address(key),
            "alive": roster.has(us).then_some(is_up),
        })
    };
    let slot = schedule::slot(replica.rules.term_seconds, clock::now());
    let term = |slot: u32| {
        let from = u64::from(slot) * u64::from(replica.rules.term_seconds);
        json!({ "from": from, "mint": schedule::hosts(&roster, slot).next().map(|key| replica.node.name(key)) })
    };
    Json(json!({
        "number": replica.lineage().changes.len(),
        "members": roster.members().iter().map(member).collect::<Vec<_>>(),
        "terms": (slot..slot + TERMS_SHOWN).map(term).collect::<Vec<_>>(),
    }))
}

async fn rosters(State(replica): Shared) -> Json<Value> {
    let lineage = replica.lineage();
    let changes: Vec<_> = lineage.changes.iter().map(Arc::as_ref).collect();
    Json(json!({ "format": 1, "founders": lineage.trust.rosters()[0], "changes": changes }))
}

async fn certificate(State(replica): Shared) -> Json<Value> {
    let (lineage, certificate) = (replica.lineage(), replica.ledger().certificate());
    Json(json!(certificate.map(|certificate| {
        let decision = &certificate.decision;
        let voters = certificate.voters(&lineage.trust.rosters()[decision.roster as usize]);
        json!({
            "decision": decision.number,
            "round": certificate.round,
            "checkpoint": decision.checkpoint,
            "term": decision.term,
            "voters": voters.map(|key| replica.node.name(key)).collect::<Vec<_>>(),
            "certificate": *certificate,
        })
    })))
}
