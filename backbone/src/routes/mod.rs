//! The backbone's part of the read-only API.

mod agents;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use coopmint_protocol::Member;
use coopmint_relay::clock;
use serde_json::{Value, json};

use crate::Station;
use coopmint_finality::schedule;

type Shared = State<Arc<Station>>;

/// How many coming terms are listed.
const TERMS_SHOWN: u32 = 24;

pub(crate) fn all(station: Arc<Station>) -> Router {
    Router::new()
        .route("/roster", get(roster))
        .route("/rosters", get(rosters))
        .route("/certificate", get(certificate))
        .merge(agents::routes())
        .with_state(station)
}

async fn roster(State(station): Shared) -> Json<Value> {
    let (roster, us) = (station.roster(), station.key());
    let member = |&Member { key, stake }: &Member| {
        let (standing, directory) = (station.alive(key), station.directory.lock());
        json!({
            "key": station.node.name(key),
            "stake": stake,
            "name": directory.card(key).map(|card| &card.name),
            "address": directory.address(key),
            "alive": roster.has(us).then_some(key == us || standing.is_some()),
        })
    };
    let slot = schedule::slot(station.rules.term_seconds, clock::now());
    let term = |slot: u32| {
        let from = u64::from(slot) * u64::from(station.rules.term_seconds);
        json!({ "from": from, "mint": schedule::hosts(&roster, slot).next().map(|key| station.node.name(key)) })
    };
    Json(json!({
        "number": station.lineage().changes.len(),
        "members": roster.members().iter().map(member).collect::<Vec<_>>(),
        "terms": (slot..slot + TERMS_SHOWN).map(term).collect::<Vec<_>>(),
    }))
}

async fn rosters(State(station): Shared) -> Json<Value> {
    let lineage = station.lineage();
    let changes: Vec<_> = lineage.changes.iter().map(Arc::as_ref).collect();
    Json(json!({ "format": 1, "founders": lineage.trust.rosters()[0], "changes": changes }))
}

async fn certificate(State(station): Shared) -> Json<Value> {
    let (lineage, certificate) = (station.lineage(), station.ledger().certificate());
    Json(json!(certificate.map(|certificate| {
        let decision = &certificate.decision;
        let voters = certificate.voters(&lineage.trust.rosters()[decision.roster as usize]);
        json!({
            "decision": decision.number,
            "round": certificate.round,
            "checkpoint": decision.checkpoint,
            "term": decision.term,
            "voters": voters.map(|key| station.node.name(key)).collect::<Vec<_>>(),
            "certificate": *certificate,
        })
    })))
}
