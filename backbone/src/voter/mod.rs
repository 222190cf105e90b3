//! Runs the [state machine](coopmint_finality) on this node's links, disk and clock.
//!
//! It decides nothing. It is one task beside the cores, and admission never waits for it.

mod doubts;
mod handle;
mod host;
mod minting;
mod votes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Error, Evidence, MintOptions};
use coopmint_finality::message::Message;
use coopmint_finality::{Action, Config, Input, Keys, Machine, Now, Objection, Route, Status};
use coopmint_protocol::{Epoch, NodeKey};
use coopmint_relay::{Upstream, clock, link};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::calls;
use crate::evidence::{Charges, Convictions};
use crate::joining::Discovery;
use crate::mesh::{self, Delivery, Event, Gossip, Outbox};
use crate::replica::Replica;
use crate::settings::Settings;
pub(crate) use doubts::Doubts;
pub(crate) use handle::VoterHandle;
use handle::{Request, Requester};
use host::NodeHost;
use minting::Inheritance;
use votes::VoteFiles;

/// How often the machine's status is shown anew, and its route's addresses are looked up.
const REFRESH: Duration = Duration::from_millis(100);

pub(crate) struct Voter {
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    convictions: Arc<Convictions>,
    /// Shows the rest of the node where the machine stood a moment ago.
    status: watch::Sender<Status>,
    mint_options: MintOptions,
    machine: Machine,
    /// Away while a write is under way.
    votes: Option<VoteFiles>,
    outboxes: BTreeMap<NodeKey, Outbox>,
    route: Route,
    /// Each ends with what the machine is to be told, if anything.
    jobs: JoinSet<Option<Input>>,
    /// The mint's task, apart from those since it must be awaited. Dropping the other ends it.
    term: (JoinSet<()>, Option<oneshot::Sender<()>>),
    inheritance: Inheritance,
    requesters: Vec<Requester>,
    /// The last that was logged.
    objection: Option<(NodeKey, Objection)>,
    charges: Charges,
    next_refresh: Instant,
}

fn now() -> Now {
    Now { instant: Instant::now(), time: clock::now() }
}

impl Voter {
    pub(crate) fn open(
        replica: Arc<Replica>,
        discovery: Arc<Discovery>,
        convictions: Arc<Convictions>,
        status: watch::Sender<Status>,
        settings: &Settings,
    ) -> Result<Voter, Error> {
        let us = &replica.identity;
        let (votes, past_votes, abstains_to) = VoteFiles::open(&settings.data_dir)?;
        let config = Config {
            keys: Keys::new(us.key.clone(), us.chain_id),
            run: rand::random(),
            term_seconds: replica.rules.term_seconds,
            max_tail: settings.mint.max_tail,
            past_votes,
            abstains_to,
            vote_at_once: settings.vote_at_once,
        };
        Ok(Voter {
            machine: Machine::new(now(), config, &replica.decisions()),
            votes: Some(votes),
            outboxes: BTreeMap::new(),
            route: Route::default(),
            jobs: JoinSet::new(),
            term: Default::default(),
            inheritance: Inheritance::new(&settings.data_dir),
            requesters: Vec::new(),
            objection: None,
            charges: Charges::new(replica.clone(), convictions.clone()),
            next_refresh: Instant::now(),
            mint_options: settings.mint.clone(),
            replica,
            discovery,
            convictions,
            status,
        })
    }

    /// Runs until the node has stopped, and its sockets have had their last answers.
    pub(crate) async fn run(
        mut self,
        mut links: mpsc::UnboundedReceiver<Delivery>,
        mut requests: mpsc::Receiver<Request>,
    ) {
        let node = self.replica.node.clone();
        let stopped = async {
            node.stopping().await;
            node.drained().await;
        };
        tokio::select! {
            Err(error) = self.work(&mut links, &mut requests) => node.fail(error),
            () = stopped => {}
        }
        self.term.1 = None;
        self.term.0.join_next().await;
    }

