//! Malachite, behind one door: an [`Agreement`] is told when to decide and what is valid, and
//! says what to send and what is decided.
//!
//! Its own network and catch-up are left out. Its messages go over the mesh, which is
//! authenticated already, and a node that is behind learns certificates with the ledger.
//! It is never left to start a height by itself, so an idle backbone decides nothing.

mod context;
mod packet;
mod signing;
mod wire;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use coopmint_protocol::certificate::{Certificate, Decision};
use coopmint_protocol::{ChainId, Hash, Member, NodeKey, Roster, SigningKey};
use malachite::AppMsg;
use malachite::app::config::{ConsensusConfig, ValuePayload};
use malachite::app::engine::consensus::{ConsensusRef, Msg};
use malachite::app::engine::host::HeightParams;
use malachite::app::engine::node::NodeRef;
use malachite::app::events::TxEvent;
use malachite::app::metrics::{Metrics, SharedRegistry};
use malachite::app::spawn::{spawn_consensus_actor, spawn_node_actor, spawn_wal_actor};
use malachite::app::types::LocallyProposedValue;
use malachite::app::types::core::{CommitCertificate, LinearTimeouts, Round, ValueOrigin};
use parking_lot::Mutex;
use ractor::Actor;
use tokio::sync::{mpsc, oneshot};

use context::{Address, Context, Height, Validator, Validators};
pub use packet::{Packet, Proposal, Signable, Signature, Value, Vote};
use signing::Keys;

/// A dead mint costs the first and the third of these, and each later round a little more.
const TIMEOUTS: LinearTimeouts = LinearTimeouts {
    propose: Duration::from_millis(1500),
    prevote: Duration::from_millis(500),
    precommit: Duration::from_millis(300),
    propose_delta: Duration::from_millis(250),
    prevote_delta: Duration::from_millis(250),
    precommit_delta: Duration::from_millis(100),
    rebroadcast: Duration::from_secs(1),
    max_timeout: Duration::from_secs(10),
};

/// What an agreement asks of its node.
pub(crate) enum Event {
    /// Send this to every other super peer.
    Publish(Packet),
    /// It is this node's turn to propose. [`Agreement::propose`] must come at once.
    Turn(Turn),
    /// The decision of this number is made.
    Decided(Box<Certificate>),
    /// It has stopped, and will sign nothing more.
    Failed,
}

/// A round that this node proposes in.
pub(crate) struct Turn {
    pub(crate) number: u64,
    pub(crate) round: u32,
    reply: oneshot::Sender<LocallyProposedValue<Context>>,
}

pub(crate) struct Agreement {
    key: NodeKey,
    supervisor: NodeRef,
    consensus: ConsensusRef<Context>,
    requests: mpsc::Receiver<AppMsg<Context>>,
    published: mpsc::UnboundedReceiver<Event>,
    /// Those of the height under way, with any that a restart has read back.
    proposals: Arc<Mutex<Vec<Proposal>>>,
    roster: Option<Roster>,
}

impl Agreement {
    /// Starts Malachite on the write-ahead log at `path`. It waits for [`Agreement::begin`].
    pub(crate) async fn start(
        key: SigningKey,
        chain: ChainId,
        path: &Path,
    ) -> Result<Agreement, String> {
        let failed =
            |error: &dyn std::fmt::Display| format!("cannot open {}: {error:#}", path.display());
        let (metrics, registry) = (Metrics::new(), SharedRegistry::new(Default::default(), None));
        let ((events, published), proposals) = (mpsc::unbounded_channel(), Arc::default());
        let (supervisor, _) =
            spawn_node_actor(metrics.clone()).await.map_err(|error| failed(&error))?;
        let (network, _) =
            Actor::spawn(None, wire::Network(events), ()).await.map_err(|error| failed(&error))?;
        let journal = wire::Journal(Arc::clone(&proposals));
        let wal = spawn_wal_actor(&Context, journal, path, &registry, supervisor.clone());
        let wal = wal.await.map_err(|error| failed(&error))?;
        let host = malachite::spawn::spawn_host_actor(metrics.clone());
        let (host, requests) = host.await.map_err(|error| failed(&error))?;
        let children = [network.get_cell(), wal.get_cell(), host.get_cell()];

        let (public, keys) = (key.public(), Keys::new(key, chain));
        // In the other mode every proposal counts as valid.
        let config =
            ConsensusConfig { value_payload: ValuePayload::ProposalAndParts, ..Default::default() };
        let consensus = spawn_consensus_actor(
            Context,
            Address(public),
            config,
            Box::new(keys.clone()),
            Some(Box::new(keys)),
            network,
            host,
            wal,
            Arc::default(),
            metrics,
            TxEvent::new(),
            supervisor.clone(),
        );
        let consensus = consensus.await.map_err(|error| failed(&error))?;
        children
            .into_iter()
            .chain([consensus.get_cell()])
            .for_each(|child| child.link(supervisor.get_cell()));
        Ok(Agreement {
            key: public,
            supervisor,
            consensus,
            requests,
            published,
            proposals,
            roster: None,
        })
    }

