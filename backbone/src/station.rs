//! What the parts of one node's backbone share, and how its sockets see them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use coopmint_engine::{Error, Evidence, Ledger, Lineage, MintOptions, Provenance, SnapshotDigest};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{BackboneRules, Epoch, LogIndex, NodeKey, Roster};
use coopmint_relay::clock;
use coopmint_relay::link::{Identity, Link, Message};
use coopmint_relay::{Backbone, Node, Slots, Upstream, WhenFull};
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::agents::operations::{self, Operations};
use crate::agents::{Installation, Installer, duties};
use crate::joining::{
    self, Card, Contact, Directory, MAX_CERTIFICATES, MAX_NAME_LEN, SEEDS_AT_ONCE,
};
use crate::mesh::{self, Gossip, Heard, Mesh, Standing};
use crate::voter::{self, Errand};
use crate::{Anchor, Signed, calls, routes};

const INBOX_LEN: usize = 4096;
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

/// What the voter has to say of itself.
#[derive(Default)]
pub(crate) struct Mood {
    pub(crate) resigned: Option<Epoch>,
    pub(crate) abstains_to: u64,
    /// Mints that this node has seen proof against.
    pub(crate) convicts: BTreeMap<NodeKey, Arc<Evidence>>,
    /// Why this node will not have the mint go on.
    pub(crate) grievance: Option<&'static str>,
}

/// One node's place in a backbone, as a super peer or as a relay.
pub struct Station {
    pub(crate) node: Arc<Node>,
    pub(crate) settings: Settings,
    pub(crate) rules: BackboneRules,
    pub(crate) identity: Identity,
    /// Names this run of the process. A term is given to a run, so no restart can go on with it.
    pub(crate) run: u64,
    pub(crate) mesh: Mesh,
    pub(crate) operations: Operations,
    pub(crate) directory: Mutex<Directory>,
    pub(crate) mood: Mutex<Mood>,
    pub(crate) inbox: mpsc::Sender<(NodeKey, Heard)>,
    pub(crate) errands: mpsc::Sender<Errand>,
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
        let ((inbox, heard), (errands, asked)) =
            (mpsc::channel(INBOX_LEN), mpsc::channel(INBOX_LEN));
        let station = Arc::new(Station {
            rules: chain.backbone().expect("only a backbone's node has a station"),
            identity: Identity { key, chain_id: chain.id(), api },
            run: rand::random(),
            mesh: Mesh::default(),
            operations: Operations::default(),
            directory: Mutex::new(directory),
            mood: Mutex::default(),
            seats_for_seeds: Slots::new(SEEDS_AT_ONCE, WhenFull::EvenOut),
            digests: Default::default(),
            installation: watch::Sender::new(None),
            node,
            settings,
            inbox,
            errands,
        });
        station.node.attach(station.clone());
        (station.clone(), async move {
            let mut tasks = JoinSet::new();
            tasks.spawn(joining::anchor::keep(station.clone()));
            tasks.spawn(station.node.vital("mesh", mesh::keep(station.clone())));
            tasks.spawn(station.node.vital("directory", joining::keep(station.clone())));
            tasks.spawn(station.node.vital("operations agent", operations::keep(station.clone())));
            tasks.spawn(station.node.vital("round of duties", duties::keep(station.clone())));
            voter::run(station, heard, asked).await;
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

    fn move_mint(&self, to: Option<NodeKey>, time: Duration) -> Result<NodeKey, String> {
        let (reply, moved) = std::sync::mpsc::channel();
        self.errands.try_send(Errand::HandOver(to, reply)).map_err(|_| "the node is stopping")?;
        moved.recv_timeout(time).map_err(|_| "the backbone has not agreed on a new mint in time")?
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

    pub(crate) fn standing(&self) -> Standing {
        let (resigned, abstains_to) = {
            let mood = self.mood.lock();
            (mood.resigned, mood.abstains_to)
        };
        Standing {
            run: self.run,
            decided: self.decided(),
            changes: self.lineage().changes.len() as u32,
            held: self.ledger().held_checkpoint().ok().flatten(),
            resigned,
            abstains_to,
            followers: self.public_followers() as u32,
        }
    }

    /// The number of the newest decision that is known.
    pub(crate) fn decided(&self) -> u64 {
        self.ledger().newest_certificate().map_or(0, |newest| newest.decision.number)
    }

    pub(crate) fn changes_after(&self, known: u32) -> Vec<Certificate> {
        let lineage = self.lineage();
        let lacking = lineage.changes.iter().skip(known as usize).take(MAX_CERTIFICATES);
        lacking.map(|change| Certificate::clone(change)).collect()
    }

    /// The certificates that a peer lacks.
    pub(crate) fn news_for(&self, peer: &Standing) -> Vec<Certificate> {
        let newest = self
            .ledger()
            .newest_certificate()
            .filter(|newest| newest.decision.number > peer.decided);
        self.changes_after(peer.changes).into_iter().chain(newest.as_deref().cloned()).collect()
    }

    /// Takes in a peer's certificates, up to the first that does not hold.
    pub(crate) async fn learn(&self, certificates: Vec<Certificate>) {
        for certificate in certificates.into_iter().take(MAX_CERTIFICATES + 1) {
            if !self.certify(certificate, Provenance::Hearsay).await {
                return;
            }
        }
    }

    pub(crate) async fn certify(&self, certificate: Certificate, from: Provenance) -> bool {
        let taken = self.node.blocking(move |node| {
            // The mint's signature on both sides of a fork is lost once the losing one is set aside.
            if let Some(Ok(Some(evidence))) =
                certificate.decision.checkpoint.map(|it| node.ledger().contradiction(&it))
            {
                tracing::error!("{}", node.convict(&evidence));
            }
            node.ledger().certify(&certificate.into(), from)
        });
        match taken.await {
            Ok(()) => return true,
            Err(Error::Uncertified(cause)) => {
                tracing::debug!("a certificate does not hold: {cause}")
            }
            Err(error) => self.node.fail(error),
        }
        false
    }

    fn why_stalled(&self) -> Option<String> {
        let (roster, us) = (self.roster(), self.key());
        let decided = self.decided();
        let votes = |key| {
            let standing = if key == us { Some(self.standing()) } else { self.mesh.alive(key) };
            standing.is_some_and(|standing| standing.abstains_to <= decided)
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
        let (decided, mood) = (self.decided(), self.mood.lock());
        let role = if is_member { "super-peer" } else { "relay" };
        let more = json!({
            "role": if self.node.mint().is_some() { "mint" } else { role },
            "name": self.settings.name,
            "decision": decided,
            "alerts": self.operations.open_alerts(),
            "voting": is_member && mood.abstains_to <= decided,
            "grievance": mood.grievance,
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

    fn hand_over(&self, to: Option<NodeKey>) -> Result<NodeKey, String> {
        self.move_mint(to, HANDOVER_TIME)
    }

    fn witness(&self, evidence: &Evidence) {
        self.mood.lock().convicts.insert(evidence.accused().signer, evidence.clone().into());
        self.mesh.broadcast(&Gossip::Evidence(evidence.clone().into()));
    }

    fn doubt(&self, index: LogIndex, transaction: &[u8]) {
        if self.errands.capacity() > INBOX_LEN - 16 {
            let _a_sample_is_enough =
                self.errands.try_send(Errand::Doubt(index, transaction.to_vec()));
        }
    }
}
