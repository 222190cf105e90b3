//! The network operations agent: gathers the nodes' signed reports, and says what is wrong.
//!
//! ```text
//!  any node    -- its report, signed --> host      every few seconds
//!  super peer  <-- the state, signed --- host      with each answer; a relay asks when it is asked
//!  super peer  -- the state that it has --> a new host, if that is newer than the host's own
//! ```
//!
//! So every super peer can take over from a host that is killed. Unlike the other agents, this one
//! decides nothing: its state is the host's word, is in no ledger, and moves no coin.

mod alerts;
mod overview;
mod report;
#[cfg(test)]
mod tests;
mod view;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use coopmint_engine::agents::{Agent, SignedError};
use coopmint_protocol::{NodeKey, Timestamp};
use coopmint_relay::clock;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::calls::{self, ANSWER_TIME, Call};
use crate::{Signed, Station};
use overview::{HostView, Overview};
use report::Reporter;
use view::View;

const TICK: Duration = Duration::from_millis(500);
/// A new host takes a newer state for this many paces, by when every super peer has called.
const HANDOVER_PACES: u32 = 3;
/// A copy that is older than this many paces is stale.
const STALE_PACES: u32 = 5;
const MAX_BANS: usize = 100;
const MINT_MEMORY_SECONDS: u32 = 60;

/// A call to the agent's host.
#[derive(Serialize, Deserialize)]
pub struct Request {
    report: Signed,
    /// That of the caller's copy.
    revision: u64,
    wants_state: bool,
    /// The caller's copy, if the host has asked for it.
    handed: Option<Signed>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Answer {
    /// The caller's copy is the newer: it is to call again with it.
    HandOver,
    Filed {
        pace_ms: u32,
        open_alerts: usize,
        state: Option<Signed>,
    },
}

/// Why a call to the host fails, at either end.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OperationsError {
    #[error("{0}")]
    Link(String),
    #[error(transparent)]
    Signed(#[from] SignedError),
    #[error("this node does not host the operations agent")]
    NotHost,
    #[error("the report is another node's")]
    OthersReport,
    #[error("the caller's key is banned")]
    Banned,
    #[error("the report is too long")]
    ReportTooLong,
    #[error("the state is over its bounds")]
    StateTooLarge,
    #[error("it asks again")]
    AsksAgain,
}

/// One node's part in the agent.
#[derive(Default)]
pub(crate) struct Operations {
    held: Mutex<Held>,
    /// The host's count, which a relay is told without the state.
    open_alerts: AtomicUsize,
    mints: Mutex<BTreeMap<NodeKey, Timestamp>>,
    /// Held during a call, so that there is one at a time.
    caller: tokio::sync::Mutex<Caller>,
}

#[derive(Default)]
struct Held {
    overview: Overview,
    /// The same as its host has signed it, unless this host has changed it since.
    signed: Option<Signed>,
    /// Whose it is, and when it came.
    source: Option<(NodeKey, Instant)>,
    hosting_since: Option<Instant>,
}

#[derive(Default)]
struct Caller {
    reporter: Option<Reporter>,
    /// The last call: when, and to whom.
    last: Option<(Instant, NodeKey)>,
    pause: Duration,
    state_asked: Option<Instant>,
}

impl Operations {
    pub(crate) fn open_alerts(&self) -> usize {
        self.open_alerts.load(Relaxed)
    }

    fn note_mint(&self, mint: Option<NodeKey>) {
        let (mut mints, now) = (self.mints.lock(), clock::now());
        mints.retain(|_, until| until.seconds().abs_diff(now.seconds()) < MINT_MEMORY_SECONDS);
        mints.extend(mint.map(|mint| (mint, now)));
    }
}

impl Held {
    fn is_older_than(&self, paces: u32) -> bool {
        self.source.is_none_or(|(_, came)| came.elapsed() > paces * self.overview.pace())
    }

    fn signed(&mut self, station: &Station) -> Signed {
        let (us, overview) = (&station.identity, &self.overview);
        self.signed.get_or_insert_with(|| Signed::new(&us.key, us.chain_id, overview)).clone()
    }
}

/// Reports to the host, or is the host, for as long as the node runs.
pub(crate) async fn keep(station: Arc<Station>) {
    loop {
        station.operations.note_mint(station.ledger().mint());
        let mut caller = station.operations.caller.lock().await;
        let host = station.host_of(Agent::Operations);
        let is_due = caller.last.is_none_or(|(at, to)| to != host || at.elapsed() >= caller.pause);
        if host == station.key() {
            caller.host(&station, is_due);
        } else {
            station.operations.held.lock().hosting_since = None;
            if is_due {
                caller.call(&station, host, station.node.is_member(station.key())).await;
            }
        }
        drop(caller);
        tokio::time::sleep(TICK).await;
    }
}

impl Caller {
    fn report(&mut self, station: &Station) -> report::Report {
        self.reporter.get_or_insert_with(|| Reporter::new(station)).report(station)
    }

    fn host(&mut self, station: &Station, is_due: bool) {
        let (us, now) = (station.key(), Instant::now());
        let since = *station.operations.held.lock().hosting_since.get_or_insert(now);
        let (view, report) = (view(station, since), is_due.then(|| self.report(station)));
        let mut held = station.operations.held.lock();
        if let Some(report) = report {
            held.overview.file((us, None), report, &view);
            (self.last, self.pause) = (Some((now, us)), held.overview.pace());
        }
        held.overview.review(&view);
        (held.signed, held.source) = (None, Some((us, now)));
        let open = held.overview.alerts.iter().filter(|alert| alert.cleared.is_none());
        station.operations.open_alerts.store(open.count(), Relaxed);
        for alert in held.overview.alerts.iter().filter(|alert| alert.raised == view.now) {
            let subject = match alert.subject {
                alerts::Subject::Node(key) => station.node.name(key).to_string(),
                alerts::Subject::Network(network) => network.to_string(),
            };
            tracing::warn!(kind = ?alert.kind, subject, detail = ?alert.detail, "an alert is raised");
        }
    }

