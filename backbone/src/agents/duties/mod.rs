//! The work that a node does for the agents: as a host, as a super peer, and as a stakeholder.
//!
//! Nothing here is remembered across a restart, or needs to be. A few times a second the node
//! reads the final state, sees what is due from it, and puts that on record. A deed that is
//! refused or lost is simply due again.

pub(crate) mod install;
pub(crate) mod polls;
mod rollout;
mod rounds;
mod submit;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::agents::{Agent, Agents, Deed, period, pledge_of};
use coopmint_protocol::{Hash, NodeKey, Timestamp};
use coopmint_relay::link::Identity;
use coopmint_relay::{Node, clock};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

use crate::evidence::Convictions;
use crate::joining::Seeder;
use crate::liveness::Liveness;
use crate::replica::Replica;
use install::Releases;
use polls::Poller;
use submit::{RETRY, record, submit};

const TICK: Duration = Duration::from_millis(100);
/// A host that has been silent for this long is missed.
const GONE: Duration = Duration::from_millis(1500);
/// So is one that leaves a duty undone for this long.
const IDLE: Duration = Duration::from_secs(15);

/// What is being done. Each is done once at a time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    Duty(Agent),
    Poll(Agent),
    Handover(Agent),
    Miss(NodeKey),
    Charge(NodeKey),
    Probes,
    Lot,
    Return,
    Card,
    Install,
}

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;
/// Works a deed out, which may take long.
type MakeDeed = Box<dyn FnOnce(&Agents) -> Option<Deed> + Send>;

/// What the duties are done with.
pub(crate) struct Duties {
    pub(crate) replica: Arc<Replica>,
    pub(crate) liveness: Liveness,
    pub(crate) poller: Poller,
    pub(crate) convictions: Arc<Convictions>,
    pub(crate) seeder: Arc<Seeder>,
    pub(crate) releases: Arc<Releases>,
    /// Where others can reach this node, if they can.
    pub(crate) advertise: Option<SocketAddr>,
}

struct DutyRunner {
    with: Duties,
    jobs: JoinSet<()>,
    running: BTreeMap<Job, AbortHandle>,
    /// Since when each host has been silent, and each agent's duty undone.
    silent: BTreeMap<NodeKey, Instant>,
    undone: BTreeMap<(Agent, NodeKey), (Instant, u64)>,
}

pub(crate) async fn keep(duties: Duties) {
    let replica = duties.replica.clone();
    let mut runner = DutyRunner {
        with: duties,
        jobs: JoinSet::new(),
        running: BTreeMap::new(),
        silent: BTreeMap::new(),
        undone: BTreeMap::new(),
    };
    loop {
        sleep(if replica.is_member() { TICK } else { RETRY }).await;
        while runner.jobs.try_join_next().is_some() {}
        runner.running.retain(|_, job| !job.is_finished());
        // Behind the others, or without a quorum, a deed would only lengthen a tail that is stuck.
        if replica.is_level() && replica.node.stalled().is_none() {
            runner.review(&replica.agents());
        } else {
            runner.silent.clear();
            runner.undone.clear();
        }
    }
}

impl DutyRunner {
    fn start(&mut self, job: Job, work: impl Future<Output = ()> + Send + 'static) {
        self.running.entry(job).or_insert_with(|| self.jobs.spawn(work));
    }

    fn record(&mut self, job: Job, deed: impl FnOnce(&Identity) -> Deed) {
        if !self.running.contains_key(&job) {
            let (node, deed) = (self.with.replica.node.clone(), deed(&self.with.replica.identity));
            self.start(job, async move { record(&node, [deed]).await });
        }
    }

