//! What the parts of one node's backbone share, and how its sockets see them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use coopmint_engine::{Error, Evidence, Ledger, Lineage, MintOptions, SnapshotDigest};
use coopmint_finality::message::{Heartbeat, Payment};
use coopmint_finality::{Decisions, HandoverError, Provenance, Status};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{BackboneRules, LogIndex, NodeKey, Roster};
use coopmint_relay::clock;
use coopmint_relay::link::{Identity, Link, Message};
use coopmint_relay::{Backbone, Node, Relay, Slots, Upstream, WhenFull};
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::agents::operations::{self, Operations};
use crate::agents::{Installation, Installer, duties};
use crate::evidence::checks;
use crate::joining::{self, Card, Contact, Directory, MAX_NAME_LEN, SEEDS_AT_ONCE};
use crate::mesh::{self, Mesh};
use crate::voter::{self, Request};
use crate::{Anchor, Signed, calls, routes};

/// Room for the voter's requests. Doubts take at most a quarter, since a sample is enough.
const REQUESTS_LEN: usize = 64;
const HANDOVER_TIME: Duration = Duration::from_secs(30);

/// An operator's choices for a node of a backbone.
#[derive(Clone)]
pub struct Settings {
    /// The data folder.
    pub data_dir: PathBuf,
    /// How this node mints, when it does.
    pub mint: MintOptions,
    /// Nodes to reach besides those in the chain file.
    pub contacts: Vec<Contact>,
    /// Whom to follow as a relay. With none, the node chooses.
    pub upstreams: Vec<Upstream>,
    /// What the ledger must hold.
    pub anchor: Option<Anchor>,
    /// Where others can reach this node, if they can.
    pub advertise: Option<SocketAddr>,
    /// What to call it.
    pub name: String,
    /// Votes even where it may have voted before and lost the record.
    pub vote_at_once: bool,
    /// Whether it installs approved releases.
    pub installer: Installer,
}

impl Settings {
    /// The longest name, in bytes.
    pub const MAX_NAME_LEN: usize = MAX_NAME_LEN;
}

/// One node's place in a backbone, as a super peer or as a relay.
pub struct Station {
    pub(crate) node: Arc<Node>,
    pub(crate) settings: Settings,
    pub(crate) rules: BackboneRules,
    pub(crate) identity: Identity,
    pub(crate) mesh: Mesh,
    pub(crate) operations: Operations,
    pub(crate) directory: Mutex<Directory>,
    /// Where the state machine stood a moment ago.
    pub(crate) status: watch::Sender<Status>,
    /// Mints that this node has seen proof against.
    pub(crate) convicts: Mutex<BTreeMap<NodeKey, Arc<Evidence>>>,
    requests: mpsc::Sender<Request>,
    pub(crate) needs_seed: AtomicBool,
    pub(crate) seats_for_seeds: Slots<IpAddr>,
    pub(crate) digests: Arc<tokio::sync::Mutex<Vec<SnapshotDigest>>>,
    pub(crate) installation: watch::Sender<Option<Installation>>,
}

