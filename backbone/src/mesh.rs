//! The links between super peers: each dials every other, and speaks on the link that it made.
//!
//! Nothing waits for a slow peer. What does not fit its queue is dropped, and agreement makes up
//! for it. Each peer has only a few messages waiting here, so none can crowd the others out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::Evidence;
use coopmint_finality::message::{Heartbeat, Hello, Message as Said, Packet, Payment};
use coopmint_protocol::NodeKey;
use coopmint_protocol::certificate::Certificate;
use coopmint_relay::link::{Link, Message};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::Signed;
use crate::calls::{self, Call, CallError};
use crate::joining::Discovery;
use crate::replica::Replica;

/// A link that has carried nothing for this long is made anew: TCP may have backed off for longer.
const STALE: Duration = Duration::from_millis(2500);
const REDIAL: Duration = Duration::from_millis(100);
/// The messages that may wait to go to one peer, and that one peer may have waiting here.
const OUTBOX_LEN: usize = 256;
const INBOX_LEN: usize = 8;

/// One message of the mesh, after its hello. The names are those on the wire.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Gossip {
    /// Where the sender stands.
    #[serde(rename = "standing")]
    Heartbeat(Box<Heartbeat>),
    /// A step towards a decision.
    Agree(Packet),
    /// What the receiver lacks.
    Certificates(Vec<Certificate>),
    /// Payments that the mint ignores or refuses.
    #[serde(rename = "plea")]
    Complaint(Vec<Payment>),
    /// A charge against a mint, which the receiver checks for itself.
    Evidence(Box<Evidence>),
    /// The mint's signed state, for the next host.
    Handover(Signed),
}

/// What the state machine has said, as a link carries it.
pub(crate) fn encode(said: Said) -> Message {
    calls::message(&match said {
        Said::Hello(hello) => return calls::message(&Call::Mesh(hello)),
        Said::Heartbeat(heartbeat) => Gossip::Heartbeat(heartbeat),
        Said::Agree(packet) => Gossip::Agree(packet),
        Said::Certificates(certificates) => Gossip::Certificates(certificates),
        Said::Complaint(payments) => Gossip::Complaint(payments),
    })
}

/// What goes to one peer. A message for all is encoded once.
pub(crate) type Outbox = mpsc::Sender<Arc<Message>>;

/// What happens on the links to and from one peer.
pub(crate) enum Event {
    /// A link to it is open, and carries this.
    Dialled(Outbox),
    /// A link from it has opened.
    Hello(Box<Hello>),
    /// It has said this.
    Gossip(Gossip),
    /// A link from it has ended.
    HungUp,
}

/// An event, its peer, and the peer's permit, which is held until the event has been dealt with.
pub(crate) type Delivery = (NodeKey, Event, Option<OwnedSemaphorePermit>);

/// The ends of the links, for whoever takes their events.
pub(crate) struct Mesh {
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    /// Every event holds one of its peer's permits, but for the end of a link whose hello did.
    events: mpsc::UnboundedSender<Delivery>,
    permits: parking_lot::Mutex<BTreeMap<NodeKey, Arc<Semaphore>>>,
}

/// Reports the end of a link, however its task ends.
struct HangUpGuard<'a>(&'a Mesh, NodeKey);

impl Drop for HangUpGuard<'_> {
    fn drop(&mut self) {
        let _the_voter_may_have_stopped = self.0.events.send((self.1, Event::HungUp, None));
    }
}

impl Mesh {
    pub(crate) fn new(
        replica: Arc<Replica>,
        discovery: Arc<Discovery>,
        events: mpsc::UnboundedSender<Delivery>,
    ) -> Mesh {
        Mesh { replica, discovery, events, permits: Default::default() }
    }

    async fn tell(&self, key: NodeKey, event: Event) {
        let new = || Arc::new(Semaphore::new(INBOX_LEN));
        let permits = self.permits.lock().entry(key).or_insert_with(new).clone();
        let permit = permits.acquire_owned().await.ok();
        let _the_voter_may_have_stopped = self.events.send((key, event, permit));
    }

    /// Keeps a link to every other member, for as long as this node is one.
    pub(crate) async fn keep(self: Arc<Self>) {
        let (mut tasks, mut dialled) = (JoinSet::new(), BTreeMap::<NodeKey, AbortHandle>::new());
        loop {
            let (roster, us) = (self.replica.roster(), self.replica.key());
            let is_wanted = |key| key != us && roster.has(us) && roster.has(key);
            dialled.iter().filter(|(key, _)| !is_wanted(**key)).for_each(|(_, task)| task.abort());
            dialled.retain(|&key, _| is_wanted(key));
            self.permits.lock().retain(|&key, _| roster.has(key));
            for key in roster.keys().filter(|&key| is_wanted(key)) {
                dialled.entry(key).or_insert_with(|| tasks.spawn(self.clone().dial(key)));
            }
            while tasks.try_join_next().is_some() {}
            self.replica.roster_changed(&roster).await;
        }
    }

    async fn dial(self: Arc<Self>, key: NodeKey) {
        loop {
            if let Err(cause) = self.speak(key).await {
                tracing::debug!("no link to super peer {key}: {cause}");
            }
            sleep(REDIAL).await;
        }
    }

    async fn speak(&self, key: NodeKey) -> Result<(), CallError> {
        let Link { mut reader, mut writer, .. } = self.discovery.dial(key).await?;
        let (outbox, mut queued) = mpsc::channel(OUTBOX_LEN);
        self.tell(key, Event::Dialled(outbox)).await;
        let writing = async {
            while let Some(message) = queued.recv().await {
                writer.send(&message).await?;
            }
            Ok(())
        };
        // The other end answers only with certificates, and with a sign of life.
        let reading = async {
            loop {
                let message =
                    timeout(STALE, reader.receive()).await.map_err(|_| CallError::Silent)?;
                self.replica.learn(calls::read(message?)?).await;
            }
        };
        tokio::select! { end = writing => end, end = reading => end }
    }

    /// Listens to a link that a peer has made. Unless both are members, it is only told what it has
    /// missed. So a node that has lost its seat hangs up, and tells those who dial again why.
    pub(crate) async fn listen(&self, link: Link, hello: Box<Hello>) -> Result<(), CallError> {
        let Link { peer, mut reader, mut writer } = link;
        let (key, Heartbeat { changes, decided, .. }) = (peer.key, hello.heartbeat);
        let news = calls::message(&self.replica.decisions().news_for(changes, decided));
        writer.send(&news).await?;
        let are_members = || self.replica.node.is_member(key) && self.replica.is_member();
        if !are_members() {
            return Err(CallError::NoSuperPeer);
        }
        self.tell(key, Event::Hello(hello)).await;
        let _hang_up = HangUpGuard(self, key);
        let hearing = async {
            while are_members() {
                let message =
                    timeout(STALE, reader.receive()).await.map_err(|_| CallError::Silent)?;
                // A later release may say things that this one does not know.
                if let Ok(gossip) = calls::read(message?) {
                    self.tell(key, Event::Gossip(gossip)).await;
                }
            }
            Ok(())
        };
        let keepalive = async {
            while writer.send(&calls::message(&[(); 0])).await.is_ok() {
                sleep(STALE / 3).await;
            }
            Ok(())
        };
        tokio::select! { end = hearing => end, end = keepalive => end }
    }
}