    fn review(&mut self, agents: &Arc<Agents>) {
        let (us, now) = (self.with.replica.key(), clock::now());
        self.press_charges(agents);
        if agents.is_banned(us) {
            return;
        }
        let address =
            self.with.advertise.filter(|_| agents.weight(us) > 0 && !agents.is_founder(us));
        if let Some(address) = address.filter(|&address| agents.may_change_card(us, address, now)) {
            self.record(Job::Card, |_| Deed::Card { address });
        }
        if agents
            .rollout()
            .and_then(|rollout| rollout.step)
            .is_some_and(|step| step.key == us && !step.has_installed)
        {
            self.start(Job::Install, self.with.releases.clone().obey(agents.clone()));
        }
        if agents.roster().has(us) && self.with.replica.node.is_member(us) {
            self.serve_as_member(agents, now);
            Agent::ALL.into_iter().for_each(|agent| self.attend_to(agents, agent, now));
        }
    }

    /// Reports what this node has caught a mint at.
    fn press_charges(&mut self, agents: &Agents) {
        let us = self.with.replica.key();
        for evidence in self.with.convictions.unrecorded(agents) {
            let (key, epoch) = (evidence.accused().signer, evidence.accused().epoch);
            if self.running.contains_key(&Job::Charge(key)) {
                continue;
            }
            if agents.roster().has(us) && !agents.has_witnessed(us, key) {
                self.record(Job::Charge(key), |_| Deed::Witness { key, epoch });
            } else if let Some(evidence) = self.with.convictions.reportable(key) {
                self.record(Job::Charge(key), |_| Deed::Report {
                    evidence: Box::new((*evidence).clone()),
                });
            }
        }
    }

    fn serve_as_member(&mut self, agents: &Arc<Agents>, now: Timestamp) {
        let (us, configuration, cycle) =
            (self.with.replica.key(), &agents.state.configuration, agents.cycle());
        let attendance = agents.attendance(us);
        if attendance.away {
            self.record(Job::Return, |_| Deed::Present { turn: attendance.turn });
        }
        if configuration.is_closed || agents.close_due(now).is_some() {
            return;
        }
        let pledged = configuration.pledges.get(&us).map(|pledge| pledge.0);
        if pledged < Some(cycle) {
            self.record(Job::Lot, |us| Deed::Lot {
                cycle,
                secret: pledged.map(|pledged| secret(us, pledged)),
                pledge: pledge_of(secret(us, cycle)),
            });
        }
        let due = period(now, agents.rules.audit_seconds);
        if configuration.reports.get(&us).is_none_or(|report| report.0 < due) {
            let (poller, liveness) = (self.with.poller.clone(), self.with.liveness.clone());
            self.start(Job::Probes, rounds::probe(poller, liveness, agents.clone(), due));
        }
    }

    /// Does an agent's work if it is hosted here, and otherwise sees that its host does.
    fn attend_to(&mut self, agents: &Arc<Agents>, agent: Agent, now: Timestamp) {
        let (us, host, heir) = (self.with.replica.key(), agents.host(agent), agents.heir(agent));
        let audit = matches!(agent, Agent::Audit | Agent::SecondaryAudit)
            .then(|| agents.audit_due(agent, now))
            .flatten();
        let duty = self.duty(agents, agent, now);
        if host != us {
            self.running.remove(&Job::Poll(agent)).into_iter().for_each(|poll| poll.abort());
            let is_late = audit.is_some() && rounds::is_late(&agents.rules, now);
            let has_duty = duty.is_some() && !matches!(agent, Agent::Seed | Agent::Provisioning);
            self.watch(agents, agent, has_duty || is_late || heir != host);
            if heir != host && heir != us {
                self.watch_presence(agents, heir);
            }
        } else if heir != us
            && (duty.is_none() || matches!(agent, Agent::Seed | Agent::Provisioning))
        {
            let (cycle, state) = (agents.cycle(), agents.brief(agent));
            self.record(Job::Handover(agent), |_| Deed::Handover { agent, cycle, to: heir, state });
        } else {
            duty.into_iter().for_each(|duty| self.start(Job::Duty(agent), duty));
            if let Some(due) = audit.filter(|_| {
                agents.close_due(now).is_none() && !agents.state.configuration.is_closed
            }) {
                self.start(
                    Job::Poll(agent),
                    rounds::audit(self.with.poller.clone(), agents.clone(), agent, due),
                );
            }
        }
    }