impl Station {
    /// Joins `node`, whose chain has a backbone and whose API is at `api`, to that backbone.
    ///
    /// The future does the work. It ends once the node has stopped and its sockets are drained.
    pub fn open(
        node: Arc<Node>,
        settings: Settings,
        api: SocketAddr,
    ) -> (Arc<Station>, impl Future<Output = ()>) {
        let (chain, key) = (node.ledger().chain(), node.secret().clone());
        let is_local = settings.advertise.is_none_or(|address| address.ip().is_loopback());
        let mut directory = Directory::new(chain.id(), &settings.contacts, is_local);
        if let Some(address) = settings.advertise {
            let card = Card { address, name: settings.name.clone(), time: clock::now() };
            directory.file(Signed::new(&key, chain.id(), &card), true);
        }
        let ((mesh, links), (requests, requested)) = (Mesh::new(), mpsc::channel(REQUESTS_LEN));
        let station = Arc::new(Station {
            rules: chain.backbone().expect("only a backbone's node has a station"),
            identity: Identity { key, chain_id: chain.id(), api },
            mesh,
            operations: Operations::default(),
            directory: Mutex::new(directory),
            status: watch::Sender::default(),
            convicts: Mutex::default(),
            seats_for_seeds: Slots::new(SEEDS_AT_ONCE, WhenFull::EvenOut),
            digests: Default::default(),
            installation: watch::Sender::new(None),
            node,
            settings,
            requests,
            needs_seed: AtomicBool::new(false),
        });
        station.node.attach(station.clone());
        (station.clone(), async move {
            let mut tasks = JoinSet::new();
            tasks.spawn(joining::keep_up(station.clone()));
            tasks.spawn(joining::anchor::keep(station.clone()));
            tasks.spawn(station.node.vital("mesh", mesh::keep(station.clone())));
            tasks.spawn(station.node.vital("directory", joining::keep(station.clone())));
            tasks.spawn(station.node.vital("operations agent", operations::keep(station.clone())));
            tasks.spawn(station.node.vital("round of duties", duties::keep(station.clone())));
            voter::run(station, links, requested).await;
        })
    }

    /// Moves the mint away if it is here, for a node that is about to stop. Blocks, at most for `time`.
    pub fn step_down(&self, time: Duration) {
        if self.node.mint().is_some()
            && let Err(cause) = self.move_mint(None, time)
        {
            tracing::warn!("cannot hand the mint over: {cause}");
        }
    }

    fn move_mint(&self, to: Option<NodeKey>, time: Duration) -> Result<NodeKey, HandoverError> {
        let (reply, moved) = std::sync::mpsc::channel();
        self.requests
            .try_send(Request::HandOver(to, reply))
            .map_err(|_| HandoverError::Stopping)?;
        moved.recv_timeout(time).map_err(|_| HandoverError::TimedOut)?
    }

    /// Whether the node has stopped since its peers have pruned what it lacks.
    pub fn needs_seed(&self) -> bool {
        self.needs_seed.load(Relaxed)
    }

    pub(crate) fn relay(&self) -> &Relay {
        self.node.relay().expect("every node of a backbone follows others")
    }

    pub(crate) fn decisions(&self) -> Decisions {
        self.ledger().decisions().expect("only a backbone's node has a station")
    }

    /// Where `key` stands, if it has been heard from just now.
    pub(crate) fn alive(&self, key: NodeKey) -> Option<Heartbeat> {
        self.status.borrow().peers.get(&key).copied()
    }

    pub(crate) fn charges(&self) -> Vec<Arc<Evidence>> {
        self.convicts.lock().values().cloned().collect()
    }

    pub(crate) fn key(&self) -> NodeKey {
        self.identity.key.public()
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        self.node.ledger()
    }

    pub(crate) fn lineage(&self) -> Arc<Lineage> {
        self.ledger().lineage().expect("only a backbone's node has a station")
    }

    /// The roster that makes the next decision.
    pub(crate) fn roster(&self) -> Roster {
        self.lineage().trust.rosters().last().expect("there are the founders").clone()
    }

    pub(crate) async fn roster_changed(&self, from: &Roster) {
        let mut marks = self.ledger().watch();
        while self.roster() == *from && marks.changed().await.is_ok() {}
    }

    pub(crate) async fn dial(&self, key: NodeKey) -> Result<Link, String> {
        let address = self.address_of(key).ok_or("its address is not known")?;
        calls::dial(&self.identity, address, Some(key)).await
    }

    /// The followers that are not super peers.
    pub(crate) fn public_followers(&self) -> usize {
        let roster = self.roster();
        self.node.followers().into_iter().filter(|&key| !roster.has(key)).count()
    }

    /// The number of the newest decision that is known.
    pub(crate) fn decided(&self) -> u64 {
        self.ledger().newest_certificate().map_or(0, |newest| newest.decision.number)
    }

    /// Takes in a peer's certificates.
    pub(crate) async fn learn(&self, mut certificates: Vec<Certificate>) {
        certificates.truncate(Decisions::MAX_NEWS);
        self.certify(certificates, Provenance::Hearsay).await;
    }

