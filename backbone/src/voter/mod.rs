//! Runs the [state machine](coopmint_finality) on this node's links, disk and clock.
//!
//! It decides nothing. It is one task beside the cores, and admission never waits for it.

mod host;
mod minting;
mod votes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Error, Evidence};
use coopmint_finality::message::{Message, Payment};
use coopmint_finality::{Action, Config, HandoverError, Input, Keys, Machine, Now, Route};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey};
use coopmint_relay::{Upstream, clock, link};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::evidence::checks;
use crate::mesh::{self, Delivery, Event, Gossip, Outbox};
use crate::{Station, calls};
use minting::Inheritance;
use votes::VoteFiles;

/// How often the machine's status is shown anew, and its route's addresses are looked up.
const REFRESH: Duration = Duration::from_millis(100);

/// An operator who waits for a move.
pub(crate) type Requester = std::sync::mpsc::Sender<Result<NodeKey, HandoverError>>;

/// What the rest of the node has for the voter.
pub(crate) enum Request {
    HandOver(Option<NodeKey>, Requester),
    /// This entry rejects a payment that the node has forwarded.
    Doubt(LogIndex, Payment),
    /// The node has convicted a mint.
    Accuse,
}

struct Voter {
    station: Arc<Station>,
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
    /// The entry that the input under way is about.
    rejected_at: Option<LogIndex>,
    /// The checkpoint in each peer's last charge, until the ledger can be compared with it.
    accused: BTreeMap<NodeKey, Checkpoint>,
    next_refresh: Instant,
}

fn now() -> Now {
    Now { instant: Instant::now(), time: clock::now() }
}

/// Runs until the node has stopped, and its sockets have had their last answers.
pub(crate) async fn run(
    station: Arc<Station>,
    mut links: mpsc::UnboundedReceiver<Delivery>,
    mut requests: mpsc::Receiver<Request>,
) {
    let node = station.node.clone();
    let mut voter = match Voter::open(station) {
        Ok(voter) => voter,
        Err(error) => return node.fail(error),
    };
    let stopped = async {
        node.stopping().await;
        node.drained().await;
    };
    tokio::select! {
        Err(error) = voter.work(&mut links, &mut requests) => node.fail(error),
        () = stopped => {}
    }
    voter.term.1 = None;
    voter.term.0.join_next().await;
}

impl Voter {
    fn open(station: Arc<Station>) -> Result<Voter, Error> {
        let (settings, us) = (&station.settings, &station.identity);
        let (votes, past_votes, abstains_to) = VoteFiles::open(&settings.data_dir)?;
        let config = Config {
            keys: Keys::new(us.key.clone(), us.chain_id),
            run: rand::random(),
            term_seconds: station.rules.term_seconds,
            max_tail: settings.mint.max_tail,
            past_votes,
            abstains_to,
            vote_at_once: settings.vote_at_once,
        };
        Ok(Voter {
            machine: Machine::new(now(), config, &station.decisions()),
            votes: Some(votes),
            outboxes: BTreeMap::new(),
            route: Route::default(),
            jobs: JoinSet::new(),
            term: Default::default(),
            inheritance: Inheritance::new(&settings.data_dir),
            requesters: Vec::new(),
            rejected_at: None,
            accused: BTreeMap::new(),
            next_refresh: Instant::now(),
            station,
        })
    }

    async fn work(
        &mut self,
        links: &mut mpsc::UnboundedReceiver<Delivery>,
        requests: &mut mpsc::Receiver<Request>,
    ) -> Result<std::convert::Infallible, Error> {
        let mut marks = self.station.ledger().watch();
        let mut input = Input::Wake;
        loop {
            marks.mark_unchanged();
            while self.step(std::mem::replace(&mut input, Input::Wake)).await? {}
            self.refresh();
            let next = tokio::select! {
                Some((from, event, permit)) = links.recv() => self.take_event(from, event, permit),
                Some(request) = requests.recv() => self.take_request(request),
                Some(done) = self.jobs.join_next() => done.ok().flatten(),
                Some(_) = self.term.0.join_next() => Some(Input::MintStopped),
                _ = marks.changed(), if !self.machine.is_resting() => None,
                () = sleep_until(self.machine.next_wake().into()) => None,
            };
            input = next.unwrap_or(Input::Wake);
        }
    }