    async fn work(
        &mut self,
        links: &mut mpsc::UnboundedReceiver<Delivery>,
        requests: &mut mpsc::Receiver<Request>,
    ) -> Result<std::convert::Infallible, Error> {
        let mut marks = self.replica.ledger().watch();
        let mut input = Input::Wake;
        loop {
            marks.mark_unchanged();
            while self.step(std::mem::replace(&mut input, Input::Wake)).await? {}
            self.refresh();
            let next = tokio::select! {
                Some((from, event, permit)) = links.recv() => self.take_event(from, event, permit),
                Some(request) = requests.recv() => self.take_request(request),
                Some(done) = self.jobs.join_next() => done.ok().flatten(),
                Some(()) = self.charges.checked() => None,
                Some(_) = self.term.0.join_next() => Some(Input::MintStopped),
                _ = marks.changed(), if !self.machine.is_resting() => None,
                () = sleep_until(self.machine.next_wake().into()) => None,
            };
            input = next.unwrap_or(Input::Wake);
        }
    }

    /// Steps the machine, and does what it asks. Says whether a decision has come of that.
    async fn step(&mut self, input: Input) -> Result<bool, Error> {
        let decided = self.replica.decided();
        let host = NodeHost { replica: &self.replica, convictions: &self.convictions };
        for action in self.machine.step(now(), input, &host) {
            self.act(action).await?;
        }
        Ok(self.replica.decided() != decided)
    }