    /// Takes certificates in, up to the first that does not hold.
    pub(crate) async fn certify(&self, certificates: Vec<Certificate>, from: Provenance) {
        let take = move |node: &Node, certificate: Certificate| {
            // The mint's signature on both of two histories is lost once one is set aside.
            certificate.decision.checkpoint.iter().for_each(|it| checks::compare(node, it));
            node.ledger().certify(&certificate.into(), from)
        };
        if certificates.is_empty() {
            return;
        }
        let taking = move |node: &Node| certificates.into_iter().try_for_each(|it| take(node, it));
        match self.node.blocking(taking).await {
            Ok(()) => {}
            Err(Error::Uncertified(cause)) => {
                tracing::debug!("a certificate does not hold: {cause}")
            }
            Err(error) => self.node.fail(error),
        }
    }

    fn why_stalled(&self) -> Option<String> {
        let (roster, us) = (self.roster(), self.key());
        let decided = self.decided();
        let is_voting = self.status.borrow().is_voting;
        let votes = |key| match key == us {
            true => is_voting,
            false => self.alive(key).is_some_and(|peer| peer.abstains_to <= decided),
        };
        let full = self.node.mint().is_some_and(|mint| mint.is_full());
        let waiting =
            if full { ", and the mint takes no more payments until there is one" } else { "" };
        if roster.has(us) && !roster.is_quorum(votes) {
            let percent = 100.0 * roster.stake(votes) as f64 / roster.stake(|_| true) as f64;
            return Some(format!(
                "no quorum: super peers with {percent:.0}% of the stake can vote{waiting}"
            ));
        }
        full.then(|| "the mint is waiting for the super peers to catch up with its tail".into())
    }
}

impl Backbone for Station {
    fn describe(&self, status: &mut Map<String, Value>) {
        let is_member = self.node.is_member(self.key());
        let settled = self.ledger().certificate().and_then(|it| it.decision.checkpoint);
        let (decided, Status { is_voting, grievance, .. }) =
            (self.decided(), &*self.status.borrow());
        let role = if is_member { "super-peer" } else { "relay" };
        let more = json!({
            "role": if self.node.mint().is_some() { "mint" } else { role },
            "name": self.settings.name,
            "decision": decided,
            "alerts": self.operations.open_alerts(),
            "voting": is_voting,
            "grievance": grievance.map(|it| it.to_string()),
            "checkpoint": settled.map(|it| Anchor::from(it).to_string()),
        });
        status.extend(more.as_object().cloned().unwrap_or_default());
    }

    fn stalled(&self) -> Option<String> {
        self.adrift().or_else(|| self.why_stalled())
    }

    fn routes(self: Arc<Self>) -> Router {
        routes::all(self)
    }

    fn refusal(&self, key: NodeKey) -> Option<String> {
        if self.agents().is_banned(key) {
            return Some("the follower's key is banned".into());
        }
        (!self.has_room()).then(|| "this super peer has its share of the followers".into())
    }

    fn answer(
        self: Arc<Self>,
        link: Link,
        address: SocketAddr,
        call: Vec<u8>,
    ) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            if let Err(cause) = calls::answer(self, (link, address), Message::Call(call)).await {
                tracing::debug!("the call from {address} has ended: {cause}");
            }
        })
    }

    fn hand_over(&self, to: Option<NodeKey>) -> Result<NodeKey, HandoverError> {
        self.move_mint(to, HANDOVER_TIME)
    }

    fn witness(&self, evidence: &Evidence) {
        self.convicts.lock().insert(evidence.accused().signer, evidence.clone().into());
        let _each_new_link_is_told_too = self.requests.try_send(Request::Accuse);
    }

    fn doubt(&self, index: LogIndex, transaction: &[u8]) {
        if self.requests.capacity() > REQUESTS_LEN * 3 / 4 {
            let _a_sample_is_enough =
                self.requests.try_send(Request::Doubt(index, Payment(transaction.to_vec())));
        }
    }
}