    /// Steps the machine, and does what it asks. Says whether a decision has come of that.
    async fn step(&mut self, input: Input) -> Result<bool, Error> {
        let (station, decided) = (self.station.clone(), self.station.decided());
        for action in self.machine.step(now(), input, &*station) {
            self.act(action).await?;
        }
        self.rejected_at = None;
        Ok(station.decided() != decided)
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
                    self.compare(held, permit);
                }
                return Some(Input::Message(from, Message::Heartbeat(heartbeat)));
            }
            Event::Gossip(Gossip::Agree(packet)) => Message::Agree(packet),
            Event::Gossip(Gossip::Certificates(certificates)) => {
                Message::Certificates(certificates)
            }
            Event::Gossip(Gossip::Complaint(payments)) => Message::Complaint(payments),
            Event::Gossip(Gossip::Evidence(evidence)) => {
                self.take_charge(from, evidence, permit);
                return None;
            }
            Event::Gossip(Gossip::Handover(signed)) => {
                self.inheritance.take_signed(&self.station.node, signed);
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
            Request::Doubt(index, payment) => {
                self.rejected_at = Some(index);
                Some(Input::Rejected(payment))
            }
            Request::Accuse => {
                self.outboxes.keys().for_each(|&key| self.accuse(key));
                None
            }
        }
    }

    async fn act(&mut self, action: Action) -> Result<(), Error> {
        let (station, node) = (self.station.clone(), self.station.node.clone());
        match action {
            Action::StartVotes(log) => self.write(move |votes| votes.start(&log)).await?,
            Action::AppendVotes(more) => self.write(move |votes| votes.append(&more)).await?,
            Action::Abstain(to) => {
                tracing::info!(
                    "this disk may lack votes of this key, so it casts none up to decision {to}"
                );
                self.write(move |votes| votes.abstain(to)).await?;
            }
            Action::Certify(certificates, from) => station.certify(certificates, from).await,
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
            Action::LeaveUpstream => station.relay().leave_upstream(),
            Action::Examine(key, payments) => {
                let terms = (self.rejected_at, station.settings.mint.max_block_weight);
                let examine = move || checks::examine(&node, payments, terms);
                self.jobs.spawn_blocking(move || Some(Input::Examined(key, examine())));
            }
            Action::Submit(key, Payment(bytes)) => {
                self.jobs.spawn(async move {
                    node.submit_all(&[bytes]).await.ok().map(|_| Input::Answered(key))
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
                tracing::warn!("refusing the proposal of {}: {objection}", node.name(proposer));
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
            self.station.node.blocking(move |_| (write(&mut votes), votes)).await;
        self.votes = Some(votes);
        written
    }

    fn send(&self, key: NodeKey, message: link::Message) {
        self.outboxes
            .get(&key)
            .into_iter()
            .for_each(|it| drop(it.try_send(message.clone().into())));
    }

    fn follow(&self) {
        let Route { upstream, fetch, is_detour } = self.route;
        let located =
            |key| Some(Upstream { address: self.station.address_of(key)?, key: Some(key) });
        self.station
            .relay()
            .route((upstream.and_then(located), is_detour), fetch.and_then(located));
    }

    fn start_mint(&mut self, epoch: Epoch) {
        tracing::info!("this node is the mint of epoch {epoch}");
        let (node, options) = (self.station.node.clone(), self.station.settings.mint.clone());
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
        let (agents, charges) = (self.station.agents(), self.station.charges());
        for evidence in charges
            .iter()
            .filter(|it| agents.can_charge(it.accused().signer, it.accused().epoch).is_ok())
        {
            self.send(key, calls::message(&Gossip::Evidence(Evidence::clone(evidence).into())));
        }
    }

    fn take_charge(
        &mut self,
        from: NodeKey,
        evidence: Box<Evidence>,
        permit: Option<OwnedSemaphorePermit>,
    ) {
        // An invalid entry that only others were shown takes a replay to judge. But once the mint
        // has shown this node something else in its place, there are two histories, which take none.
        self.accused.insert(from, *evidence.accused());
        let node = self.station.node.clone();
        self.jobs.spawn_blocking(move || {
            let _permit = permit;
            checks::check_charge(&node, &evidence);
            None
        });
    }

    /// Looks into a checkpoint that the ledger has got past and does not hold.
    fn compare(&mut self, checkpoint: Checkpoint, permit: Option<OwnedSemaphorePermit>) {
        let (node, ledger) = (self.station.node.clone(), self.station.ledger());
        let differs = checkpoint.size <= ledger.marks().held && !ledger.holds(&checkpoint);
        if differs && !self.station.is_convict(checkpoint.signer) {
            self.jobs.spawn_blocking(move || {
                let _permit = permit;
                checks::compare(&node, &checkpoint);
                None
            });
        }
    }

    fn refresh(&mut self) {
        let (station, now) = (self.station.clone(), Instant::now());
        if now < self.next_refresh {
            return;
        }
        self.next_refresh = now + REFRESH;
        self.outboxes.retain(|_, outbox| !outbox.is_closed());
        let status = self.machine.status(now, &station.decisions());
        let before = station.status.send_replace(status.clone());
        if let Some(grievance) = status.grievance.filter(|_| before.grievance != status.grievance) {
            tracing::warn!("{grievance}");
        }
        if station.node.is_member(station.key()) {
            self.follow();
        }
        let held = station.ledger().marks().held;
        let (reached, ahead): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.accused).into_iter().partition(|(_, it)| it.size <= held);
        self.accused = ahead;
        reached.into_values().for_each(|accused| self.compare(accused, None));
    }
}