    async fn call(&mut self, station: &Station, host: NodeKey, wants_state: bool) {
        let us = &station.identity;
        let report = Signed::new(&us.key, us.chain_id, &self.report(station));
        self.last = Some((Instant::now(), host));
        self.pause = exchange(station, host, report, wants_state).await.unwrap_or_else(|cause| {
            tracing::debug!("cannot report to the operations agent: {cause}");
            (2 * self.pause).clamp(TICK, 4 * TICK)
        });
    }
}

/// Returns the time until the next report.
async fn exchange(
    station: &Station,
    host: NodeKey,
    report: Signed,
    wants_state: bool,
) -> Result<Duration, OperationsError> {
    const LONGEST_PAUSE_MS: u32 = 60_000;
    // A relay that has its upstreams would not ask where the other super peers are for a while.
    if station.address_of(host).is_none() {
        station.ask_around(&[]).await;
    }
    let (mut link, held) =
        (station.dial(host).await.map_err(OperationsError::Link)?, &station.operations.held);
    let call = |handed| {
        let (report, revision) = (report.clone(), held.lock().overview.revision);
        Call::Operations(Request { report, revision, wants_state, handed }.into())
    };
    let mut answer =
        calls::ask(&mut link, &call(None), ANSWER_TIME).await.map_err(OperationsError::Link)?;
    if matches!(answer, Answer::HandOver) {
        let handed = held.lock().signed(station);
        answer = calls::ask(&mut link, &call(Some(handed)), ANSWER_TIME)
            .await
            .map_err(OperationsError::Link)?;
    }
    let Answer::Filed { pace_ms, open_alerts, state } = answer else {
        return Err(OperationsError::AsksAgain);
    };
    station.operations.open_alerts.store(open_alerts, Relaxed);
    if let Some(signed) = state.filter(|state| state.signer() == host) {
        let overview = Overview::open(&signed, station.identity.chain_id)?;
        let source = Some((host, Instant::now()));
        *held.lock() = Held { overview, signed: Some(signed), source, hosting_since: None };
    }
    Ok(Duration::from_millis(pace_ms.min(LONGEST_PAUSE_MS).into()))
}

/// Answers a [`Call::Operations`] from `caller`, who is at `from`.
pub(crate) fn answer(
    station: &Station,
    (caller, from): (NodeKey, IpAddr),
    request: &Request,
) -> Result<Answer, OperationsError> {
    let since = station.operations.held.lock().hosting_since;
    let view = view(station, since.ok_or(OperationsError::NotHost)?);
    if request.report.signer() != caller {
        return Err(OperationsError::OthersReport);
    } else if station.agents().is_banned(caller) {
        return Err(OperationsError::Banned);
    }
    let chain = station.identity.chain_id;
    let report = report::Report::open(&request.report, chain)?;
    let mut held = station.operations.held.lock();
    let is_member = |key| view.members.contains_key(&key);
    let is_new = view.hosted < HANDOVER_PACES * held.overview.pace();
    if is_new && is_member(caller) && request.revision > held.overview.revision {
        let Some(handed) = &request.handed else { return Ok(Answer::HandOver) };
        let overview = Overview::open(handed, chain)?;
        if overview.revision > held.overview.revision {
            (held.overview, held.signed) = (overview, None);
        }
    }
    // The signed copy may lack this report until the next review, which spares a signature a call.
    held.overview.file((caller, Some(from)), report, &view);
    let state = request.wants_state.then(|| held.signed(station));
    let pace_ms = held.overview.pace().as_millis() as u32;
    Ok(Answer::Filed { pace_ms, open_alerts: station.operations.open_alerts(), state })
}

/// `GET /api/operations`. A relay fetches the state only while somebody is looking.
pub(crate) async fn route(State(station): State<Arc<Station>>) -> Json<Value> {
    let Operations { held, caller, .. } = &station.operations;
    if held.lock().is_older_than(1) && !station.node.is_member(station.key()) {
        let (mut caller, pace) = (caller.lock().await, held.lock().overview.pace());
        if caller.state_asked.is_none_or(|at| at.elapsed() >= pace) {
            caller.call(&station, station.host_of(Agent::Operations), true).await;
            caller.state_asked = Some(Instant::now());
        }
    }
    let (overview, host, stale) = {
        let held = held.lock();
        (held.overview.clone(), held.source.map(|it| it.0), held.is_older_than(STALE_PACES))
    };
    Json(View { station: &station, overview: &overview, host, stale }.to_json())
}

fn view(station: &Station, hosting_since: Instant) -> HostView {
    let is_linked = |key| key == station.key() || station.alive(key).is_some();
    HostView {
        now: clock::now(),
        hosted: hosting_since.elapsed(),
        mints: station.operations.mints.lock().clone(),
        final_size: station.ledger().size(),
        members: station.roster().keys().map(|key| (key, is_linked(key))).collect(),
        bans: bans(station),
    }
}

/// The newest bans. `/api/bans` has them all.
fn bans(station: &Station) -> Vec<(NodeKey, String)> {
    let agents = station.agents();
    let mut bans: Vec<_> = agents.state.audit.bans.iter().collect();
    bans.sort_by_key(|(_, ban)| Reverse(ban.time));
    bans.into_iter().take(MAX_BANS).map(|(&key, ban)| (key, ban.cause.to_string())).collect()
}
