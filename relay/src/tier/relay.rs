//! What lets a node follow others: its upstreams, its follower, and its evidence.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use coopmint_engine::{Error, Follower, Ledger, Mint};
use coopmint_protocol::{LogIndex, NodeKey};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, mpsc, watch};

use super::forwarding::{Forwarding, ForwardingJob};

const EVIDENCE_DIR: &str = "evidence";

/// A node to follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upstream {
    /// Its `--listen` address.
    pub address: SocketAddr,
    /// The key that it must prove, if the operator has named one.
    pub key: Option<NodeKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    /// The first attempt is under way.
    Connecting,
    /// It supplies the ledger and takes the payments.
    Primary,
    /// Its checkpoints are cross-checked.
    Backup,
    /// It is tried again and again.
    Down,
    /// It passed on something false, and is not tried again until a restart.
    Banned,
}

/// How things stand with one upstream.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct UpstreamStatus {
    pub(super) address: SocketAddr,
    pub(super) state: State,
    /// The size of its ledger, by the mint's signature.
    pub(super) log_size: LogIndex,
    /// Why its last link ended.
    pub(super) error: Option<String>,
    #[serde(skip)]
    pub(super) has_withheld: bool,
    /// The most that it had shown when a primary was left.
    #[serde(skip)]
    pub(super) promised: LogIndex,
    /// The same, once it has had its turn or has hung up. Its word counts only if the ledger is there.
    #[serde(skip)]
    pub(super) owes: LogIndex,
}

/// The part of a node that follows others. Every node of a backbone has it, the mint too.
pub struct Relay {
    pub(super) upstreams: watch::Sender<Vec<Upstream>>,
    pub(super) statuses: watch::Sender<Vec<UpstreamStatus>>,
    /// Whom a super peer takes a second feed from.
    pub(super) fetch: watch::Sender<Option<Upstream>>,
    /// This super peer sends its payments to another that is not the mint.
    pub(super) is_on_detour: AtomicBool,
    /// Asks the primary to make way for a backup.
    pub(super) leave: Notify,
    /// Its payments.
    pub forwarding: Forwarding,
    /// Whichever link holds this is the primary.
    pub(super) primary: tokio::sync::Mutex<mpsc::Receiver<ForwardingJob>>,
    /// This node's mint, during a term of its own.
    pub(crate) minting: watch::Sender<Option<Arc<Mint>>>,
    pub(crate) ledger: Arc<Ledger>,
    pub(super) follower: Mutex<Option<Follower>>,
    pub(super) evidence_dir: PathBuf,
    /// What was said of each kind of charge against a key. One file is enough for all of that kind.
    pub(super) convictions: Mutex<BTreeMap<(NodeKey, &'static str), String>>,
}

impl Relay {
    /// Follows `upstreams`: the first that answers as the primary, and the rest as backups.
    pub fn new(follower: Follower, upstreams: Vec<Upstream>, data_dir: &Path) -> Relay {
        let (forwarding, waiting) = Forwarding::new();
        let relay = Relay {
            statuses: watch::Sender::default(),
            upstreams: watch::Sender::new(upstreams),
            fetch: watch::Sender::new(None),
            is_on_detour: AtomicBool::new(false),
            leave: Notify::new(),
            forwarding,
            primary: tokio::sync::Mutex::new(waiting),
            minting: watch::Sender::new(None),
            ledger: follower.ledger().clone(),
            follower: Mutex::new(Some(follower)),
            evidence_dir: data_dir.join(EVIDENCE_DIR),
            convictions: Mutex::default(),
        };
        relay.enlist();
        relay
    }

    /// Sets a super peer's links: its upstream, whether that is other than the mint, and whom it
    /// takes a second feed from.
    pub fn set_route(
        &self,
        (upstream, is_detour): (Option<Upstream>, bool),
        fetch: Option<Upstream>,
    ) {
        self.is_on_detour.store(is_detour, SeqCst);
        self.choose(upstream.as_slice());
        self.fetch.send_if_modified(|old| std::mem::replace(old, fetch) != fetch);
    }

    /// Has the primary make way for a backup, if there is one.
    pub fn leave_upstream(&self) {
        self.leave.notify_waiters();
    }

    /// The upstreams that have been left for keeping this node waiting.
    pub fn withholders(&self) -> Vec<SocketAddr> {
        self.statuses.borrow().iter().filter(|it| it.has_withheld).map(|it| it.address).collect()
    }

    /// Follows `upstreams` from now on.
    pub fn choose(&self, upstreams: &[Upstream]) {
        if *self.upstreams.borrow() != upstreams {
            self.upstreams.send_replace(upstreams.into());
        }
    }

    /// Starts the statuses afresh, for the upstreams that it returns.
    pub(super) fn enlist(&self) -> Vec<Upstream> {
        let upstreams = self.upstreams.borrow().clone();
        let status = |&Upstream { address, .. }| UpstreamStatus {
            address,
            state: State::Connecting,
            log_size: LogIndex(0),
            error: None,
            has_withheld: false,
            promised: LogIndex(0),
            owes: LogIndex(0),
        };
        self.statuses.send_replace(upstreams.iter().map(status).collect());
        upstreams
    }

    pub(crate) fn statuses(&self) -> Vec<UpstreamStatus> {
        self.statuses.borrow().clone()
    }

    /// The size of the longest ledger that is certified, or that an upstream has shown.
    pub fn upstream_size(&self) -> LogIndex {
        // On a backbone any super peer can sign for a size, so one that has failed is not believed.
        let size = if self.ledger.is_backbone() { self.ledger.size() } else { LogIndex(u64::MAX) };
        let certified = self.ledger.newest_certificate().map(|it| it.decision.size());
        let statuses = self.statuses.borrow();
        let shown = statuses.iter().filter(|it| it.owes <= size).map(|it| it.log_size);
        shown.chain(certified).max().unwrap_or_default()
    }

    /// Why payments are waiting, if they are.
    pub(crate) fn stalled(&self) -> Option<String> {
        let has_primary =
            self.statuses.borrow().iter().any(|status| status.state == State::Primary);
        (!has_primary && self.minting.borrow().is_none())
            .then(|| "no upstream is being followed".into())
    }

    pub(super) fn update(&self, rank: usize, change: impl FnOnce(&mut UpstreamStatus)) {
        self.statuses.send_modify(|statuses| {
            let status = &mut statuses[rank];
            change(status);
            if status.state != State::Backup {
                status.owes = status.promised;
            }
        });
    }

    pub(super) fn close(&self) -> Result<(), Error> {
        self.follower.lock().take().map_or(Ok(()), Follower::close)
    }
}
