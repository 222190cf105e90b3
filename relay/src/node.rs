//! What all of a node's sockets share, and the one way in for payments.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bitcoin::Address;
use coopmint_engine::{Era, Error, Ledger, Mint};
use coopmint_protocol::{Event, LogIndex, NodeKey, ReceiptRun, SigningKey};
use tokio::sync::{Mutex, mpsc, watch};

use crate::activity::Activity;
use crate::door::Throttle;
use crate::lane::Lane;
use crate::meters::{History, Stopwatch};
use crate::pending::{Answers, Pending};
use crate::submissions::Submissions;
use crate::tier::{Arrival, Outlet, Peers, Relay};
use crate::{Backbone, Limits, Transport};

/// How long connections have to take their last answers when the node stops.
pub(crate) const GRACE: Duration = Duration::from_secs(3);

/// What a node does with a payment.
pub enum Role {
    /// Judges it.
    Mint(Arc<Mint>),
    /// Sends it upstream, unless a backbone has made this node its mint for a term.
    Relay(Box<Relay>),
}

impl Role {
    /// The ledger that it writes.
    pub fn ledger(&self) -> &Arc<Ledger> {
        match self {
            Role::Mint(mint) => mint.ledger(),
            Role::Relay(relay) => &relay.ledger,
        }
    }
}

/// Who handed this node a payment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Client,
    Follower,
}

/// A running node, as its sockets see it.
pub struct Node {
    pub(crate) secret: SigningKey,
    pub(crate) key: NodeKey,
    pub(crate) role: Role,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) activity: Activity,
    pub(crate) limits: Limits,
    pub(crate) transport: Transport,
    pub(crate) throttle: Throttle,
    /// The Bitcoin peers that have shaken hands.
    pub(crate) p2p_peers: AtomicUsize,
    pub(crate) peers: Peers,
    pub(crate) history: History,
    /// Connections that the cores hand over, since they ask for a link.
    pub(crate) link_arrivals: (mpsc::Sender<Arrival>, Mutex<mpsc::Receiver<Arrival>>),
    /// One per core.
    pub(crate) lanes: Vec<Lane>,
    next_lane: AtomicUsize,
    stop: watch::Sender<bool>,
    /// The cores that are still serving.
    pub(crate) serving: watch::Sender<usize>,
    failure: OnceLock<String>,
    pub(crate) backbone: OnceLock<Arc<dyn Backbone>>,
}

impl Node {
    /// A node that plays `role` on `cores` cores.
    pub fn new(
        key: SigningKey,
        role: Role,
        activity: Activity,
        (cores, transport): (usize, Transport),
        limits: Limits,
    ) -> Arc<Node> {
        let (arrive, arrivals) = mpsc::channel(limits.connections.max(1));
        let cores = cores.max(1);
        Arc::new(Node {
            key: key.public(),
            secret: key,
            ledger: role.ledger().clone(),
            role,
            activity,
            throttle: Throttle::new(limits.rejections_per_second),
            limits,
            transport,
            p2p_peers: AtomicUsize::new(0),
            peers: Peers::default(),
            history: History::default(),
            link_arrivals: (arrive, Mutex::new(arrivals)),
            lanes: (0..cores).map(|_| Lane::default()).collect(),
            next_lane: AtomicUsize::new(0),
            stop: watch::Sender::new(false),
            serving: watch::Sender::new(cores),
            failure: OnceLock::new(),
            backbone: OnceLock::new(),
        })
    }

    /// The node's ledger.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    /// Asks every socket to answer what it has taken, and close.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }

    /// Waits until the node is asked to stop.
    pub async fn stopping(&self) {
        self.stop.subscribe().wait_for(|&stop| stop).await.expect("the node holds the sender");
    }

    /// Waits until the cores have closed their connections, or have had their time to.
    pub async fn drained(&self) {
        let mut serving = self.serving.subscribe();
        let cores = async { serving.wait_for(|&cores| cores == 0).await.is_ok() };
        let _a_core_may_be_waiting_for_the_disk = tokio::time::timeout(GRACE, cores).await;
    }

