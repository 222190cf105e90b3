//! A node's links to other nodes: down to those that follow it, and, for a relay, up.
//!
//! Payments go up, merged into batches. The ledger and the receipts come down.

mod downstream;
mod fetch;
mod forwarding;
mod peers;
mod primary;
mod relay;
mod term;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Error, Follower};
use coopmint_protocol::{Checkpoint, LogIndex};
use tokio::task::JoinSet;

use crate::Node;
use crate::activity::{Action, is_signed_by};
use crate::budget::Connection;
use crate::link::{Heartbeat, Identity, LinkError, Peer};
pub(crate) use downstream::Arrival;
pub(crate) use forwarding::Destination;
pub use forwarding::Forwarding;
pub(crate) use peers::Peers;
pub use relay::{Relay, Upstream};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(1);
/// What the record of a heartbeat counts as in a follower's budget.
const HEARTBEAT_ENTRIES: f64 = 3.0;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const PRUNE_EVERY: Duration = Duration::from_secs(60);

/// Keeps the node's links until it stops. `api` is where peers find its HTTP API.
///
/// The ledger is closed only after `backbone` has ended, since that may hold the log.
pub async fn keep_links(node: Arc<Node>, api: SocketAddr, backbone: impl Future) {
    let identity = Identity { key: node.secret.clone(), chain_id: node.ledger.chain().id(), api };
    let mut tasks = JoinSet::new();
    tasks.spawn(keep_upstreams(node.clone(), identity.clone()));
    tasks.spawn(fetch::keep(node.clone(), identity.clone()));
    tasks.spawn(keep_final(node.clone()));
    let slots = Arc::new(downstream::LinkSlots::new(&node.limits));
    let mut arrivals = node.link_arrivals.1.lock().await;
    let mut pruning = tokio::time::interval(PRUNE_EVERY);
    loop {
        tokio::select! {
            () = node.stopping() => break,
            Some(arrival) = arrivals.recv() => {
                tasks.spawn(downstream::serve(node.clone(), identity.clone(), arrival, slots.clone()));
            }
            _ = pruning.tick() => {
                let node = node.clone();
                tasks.spawn_blocking(move || report("prune the activity log", node.activity.prune()));
            }
            Some(_) = tasks.join_next() => {}
        }
    }
    // A relay's clients are owed answers that are still on their way down.
    node.drained().await;
    backbone.await;
    tasks.shutdown().await;
    node.blocking(|node| {
        report("commit the activity log", node.activity.commit());
        report("close the ledger", node.relay().map_or(Ok(()), Relay::close));
    })
    .await;
}

/// Keeps a link to each upstream, and starts afresh whenever they are chosen anew.
async fn keep_upstreams(node: Arc<Node>, us: Identity) {
    let Some(relay) = node.relay() else { return };
    let mut chosen = relay.upstreams.subscribe();
    loop {
        let mut links = JoinSet::new();
        for (rank, upstream) in relay.enlist().into_iter().enumerate() {
            links.spawn(upstream::keep(node.clone(), us.clone(), rank, upstream));
        }
        let _the_relay_holds_the_sender = chosen.changed().await;
        links.shutdown().await;
    }
}

/// Acts on every decision: gives the final answers, and sets aside a tail that has lost.
async fn keep_final(node: Arc<Node>) {
    let Some(relay) = node.relay().filter(|_| node.ledger.is_backbone()) else { return };
    let mut marks = node.ledger.watch();
    let mut minting = relay.minting.subscribe();
    loop {
        let now = *marks.borrow_and_update();
        relay.forwarding.confirm(now);
        if minting.borrow_and_update().is_none() && node.ledger.stray_from().is_some() {
            let straightened = node.blocking(|node| node.with_follower(Follower::straighten)).await;
            if let Ok(Err(error)) = straightened {
                return node.fail(error);
            }
        }
        tokio::select! { _ = marks.changed() => {}, _ = minting.changed() => {} }
    }
}

fn report<T>(job: &str, outcome: Result<T, impl std::fmt::Display>) {
    if let Err(error) = outcome {
        tracing::warn!("cannot {job}: {error}");
    }
}