    fn take_event(
        &mut self,
        from: NodeKey,
        event: Event,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Option<Input> {
        let message = match event {
            Event::Dialled(outbox) => {
                self.outboxes.insert(from, outbox);
                return Some(Input::Dialled(from));
            }
            Event::HungUp => return Some(Input::HungUp(from)),
            Event::Hello(hello) => Message::Hello(hello),
            Event::Gossip(Gossip::Heartbeat(heartbeat)) => {
                if let Some(held) = heartbeat.held {
                    self.charges.compare(held, permit);
                }
                return Some(Input::Message(from, Message::Heartbeat(heartbeat)));
            }
            Event::Gossip(Gossip::Agree(packet)) => Message::Agree(packet),
            Event::Gossip(Gossip::Certificates(certificates)) => {
                Message::Certificates(certificates)
            }
            Event::Gossip(Gossip::Complaint(payments)) => Message::Complaint(payments),
            Event::Gossip(Gossip::Evidence(evidence)) => {
                self.charges.take(from, evidence, permit);
                return None;
            }
            Event::Gossip(Gossip::Handover(signed)) => {
                self.inheritance.take_signed(&self.replica.node, signed);
                return None;
            }
        };
        Some(Input::Message(from, message))
    }

    fn take_request(&mut self, request: Request) -> Option<Input> {
        match request {
            Request::HandOver(to, requester) => {
                self.requesters.push(requester);
                Some(Input::HandOver(to))
            }
            Request::Rejected(payments) => Some(Input::Rejected(payments)),
            Request::Accuse => {
                self.outboxes.keys().for_each(|&key| self.accuse(key));
                None
            }
        }
    }

    async fn act(&mut self, action: Action) -> Result<(), Error> {
        let node = self.replica.node.clone();
        match action {
            Action::StartVotes(log) => self.write(move |votes| votes.start(&log)).await?,
            Action::AppendVotes(more) => self.write(move |votes| votes.append(&more)).await?,
            Action::Abstain(to) => {
                tracing::info!(
                    "this disk may lack votes of this key, so it casts none up to decision {to}"
                );
                self.write(move |votes| votes.abstain(to)).await?;
            }
            Action::Certify(certificates, from) => self.replica.certify(certificates, from).await,
            Action::Send(key, message) => {
                let is_hello = matches!(message, Message::Hello(_));
                self.send(key, mesh::encode(message));
                if is_hello {
                    self.accuse(key);
                }
            }
            Action::Broadcast(message) => {
                let message = Arc::new(mesh::encode(message));
                self.outboxes.values().for_each(|outbox| drop(outbox.try_send(message.clone())));
            }
            Action::Follow(route) => {
                self.route = route;
                self.follow();
            }
            Action::LeaveUpstream => self.replica.relay().leave_upstream(),
            Action::Examine(id, payments, most) => {
                let weight = self.mint_options.max_block_weight;
                let examine = move || doubts::examine(&node, (payments, most), weight);
                self.jobs.spawn_blocking(move || Some(Input::Examined(id, examine())));
            }
            Action::Submit(id, payments) => {
                let payments: Vec<_> = payments.into_iter().map(|it| it.0).collect();
                self.jobs.spawn(async move {
                    node.submit_all(&payments).await.ok().map(|_| Input::Answered(id))
                });
            }
            Action::StartMint(epoch) => self.start_mint(epoch),
            Action::LimitTail(entries) => node.limit_tail(entries),
            Action::StopMint => self.term.1 = None,
            Action::SignOver(heir) => {
                self.send(heir, calls::message(&Gossip::Handover(minting::sign_over(&node, heir))));
            }
            Action::HandedOver(outcome) => {
                self.requesters.drain(..).for_each(|it| _ = it.send(outcome))
            }
            Action::Object(proposer, objection) => {
                if self.objection.replace((proposer, objection)) != Some((proposer, objection)) {
                    tracing::warn!("refusing the proposal of {}: {objection}", node.name(proposer));
                }
            }
        }
        Ok(())
    }

    async fn write(
        &mut self,
        write: impl FnOnce(&mut VoteFiles) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let mut votes = self.votes.take().expect("each write is awaited");
        let (written, votes) =
            self.replica.node.blocking(move |_| (write(&mut votes), votes)).await;
        self.votes = Some(votes);
        written
    }

    fn send(&self, key: NodeKey, message: link::Message) {
        if let Some(outbox) = self.outboxes.get(&key) {
            let _a_slow_peer_loses_it = outbox.try_send(message.into());
        }
    }

    fn follow(&self) {
        let Route { upstream, fetch, is_detour } = self.route;
        let located =
            |key| Some(Upstream { address: self.discovery.address_of(key)?, key: Some(key) });
        self.replica
            .relay()
            .set_route((upstream.and_then(located), is_detour), fetch.and_then(located));
    }

    fn start_mint(&mut self, epoch: Epoch) {
        tracing::info!("this node is the mint of epoch {epoch}");
        let (node, options) = (self.replica.node.clone(), self.mint_options.clone());
        self.inheritance.take_own(&node);
        let ((stay, over), (ready, is_ready)) = (oneshot::channel(), oneshot::channel());
        self.jobs.spawn(async { is_ready.await.ok() });
        self.term.1 = Some(stay);
        self.term.0.spawn(async move {
            let on_ready = async { drop(ready.send(Input::MintReady)) };
            if let Err(error) = minting::serve_term(&node, options, on_ready, over).await {
                node.fail(format!("the mint failed: {error}"));
            }
        });
    }

    /// Sends `key` the proof against each mint that is not condemned on record yet.
    fn accuse(&self, key: NodeKey) {
        for evidence in self.convictions.unrecorded(&self.replica.agents()) {
            self.send(key, calls::message(&Gossip::Evidence(Evidence::clone(&evidence).into())));
        }
    }

    fn refresh(&mut self) {
        let now = Instant::now();
        if now < self.next_refresh {
            return;
        }
        self.next_refresh = now + REFRESH;
        self.outboxes.retain(|_, outbox| !outbox.is_closed());
        let status = self.machine.status(now, &self.replica.decisions());
        let before = self.status.send_replace(status.clone());
        if let Some(grievance) = status.grievance.filter(|_| before.grievance != status.grievance) {
            tracing::warn!("{grievance}");
        }
        if self.replica.is_member() {
            self.follow();
        }
        self.charges.review();
    }
}
