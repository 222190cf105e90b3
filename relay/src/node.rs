//! What all of a node's sockets share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bitcoin::{Address, Amount};
use coopmint_engine::{CLOCK_TOLERANCE, Error, Ledger, Mint};
use coopmint_protocol::{LogIndex, NodeKey, SigningKey};
use tokio::sync::{Mutex, mpsc, watch};

use crate::activity::{Activity, ProvenRecord};
use crate::budget::Budgets;
use crate::listener::LinkArrival;
use crate::meters::History;
use crate::queue::AdmissionQueue;
use crate::readers::Readers;
use crate::tier::{Destination, Peers, Relay};
use crate::window::Window;
use crate::{Backbone, Limits, Transport, clock};

/// Keeps an answer far below the longest message of a link.
const MAX_ACTIVITY_LEN: usize = 512 << 10;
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

/// A running node, as its sockets see it.
pub struct Node {
    pub(crate) secret: SigningKey,
    pub(crate) key: NodeKey,
    pub(crate) role: Role,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) activity: Activity,
    pub(crate) limits: Limits,
    pub(crate) transport: Transport,
    pub(crate) budgets: Budgets,
    pub(crate) readers: Readers,
    pub(crate) window: Arc<Window>,
    pub(crate) peers: Peers,
    pub(crate) history: History,
    /// Connections that the cores hand over, since they ask for a link.
    pub(crate) link_arrivals: (mpsc::Sender<LinkArrival>, Mutex<mpsc::Receiver<LinkArrival>>),
    /// One per core.
    pub(crate) queues: Vec<AdmissionQueue>,
    /// For what would hold a core too long.
    pub(crate) slow_queue: AdmissionQueue,
    next_core: AtomicUsize,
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
        let (arrive, arrivals) = mpsc::channel(limits.connections + Limits::EXTRA_CONNECTIONS);
        let cores = cores.max(1);
        let budgets = Budgets::new(&limits, cores);
        Arc::new(Node {
            key: key.public(),
            secret: key,
            ledger: role.ledger().clone(),
            role,
            activity,
            readers: Readers::new(budgets.threads()),
            budgets,
            window: Window::new(),
            limits,
            transport,
            peers: Peers::default(),
            history: History::default(),
            link_arrivals: (arrive, Mutex::new(arrivals)),
            queues: (0..cores).map(|_| AdmissionQueue::default()).collect(),
            slow_queue: AdmissionQueue::default(),
            next_core: AtomicUsize::new(0),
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

    /// The node's public key.
    pub fn key(&self) -> NodeKey {
        self.key
    }

    /// What peers may ask of it.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Its backbone, if its chain has one.
    pub fn backbone(&self) -> Option<&Arc<dyn Backbone>> {
        self.backbone.get()
    }

    /// Joins the node to its backbone. It comes before any socket is served.
    pub fn attach(&self, backbone: Arc<dyn Backbone>) {
        assert!(self.backbone.set(backbone).is_ok(), "a node has one backbone");
    }

    /// The node's key.
    pub fn secret(&self) -> &SigningKey {
        &self.secret
    }

    /// Whether `key` is a super peer of the newest roster.
    pub fn is_member(&self, key: NodeKey) -> bool {
        let lineage = self.ledger.lineage();
        lineage.is_some_and(|all| all.trust.rosters().last().is_some_and(|roster| roster.has(key)))
    }

    /// The nodes that follow this one.
    pub fn followers(&self) -> Vec<NodeKey> {
        self.peers.followers()
    }

    /// The last records of the activity log, at most `count`, each with its proof.
    pub fn recent_activity(&self, count: u64) -> Result<Vec<ProvenRecord>, Error> {
        let (checkpoint, mut records, mut len) = (self.activity.checkpoint(), Vec::new(), 0);
        for index in (checkpoint.size.0.saturating_sub(count)..checkpoint.size.0).rev() {
            let record = self.activity.prove(LogIndex(index), checkpoint)?;
            len += record.body.len();
            records.insert(0, record);
            if len > MAX_ACTIVITY_LEN {
                break;
            }
        }
        Ok(records)
    }

    /// The size of the longest ledger that an upstream has shown.
    pub fn upstream_size(&self) -> LogIndex {
        self.relay().map_or(LogIndex(0), Relay::upstream_size)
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

    /// Runs a task that the node cannot do without. If it ends before the node does, so does that.
    pub fn vital<F: Future>(
        self: &Arc<Node>,
        name: &'static str,
        task: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let node = self.clone();
        async move {
            let output = task.await;
            if !*node.stop.borrow() {
                node.fail(format!("the {name} has ended"));
            }
            output
        }
    }

    /// Judges the submissions that are too long for a core, on the calling thread, until the end.
    pub fn run_slow_queue(&self) -> std::io::Result<()> {
        let ended = async {
            self.stopping().await;
            self.drained().await;
        };
        Transport::Epoll.block_on(async |transport| {
            let judging = self.slow_queue.run(async || self.mint_with_room().await, transport);
            tokio::select! { () = judging => {}, () = ended => {} }
            self.slow_queue.close();
        })
    }

    /// What the operator should know of.
    pub fn warnings(&self) -> Vec<String> {
        let lag = Duration::from_micros(self.ledger.time().0.saturating_sub(clock::now().0));
        let is_behind = (lag > CLOCK_TOLERANCE)
            .then(|| format!("this node's clock is {} s behind the ledger's time", lag.as_secs()));
        let own = [self.stalled(), clock::trouble(), is_behind];
        own.into_iter().flatten().chain(self.ledger.upkeep().troubles()).collect()
    }

    /// What 1,000 virtual bytes must pay just now.
    pub fn least_fee_rate(&self) -> Amount {
        self.mint()
            .map_or_else(|| self.ledger.forecast().least_fee_rate(), |mint| mint.least_fee_rate())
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
        let is_ready = |relay: &Relay| {
            matches!(*relay.forwarding.destination.borrow(), Destination::Direct(..))
        };
        self.mint().filter(|_| self.relay().is_none_or(is_ready))
    }

    /// The same, once its tail is short enough to take more.
    pub(crate) async fn mint_with_room(&self) -> Option<Arc<Mint>> {
        let Some(relay) = self.relay() else { return self.mint() };
        let (mut marks, mut minting) = (self.ledger.watch(), relay.minting.subscribe());
        loop {
            match self.mint() {
                Some(mint) if mint.is_full() => {}
                mint => return mint,
            }
            tokio::select! { _ = marks.changed() => {}, _ = minting.changed() => {} }
        }
    }

    /// Why payments are not being answered, if they are not.
    pub fn stalled(&self) -> Option<String> {
        let of_backbone = || self.backbone.get()?.stalled();
        self.mint()
            .and_then(|mint| mint.stalled())
            .or_else(of_backbone)
            .or_else(|| self.relay()?.stalled())
    }

    /// The part of it that follows others, unless it is a lone mint.
    pub fn relay(&self) -> Option<&Relay> {
        match &self.role {
            Role::Mint(_) => None,
            Role::Relay(relay) => Some(relay),
        }
    }

    /// A key as people see it.
    pub fn name(&self, key: NodeKey) -> Address {
        key.address(self.ledger.chain().rules().addresses)
    }

    /// A core for a sender that is on no core. They are given out in turn.
    pub(crate) fn next_core(&self) -> usize {
        self.next_core.fetch_add(1, Relaxed) % self.queues.len()
    }
}
