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
mod error;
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

use coopmint_engine::agents::Agent;
use coopmint_protocol::{NodeKey, Timestamp};
use coopmint_relay::clock;
use coopmint_relay::link::Identity;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Signed;
use crate::calls::{self, ANSWER_TIME, Call, OperationsRequest};
use crate::joining::Discovery;
use crate::liveness::Liveness;
use crate::replica::Replica;
pub(crate) use error::OperationsError;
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

/// One node's part in the agent.
pub(crate) struct Operations {
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    liveness: Liveness,
    /// What the operator calls this node.
    name: String,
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

impl Held {
    fn is_older_than(&self, paces: u32) -> bool {
        self.source.is_none_or(|(_, came)| came.elapsed() > paces * self.overview.pace())
    }

    fn signed(&mut self, us: &Identity) -> Signed {
        let overview = &self.overview;
        self.signed.get_or_insert_with(|| Signed::new(&us.key, us.chain_id, overview)).clone()
    }
}

impl Operations {
    pub(crate) fn new(
        replica: Arc<Replica>,
        discovery: Arc<Discovery>,
        liveness: Liveness,
        name: String,
    ) -> Operations {
        let (held, open_alerts, mints, caller) = Default::default();
        Operations { replica, discovery, liveness, name, held, open_alerts, mints, caller }
    }

    pub(crate) fn open_alerts(&self) -> usize {
        self.open_alerts.load(Relaxed)
    }

    fn note_mint(&self, mint: Option<NodeKey>) {
        let (mut mints, now) = (self.mints.lock(), clock::now());
        mints.retain(|_, until| until.seconds().abs_diff(now.seconds()) < MINT_MEMORY_SECONDS);
        mints.extend(mint.map(|mint| (mint, now)));
    }

    /// Reports to the host, or is the host, for as long as the node runs.
    pub(crate) async fn keep(self: Arc<Self>) {
        loop {
            self.note_mint(self.replica.ledger().mint());
            let mut caller = self.caller.lock().await;
            let host = self.replica.agents().host(Agent::Operations);
            let is_due =
                caller.last.is_none_or(|(at, to)| to != host || at.elapsed() >= caller.pause);
            if host == self.replica.key() {
                self.host(&mut caller, is_due);
            } else {
                self.held.lock().hosting_since = None;
                if is_due {
                    self.call(&mut caller, host, self.replica.is_member()).await;
                }
            }
            drop(caller);
            tokio::time::sleep(TICK).await;
        }
    }

    fn report(&self, caller: &mut Caller) -> report::Report {
        let node = &self.replica.node;
        caller.reporter.get_or_insert_with(|| Reporter::new(node)).report(node, &self.name)
    }

    fn host(&self, caller: &mut Caller, is_due: bool) {
        let (us, now) = (self.replica.key(), Instant::now());
        let since = *self.held.lock().hosting_since.get_or_insert(now);
        let (view, report) = (self.view(since), is_due.then(|| self.report(caller)));
        let mut held = self.held.lock();
        if let Some(report) = report {
            held.overview.file((us, None), report, &view);
            (caller.last, caller.pause) = (Some((now, us)), held.overview.pace());
        }
        held.overview.review(&view);
        (held.signed, held.source) = (None, Some((us, now)));
        let open = held.overview.alerts.iter().filter(|alert| alert.cleared.is_none());
        self.open_alerts.store(open.count(), Relaxed);
        for alert in held.overview.alerts.iter().filter(|alert| alert.raised == view.now) {
            let subject = match alert.subject {
                alerts::Subject::Node(key) => self.replica.node.name(key).to_string(),
                alerts::Subject::Network(network) => network.to_string(),
            };
            tracing::warn!(kind = ?alert.kind, subject, detail = ?alert.detail, "an alert is raised");
        }
    }

    async fn call(&self, caller: &mut Caller, host: NodeKey, wants_state: bool) {
        let us = &self.replica.identity;
        let report = Signed::new(&us.key, us.chain_id, &self.report(caller));
        caller.last = Some((Instant::now(), host));
        caller.pause = self.exchange(host, report, wants_state).await.unwrap_or_else(|cause| {
            tracing::debug!("cannot report to the operations agent: {cause}");
            (2 * caller.pause).clamp(TICK, 4 * TICK)
        });
    }