    /// Starts on decision `number`. All before it must be durable, since this clears the log.
    ///
    /// `order` is the roster, in the order in which its members propose.
    pub(crate) fn begin(
        &mut self,
        number: u64,
        roster: &Roster,
        order: impl Iterator<Item = Member>,
    ) {
        self.proposals.lock().clear();
        self.roster = Some(roster.clone());
        let validator = |Member { key, stake }| Validator { address: Address(key), stake };
        let validators = Validators(order.map(validator).collect());
        self.tell(Msg::StartHeight(Height(number), HeightParams::new(validators, TIMEOUTS, None)));
    }

    /// Passes on what a peer has sent. A proposal counts only once it is judged.
    pub(crate) fn hear(&self, packet: Packet) {
        wire::event(packet).into_iter().for_each(|event| self.tell(Msg::NetworkEvent(event)));
    }

    /// Says whether a proposal, which has come from its proposer, may be voted for.
    pub(crate) fn judge(&self, proposal: Proposal, signature: Signature, valid: bool) {
        self.proposals.lock().push(proposal.clone());
        self.hear(Packet::Proposal(proposal.clone(), signature));
        self.tell(Msg::ReceivedProposedValue(
            wire::proposed_value(proposal, valid),
            ValueOrigin::Consensus,
        ));
    }

    /// Proposes `decision`, unless this key proposed another in that round before a crash.
    pub(crate) fn propose(&self, Turn { number, round, reply }: Turn, decision: Decision) {
        let mut proposals = self.proposals.lock();
        let before = proposals.iter().find(|each| {
            (each.proposer, each.round, each.value.decision.number) == (self.key, round, number)
        });
        let value = before.map_or_else(|| decision.into(), |before| before.value.clone());
        proposals.push(Proposal {
            round,
            valid_round: None,
            value: value.clone(),
            proposer: self.key,
        });
        let _it_has_stopped =
            reply.send(LocallyProposedValue::new(Height(number), Round::new(round), value));
    }

    /// The decision that has been proposed under `id`, at the height under way.
    pub(crate) fn decision(&self, id: Hash) -> Option<Arc<Decision>> {
        let proposals = self.proposals.lock();
        proposals.iter().find(|each| each.value.id == id).map(|each| each.value.decision.clone())
    }

    /// Waits for the next event. Nothing is lost if this is dropped.
    pub(crate) async fn next(&mut self) -> Event {
        loop {
            let request = tokio::select! {
                biased;
                event = self.published.recv() => return event.unwrap_or(Event::Failed),
                request = self.requests.recv() => request,
            };
            match request {
                None => return Event::Failed,
                Some(AppMsg::StartedRound { reply_value, .. }) => {
                    drop(reply_value.send(Vec::new()))
                }
                Some(AppMsg::GetValue { height, round, reply, .. }) => {
                    return Event::Turn(Turn {
                        number: height.0,
                        round: round.as_u32().unwrap_or(0),
                        reply,
                    });
                }
                Some(AppMsg::Decided { certificate, .. }) => {
                    // If its value is gone, a later height has begun, and this is no news.
                    if let Some(certificate) = self.certificate(certificate) {
                        return Event::Decided(certificate.into());
                    }
                }
                // The rest are about parts, extensions and catch-up, or ask for the next height.
                Some(_) => {}
            }
        }
    }

    fn certificate(&self, commit: CommitCertificate<Context>) -> Option<Certificate> {
        let (decision, roster) = (self.decision(commit.value_id)?, self.roster.as_ref()?);
        let signatures = commit.commit_signatures.iter();
        let seated =
            signatures.map(|each| Some((roster.seat(each.address.0)? as u16, each.signature.0)));
        let mut votes: Vec<_> = seated.collect::<Option<_>>()?;
        votes.sort_unstable();
        Some(Certificate {
            decision: Decision::clone(&decision),
            round: commit.round.as_u32()?,
            votes,
        })
    }

    fn tell(&self, message: Msg<Context>) {
        let _a_failure_is_an_event_too = self.consensus.cast(message);
    }
}

impl Drop for Agreement {
    fn drop(&mut self) {
        self.supervisor.kill();
    }
}