    /// Stops the node, since it cannot go on.
    pub fn fail(&self, cause: impl ToString) {
        self.failure.get_or_init(|| cause.to_string());
        self.stop();
    }

    /// Why the node stopped by itself, if it did.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// The mint, if this node is one just now.
    pub fn mint(&self) -> Option<Arc<Mint>> {
        match &self.role {
            Role::Mint(mint) => Some(mint.clone()),
            Role::Relay(relay) => relay.minting.borrow().clone(),
        }
    }

    /// The same, once it has admitted all that waited for its term to begin.
    pub fn ready_mint(&self) -> Option<Arc<Mint>> {
        let is_ready = |relay: &Relay| matches!(*relay.flights.outlet.borrow(), Outlet::Direct(..));
        self.mint().filter(|_| self.relay().is_none_or(is_ready))
    }

    /// Why payments are not being answered, if they are not.
    pub fn stalled(&self) -> Option<String> {
        let of_backbone = || self.backbone.get()?.stalled();
        self.mint()
            .and_then(|mint| mint.stalled())
            .or_else(of_backbone)
            .or_else(|| self.relay()?.stalled())
    }

    pub(crate) fn relay(&self) -> Option<&Relay> {
        match &self.role {
            Role::Mint(_) => None,
            Role::Relay(relay) => Some(relay),
        }
    }

    /// A key as people see it.
    pub fn name(&self, key: NodeKey) -> Address {
        key.address(self.ledger.chain().rules().addresses)
    }

    /// A lane for a sender that is on no core. They are given out in turn.
    pub(crate) fn next_lane(&self) -> usize {
        self.next_lane.fetch_add(1, Relaxed) % self.lanes.len()
    }

    /// Takes payments, waiting while there is no room. Those taken later come later in the ledger.
    pub(crate) async fn take(
        &self,
        lane: usize,
        mut batch: Submissions,
        source: Source,
    ) -> Result<Pending, Error> {
        let (lane, stopwatch) = (&self.lanes[lane], Stopwatch::start(batch.len()));
        let Some(Relay { flights, .. }) = self.relay() else {
            let indexes = lane.admit(batch).await?;
            return Ok(
                Pending::ordered(Answers { indexes, era: Era::default() }, None).timed(stopwatch)
            );
        };
        let mut outlets = flights.outlet.subscribe();
        loop {
            let outlet = *outlets.borrow_and_update();
            let taken = match outlet {
                Outlet::Queue => flights.push(batch, source).await,
                Outlet::Draining => Err(batch),
                Outlet::Direct(_, era) => match lane.admit(batch.clone()).await {
                    Ok(indexes) => flights.adopt(batch, Answers { indexes, era }, outlet),
                    Err(_) => Err(batch),
                },
            };
            match taken {
                Ok(pending) => {
                    // A repeat may be final already, and then no decision would bring its answer.
                    flights.confirm(self.ledger.marks());
                    return Ok(pending.timed(stopwatch));
                }
                Err(given_back) => batch = given_back,
            }
            outlets.changed().await.map_err(|_| Error::Stopped)?;
        }
    }

    /// Submits from outside the cores, in order, and waits until every answer is final.
    pub(crate) async fn submit(&self, batches: Vec<Submissions>) -> Result<Vec<LogIndex>, Error> {
        let (lane, mut pending) = (self.next_lane(), Vec::new());
        for batch in batches {
            pending.push(self.take(lane, batch, Source::Client).await?);
        }
        let mut answers = Vec::new();
        for pending in pending {
            answers.extend(pending.settled(&self.ledger).await?);
        }
        Ok(answers)
    }

    /// Runs `work`, which may read the disk or wait, off the runtime's own threads.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        let node = self.clone();
        match tokio::task::spawn_blocking(move || work(&node)).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // Cancelled: the runtime is ending, and this task with it.
            Err(_) => std::future::pending().await,
        }
    }
}

/// The number of rejections among a run's receipts.
pub(crate) fn rejections(run: &ReceiptRun) -> u32 {
    let events = run.entries.iter().map(|(entry, _)| entry.event);
    events.filter(|event| matches!(event, Event::Rejected { .. })).count() as u32
}
