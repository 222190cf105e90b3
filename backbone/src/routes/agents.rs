//! The agents' final state, for people and their scripts. Long lists come a page at a time.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};
use bitcoin::{Address, Script};
use coopmint_engine::agents::{Agent, Agents, period};
use coopmint_engine::treasury;
use coopmint_protocol::NodeKey;
use coopmint_relay::{Failure, clock};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::replica::Replica;

type Shared = State<Arc<Replica>>;

const PAGE_LEN: usize = 1000;

pub(super) fn routes() -> Router<Arc<Replica>> {
    Router::new()
        .route("/agents", get(agents))
        .route("/calendar", get(calendar))
        .route("/stakes", get(stakes))
        .route("/dividends", get(dividends))
        .route("/votes", get(votes))
        .route("/audits", get(audits))
        .route("/bans", get(bans))
        .route("/release", get(release))
}

/// Which part of a list is wanted: that about one node, or all from a place on.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Part {
    key: Option<NodeKey>,
    #[serde(default)]
    from: usize,
}

type Wanted = Result<Query<Part>, QueryRejection>;

impl Part {
    fn of<T>(
        &self,
        all: impl Iterator<Item = (NodeKey, T)>,
        show: impl Fn(NodeKey, T) -> Value,
    ) -> Vec<Value> {
        let wanted = all.filter(|(key, _)| self.key.is_none_or(|wanted| wanted == *key));
        wanted.skip(self.from).take(PAGE_LEN).map(|(key, item)| show(key, item)).collect()
    }
}

fn address(agents: &Agents, script: &Script) -> Option<Address> {
    Address::from_script(script, agents.chain.rules().addresses).ok()
}

/// When the period of `seconds` next turns, in seconds since 1970.
fn next_turn(seconds: u32) -> u64 {
    (u64::from(period(clock::now(), seconds)) + 1) * u64::from(seconds)
}

async fn agents(State(replica): Shared) -> Json<Value> {
    let (agents, name) = (replica.agents(), |key| replica.node.name(key));
    let mint = json!({ "agent": "mint", "host": replica.ledger().mint().map(name) });
    let others =
        Agent::ALL.map(|agent| json!({ "agent": agent, "host": name(agents.host(agent)) }));
    Json([mint].into_iter().chain(others).collect())
}

async fn calendar(State(replica): Shared) -> Json<Value> {
    let (agents, rules) = (replica.agents(), replica.rules);
    let entry =
        |(agent, &key): (&Agent, _)| json!({ "agent": agent, "host": replica.node.name(key) });
    let away = agents.roster().keys().filter(|&key| agents.attendance(key).away);
    Json(json!({
        "cycle": agents.cycle(),
        "closed": agents.state.configuration.is_closed,
        "seed": agents.state.configuration.seed,
        "hosts": agents.state.hosts.calendar.iter().map(entry).collect::<Vec<_>>(),
        "away": away.map(|key| replica.node.name(key)).collect::<Vec<_>>(),
        "next_cycle": next_turn(rules.cycle_seconds),
        "next_dividend": next_turn(rules.dividend_seconds),
        "next_audit": next_turn(rules.audit_seconds),
    }))
}

async fn stakes(State(replica): Shared, part: Wanted) -> Result<Json<Value>, Failure> {
    let (agents, Query(part), name) = (replica.agents(), part?, |key| replica.node.name(key));
    let (stakes, scores) = (&agents.state.stakes, &agents.state.configuration.scores);
    let offers = stakes.offers.iter().map(|(outpoint, offer)| (offer.node, (outpoint, offer)));
    Ok(Json(json!({
        "cycle": agents.cycle(),
        "offers_close": next_turn(replica.rules.cycle_seconds),
        "min_stake_sat": replica.rules.min_stake_sat,
        "total_sat": agents.total_stake(),
        "nodes": part.of(agents.staked(), |key, weight| json!({ "key": name(key), "stake_sat": weight, "score": scores.get(&key) })),
        "offers": part.of(offers, |key, (outpoint, offer)| json!({
            "key": name(key),
            "coin": outpoint,
            "sat": offer.sat,
            "owner": address(&agents, &offer.owner),
            "counts": stakes.fixed.contains_key(outpoint),
        })),
    })))
}

async fn dividends(State(replica): Shared) -> Json<Value> {
    let agents = replica.agents();
    let reward = &agents.state.reward;
    Json(json!({
        "treasury": address(&agents, treasury()),
        "balance_sat": reward.coinbases.values().chain(&reward.kept).map(|coin| coin.1).sum::<u64>(),
        "unpaid": reward.due_txids(),
        "dividends": reward.accounts,
    }))
}

async fn votes(State(replica): Shared) -> Json<Value> {
    let agents = replica.agents();
    let (votes, policy) = (&agents.state.votes, &agents.state.votes.policy);
    let open = votes.open.iter().take(PAGE_LEN).map(|(id, poll)| {
        let [for_sat, against_sat] = agents.tally(poll);
        json!({ "id": id, "motion": poll.motion, "for_sat": for_sat, "against_sat": against_sat, "closes": poll.closes })
    });
    let settled = votes.settled.iter().map(|each| {
        json!({ "id": each.motion.id(), "motion": each.motion, "carried": each.carried, "time": each.time.seconds() })
    });
    let grantees = policy
        .grantees
        .iter()
        .map(|(script, weight)| json!({ "address": address(&agents, script), "weight": weight }));
    Json(json!({
        "policy": {
            "shares": policy.shares,
            "free_percent": policy.free_percent,
            "officers": policy.officers.iter().map(|&key| replica.node.name(key)).collect::<Vec<_>>(),
            "grantees": grantees.collect::<Vec<_>>(),
        },
        "total_sat": agents.total_stake(),
        "open": open.collect::<Vec<_>>(),
        "settled": settled.collect::<Vec<_>>(),
    }))
}

async fn audits(State(replica): Shared, part: Wanted) -> Result<Json<Value>, Failure> {
    let (agents, Query(part)) = (replica.agents(), part?);
    let marks = agents.state.audit.marks.iter().map(|(&key, mark)| (key, mark));
    Ok(Json(
        part.of(marks, |key, mark| {
            json!({
                "key": replica.node.name(key),
                "time": u64::from(mark.period) * u64::from(replica.rules.audit_seconds),
                "passed": agents.has_passed(key),
                "failure": mark.failure,
            })
        })
        .into(),
    ))
}

async fn bans(State(replica): Shared) -> Json<Value> {
    let agents = replica.agents();
    let bans = agents.state.audit.bans.iter().map(|(&key, ban)| {
        json!({ "key": replica.node.name(key), "cause": ban.cause, "epoch": ban.epoch, "time": ban.time.seconds() })
    });
    Json(bans.collect())
}

async fn release(State(replica): Shared) -> Json<Value> {
    let (agents, name) = (replica.agents(), |key| replica.node.name(key));
    Json(json!(agents.state.provisioning.rollout.as_ref().map(|rollout| {
        let outcomes = rollout
            .outcomes
            .iter()
            .map(|&(key, outcome)| json!({ "key": name(key), "outcome": outcome }));
        json!({
            "id": rollout.release,
            "manifest": rollout.manifest,
            "phase": rollout.phase,
            "at": rollout.step.map(|step| name(step.key)),
            "outcomes": outcomes.collect::<Vec<_>>(),
        })
    })))
}
