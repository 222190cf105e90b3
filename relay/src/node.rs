//! What all of a node's sockets share, and the one way in for payments.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bitcoin::Address;
use coopmint_engine::{Error, Ledger, Mint};
use coopmint_protocol::{Event, LogIndex, NodeKey, ReceiptRun, SigningKey};
use tokio::sync::{Mutex, mpsc, oneshot, watch};

use crate::activity::Activity;
use crate::door::Throttle;
use crate::lane::Lane;
use crate::submissions::Submissions;
use crate::tier::{Arrival, Peers, Relay};
use crate::{Limits, Transport};

/// How long connections have to take their last answers when the node stops.
pub(crate) const GRACE: Duration = Duration::from_secs(3);

/// What a node does with a payment.
pub enum Role {
    /// Judges it.
    Mint(Arc<Mint>),
    /// Sends it upstream.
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

/// Payments that have their place in line, and whose answers are to come.
pub(crate) enum Pending {
    Ordered(Vec<LogIndex>),
    Forwarded(oneshot::Receiver<Vec<LogIndex>>),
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
    /// Connections that the cores hand over, since they ask for a link.
    pub(crate) link_arrivals: (mpsc::Sender<Arrival>, Mutex<mpsc::Receiver<Arrival>>),
    /// One per core.
    pub(crate) lanes: Vec<Lane>,
    next_lane: AtomicUsize,
    stop: watch::Sender<bool>,
    /// The cores that are still serving.
    pub(crate) serving: watch::Sender<usize>,
    failure: OnceLock<String>,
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
            link_arrivals: (arrive, Mutex::new(arrivals)),
            lanes: (0..cores).map(|_| Lane::default()).collect(),
            next_lane: AtomicUsize::new(0),
            stop: watch::Sender::new(false),
            serving: watch::Sender::new(cores),
            failure: OnceLock::new(),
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
    pub(crate) fn fail(&self, cause: impl ToString) {
        self.failure.get_or_init(|| cause.to_string());
        self.stop();
    }

    /// Why the node stopped by itself, if it did.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// The mint, if this node is one.
    pub fn mint(&self) -> Option<&Mint> {
        match &self.role {
            Role::Mint(mint) => Some(mint),
            Role::Relay(_) => None,
        }
    }

    pub(crate) fn relay(&self) -> Option<&Relay> {
        match &self.role {
            Role::Mint(_) => None,
            Role::Relay(relay) => Some(relay),
        }
    }

    /// A key as people see it.
    pub(crate) fn name(&self, key: NodeKey) -> Address {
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
        batch: Submissions,
        source: Source,
    ) -> Result<Pending, Error> {
        match &self.role {
            Role::Mint(_) => self.lanes[lane].admit(batch).await.map(Pending::Ordered),
            Role::Relay(relay) => relay.forward(batch, source).await.map(Pending::Forwarded),
        }
    }

    /// Waits until the answers may be given, and returns the entry that answers each payment.
    pub(crate) async fn settle(&self, pending: Pending) -> Result<Vec<LogIndex>, Error> {
        match pending {
            Pending::Ordered(answers) => {
                let end = answers.iter().max().map_or(LogIndex(0), |last| last.next());
                self.ledger.reach(end).await.map(|()| answers)
            }
            Pending::Forwarded(answers) => answers.await.map_err(|_| Error::Stopped),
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
            answers.extend(self.settle(pending).await?);
        }
        Ok(answers)
    }

    /// The receipts of settled `answers`, in order, in as few runs as hold them.
    pub(crate) fn receipts(
        &self,
        mut answers: &[LogIndex],
    ) -> impl Iterator<Item = Result<ReceiptRun, Error>> {
        std::iter::from_fn(move || {
            let consecutive = answers.chunk_by(|a, b| a.next() == *b).next()?;
            let run = self.ledger.receipts(consecutive[0]..consecutive.last()?.next());
            answers = run.as_ref().map_or(&[], |run| &answers[run.entries.len()..]);
            Some(run)
        })
    }

    /// Runs `work`, which may read the disk or wait, off the runtime's own threads.
    pub(crate) async fn blocking<T: Send + 'static>(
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