    /// The work that is due from an agent's host, besides the audits' polls.
    fn duty(&self, agents: &Arc<Agents>, agent: Agent, now: Timestamp) -> Option<Work> {
        let (node, agents) = (self.with.replica.node.clone(), agents.clone());
        let tip = node.ledger().tip().height;
        let work_out = |deed: MakeDeed| -> Option<Work> {
            let (node, agents) = (node.clone(), agents.clone());
            Some(Box::pin(async move {
                record(&node, node.blocking(move |_| deed(&agents)).await).await
            }))
        };
        match agent {
            Agent::Configuration if agents.state.configuration.is_closed => {
                work_out(Box::new(|it| Some(it.next_seating())))
            }
            Agent::Configuration => agents
                .close_due(now)
                .and_then(|period| work_out(Box::new(move |_| Some(Deed::Close { period })))),
            Agent::Reward if !agents.state.reward.due.is_empty() => {
                Some(Box::pin(async move { submit(&node, &agents.unpaid()).await }))
            }
            Agent::Reward if agents.is_dividend_due(now, tip) => {
                work_out(Box::new(move |it| it.next_dividend(now, tip)))
            }
            Agent::Audit => agents
                .state
                .audit
                .findings
                .keys()
                .next()
                .copied()
                .and_then(|key| work_out(Box::new(move |_| Some(Deed::Ban { key })))),
            Agent::Recovery if agents.to_replace().next().is_some() => {
                work_out(Box::new(Agents::next_recovery))
            }
            Agent::Provisioning if agents.rollout().is_some() => Some(Box::pin(rollout::conduct(
                self.with.replica.clone(),
                self.with.liveness.clone(),
                agents,
            ))),
            Agent::Seed => Some(Box::pin(hash_newest_snapshot(node, self.with.seeder.clone()))),
            _ => None,
        }
    }

    /// Misses a host that is gone, or has left a duty undone while others got theirs on record.
    fn watch(&mut self, agents: &Agents, agent: Agent, is_owed: bool) {
        let (host, cycle) = (agents.host(agent), agents.cycle());
        self.undone.retain(|&(other, key), since| {
            other != agent || (is_owed && key == host && since.1 == cycle)
        });
        if is_owed
            && self.undone.entry((agent, host)).or_insert((Instant::now(), cycle)).0.elapsed()
                > IDLE
        {
            self.undone.remove(&(agent, host));
            self.miss(agents, host);
        }
        self.watch_presence(agents, host);
    }

    fn watch_presence(&mut self, agents: &Agents, key: NodeKey) {
        if self.with.liveness.alive(key).is_some() {
            self.silent.remove(&key);
        } else if self.silent.entry(key).or_insert_with(Instant::now).elapsed() > GONE {
            self.miss(agents, key);
        }
    }

    fn miss(&mut self, agents: &Agents, key: NodeKey) {
        let attendance = agents.attendance(key);
        if !attendance.away && !attendance.missed_by.contains(&self.with.replica.key()) {
            self.record(Job::Miss(key), |_| Deed::Absent { key, turn: attendance.turn });
        }
    }
}

/// The seed agent hashes each new snapshot ahead of time, so that no joining node waits for that.
async fn hash_newest_snapshot(node: Arc<Node>, seeder: Arc<Seeder>) {
    if let Some(&newest) = node.ledger().snapshots().sizes().unwrap_or_default().first()
        && let Err(cause) = seeder.digest(newest).await
    {
        tracing::warn!("cannot hash the snapshot at entry {newest}: {cause}");
    }
    sleep(IDLE).await;
}

/// The secret that this node pledges in `cycle`. Nobody else can work it out, and it needs no disk.
fn secret(us: &Identity, cycle: u64) -> Hash {
    let message = [&us.chain_id.0.0[..], &cycle.to_le_bytes()].concat();
    Hash(blake3::hash(&us.key.sign("coopmint lot", &message)).into())
}