    /// Returns the time until the next report.
    async fn exchange(
        &self,
        host: NodeKey,
        report: Signed,
        wants_state: bool,
    ) -> Result<Duration, OperationsError> {
        const LONGEST_PAUSE_MS: u32 = 60_000;
        // A relay that has its upstreams would not ask where the other super peers are for a while.
        if self.discovery.address_of(host).is_none() {
            self.discovery.ask_around(&[]).await;
        }
        let (mut link, held) = (self.discovery.dial(host).await?, &self.held);
        let call = |handed| {
            let (report, revision) = (report.clone(), held.lock().overview.revision);
            Call::Operations(OperationsRequest { report, revision, wants_state, handed }.into())
        };
        let mut answer = calls::ask(&mut link, &call(None), ANSWER_TIME).await?;
        if matches!(answer, Answer::HandOver) {
            let handed = held.lock().signed(&self.replica.identity);
            answer = calls::ask(&mut link, &call(Some(handed)), ANSWER_TIME).await?;
        }
        let Answer::Filed { pace_ms, open_alerts, state } = answer else {
            return Err(OperationsError::AsksAgain);
        };
        self.open_alerts.store(open_alerts, Relaxed);
        if let Some(signed) = state.filter(|state| state.signer() == host) {
            let overview = Overview::open(&signed, self.replica.identity.chain_id)?;
            let source = Some((host, Instant::now()));
            *held.lock() = Held { overview, signed: Some(signed), source, hosting_since: None };
        }
        Ok(Duration::from_millis(pace_ms.min(LONGEST_PAUSE_MS).into()))
    }

    /// Answers a [`Call::Operations`] from `caller`, who is at `from`.
    pub(crate) fn answer(
        &self,
        (caller, from): (NodeKey, IpAddr),
        request: &OperationsRequest,
    ) -> Result<Answer, OperationsError> {
        let since = self.held.lock().hosting_since;
        let view = self.view(since.ok_or(OperationsError::NotHost)?);
        if request.report.signer() != caller {
            return Err(OperationsError::OthersReport);
        } else if self.replica.agents().is_banned(caller) {
            return Err(OperationsError::Banned);
        }
        let chain = self.replica.identity.chain_id;
        let report = report::Report::open(&request.report, chain)?;
        let mut held = self.held.lock();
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
        let state = request.wants_state.then(|| held.signed(&self.replica.identity));
        let pace_ms = held.overview.pace().as_millis() as u32;
        Ok(Answer::Filed { pace_ms, open_alerts: self.open_alerts(), state })
    }

    /// `GET /api/operations`. A relay fetches the state only while somebody is looking.
    pub(crate) async fn to_json(&self) -> Value {
        let Operations { held, caller, .. } = self;
        if held.lock().is_older_than(1) && !self.replica.is_member() {
            let (mut caller, pace) = (caller.lock().await, held.lock().overview.pace());
            if caller.state_asked.is_none_or(|at| at.elapsed() >= pace) {
                self.call(&mut caller, self.replica.agents().host(Agent::Operations), true).await;
                caller.state_asked = Some(Instant::now());
            }
        }
        let (overview, host, stale) = {
            let held = held.lock();
            (held.overview.clone(), held.source.map(|it| it.0), held.is_older_than(STALE_PACES))
        };
        let (node, directory) = (&self.replica.node, &self.discovery.directory);
        View { node, directory, overview: &overview, host, stale }.to_json(self.bans())
    }

    fn view(&self, hosting_since: Instant) -> HostView {
        HostView {
            now: clock::now(),
            hosted: hosting_since.elapsed(),
            mints: self.mints.lock().clone(),
            final_size: self.replica.ledger().size(),
            members: self
                .replica
                .roster()
                .keys()
                .map(|key| (key, self.liveness.is_up(key)))
                .collect(),
            bans: self.bans(),
        }
    }

    /// The newest bans. `/api/bans` has them all.
    fn bans(&self) -> Vec<(NodeKey, String)> {
        let agents = self.replica.agents();
        let mut bans: Vec<_> = agents.state.audit.bans.iter().collect();
        bans.sort_by_key(|(_, ban)| Reverse(ban.time));
        bans.into_iter().take(MAX_BANS).map(|(&key, ban)| (key, ban.cause.to_string())).collect()
    }
}