/// Why a link ends.
#[derive(Debug, thiserror::Error)]
enum LinkFailure {
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The peer has broken the protocol, or is of no use.
    #[error("{0}")]
    Peer(String),
    #[error("it is withholding the ledger or its answers")]
    Withholding,
    /// The peer has passed on something false that the mint signed. Evidence is saved.
    #[error("{0}")]
    Misconduct(String),
    /// This node has failed, or has set a tail aside.
    #[error(transparent)]
    Local(#[from] Error),
}

impl LinkFailure {
    fn peer(cause: impl ToString) -> LinkFailure {
        LinkFailure::Peer(cause.to_string())
    }
}

impl From<coopmint_log::Error> for LinkFailure {
    fn from(error: coopmint_log::Error) -> LinkFailure {
        LinkFailure::Local(error.into())
    }
}

/// Every link loop runs until something breaks.
type Endless = Result<std::convert::Infallible, LinkFailure>;

/// The activity log's side of a link.
impl Node {
    /// Adds a record, first committing those before it if they are many.
    async fn log(self: &Arc<Node>, action: Action) -> Result<LogIndex, LinkFailure> {
        if self.activity.is_backed_up() {
            self.commit_activity().await?;
        }
        Ok(self.activity.record(action, self.ledger.size()))
    }

    /// A checkpoint that covers the record at `index`.
    async fn cover(self: &Arc<Node>, index: LogIndex) -> Result<Checkpoint, LinkFailure> {
        match self.activity.checkpoint() {
            checkpoint if checkpoint.size > index => Ok(checkpoint),
            _ => self.commit_activity().await,
        }
    }

    async fn commit_activity(self: &Arc<Node>) -> Result<Checkpoint, LinkFailure> {
        let committed = self.unmetered(|node| node.activity.commit()).await;
        Ok(committed.inspect_err(|error| self.fail_unless_disk_full(error))?)
    }

    fn fail_unless_disk_full(&self, error: &coopmint_log::Error) {
        if !error.is_disk_full() {
            self.fail(error);
        }
    }

    /// Logs a peer's checkpoints, once its signature is checked.
    async fn hear(
        self: &Arc<Node>,
        peer: Peer,
        activity: Checkpoint,
        ledger: Option<Checkpoint>,
    ) -> Result<(), LinkFailure> {
        if !is_signed_by(&activity, peer.key, self.ledger.chain().id()) {
            return Err(LinkFailure::peer("its activity checkpoint is not signed by its key"));
        }
        let (activity, ledger) = (activity.into(), ledger.map(Box::new));
        self.log(Action::Heard { peer: peer.key, activity, ledger }).await.map(drop)
    }

    /// Where this node stands. `theirs` is the size of the receiver's ledger, if it is downstream.
    fn heartbeat(&self, theirs: Option<LogIndex>) -> Result<Box<Heartbeat>, LinkFailure> {
        let (ledger, log) = (self.ledger.checkpoint()?, self.ledger.log());
        let prefix = match ledger.zip(theirs) {
            Some((ours, theirs)) if theirs < ours.size => {
                Some((log.head_at(theirs)?, log.consistency(theirs, ours.size)?))
            }
            _ => None,
        };
        Ok(Box::new(Heartbeat { activity: self.activity.checkpoint(), ledger, prefix }))
    }
}

/// Logs a peer's heartbeats, at their due pace and only when they bring news of the ledger.
///
/// An idle network's logs thus stand still, and a flood of heartbeats fills no disk. A stranger's are
/// logged only out of what the budget has to spare.
#[derive(Default)]
struct Heartbeats {
    last: Option<(Instant, Option<Checkpoint>)>,
}

impl Heartbeats {
    async fn hear(
        &mut self,
        node: &Arc<Node>,
        peer: Peer,
        heartbeat: &Heartbeat,
    ) -> Result<(), LinkFailure> {
        let is_news = |(time, ledger): (Instant, _)| {
            ledger != heartbeat.ledger && time.elapsed() >= HEARTBEAT_EVERY / 2
        };
        let may_log = |it: Arc<Connection>| it.account.take_spare_entries(HEARTBEAT_ENTRIES);
        if self.last.is_none_or(is_news) && Connection::current().is_none_or(may_log) {
            self.last = Some((Instant::now(), heartbeat.ledger));
            node.hear(peer, heartbeat.activity, heartbeat.ledger).await?;
        }
        Ok(())
    }
}
