//! The links between super peers: each dials every other, and speaks on the link that it made.
//!
//! Nothing waits for a slow peer. What does not fit its queue is dropped, and agreement makes up
//! for it. What a peer last said of itself is kept here, for all to read.

mod message;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_protocol::NodeKey;
use coopmint_relay::link::{Link, Message};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::Station;
use crate::calls::{self, Call};
use crate::consensus::{Packet, Signature, Vote};
pub use message::{Gossip, Hello, Payment, Standing};

/// How often a super peer says where it stands.
pub(crate) const PULSE: Duration = Duration::from_millis(250);
/// A peer that has said nothing for this long is taken for gone.
const SILENCE: Duration = Duration::from_millis(1250);
/// A link that has carried nothing for this long is made anew: TCP may have backed off for longer.
const STALE: Duration = Duration::from_millis(2500);
const REDIAL: Duration = Duration::from_millis(100);
const QUEUE_LEN: usize = 1024;

/// What is known of one other super peer.
#[derive(Clone, Default)]
pub(crate) struct Acquaintance {
    pub(crate) standing: Option<Standing>,
    heard: Option<Instant>,
    /// The number of links from it.
    links: u32,
    last_vote: Option<(Vote, Signature)>,
}

impl Acquaintance {
    pub(crate) fn is_alive(&self) -> bool {
        self.links > 0 && self.heard.is_some_and(|heard| heard.elapsed() < SILENCE)
    }
}

/// What the mesh has for the voter.
pub(crate) enum Heard {
    Hello(Box<Hello>),
    Gossip(Gossip),
}

#[derive(Default)]
pub(crate) struct Mesh {
    outboxes: Mutex<BTreeMap<NodeKey, mpsc::Sender<Message>>>,
    acquaintances: Mutex<BTreeMap<NodeKey, Acquaintance>>,
}

impl Mesh {
    pub(crate) fn broadcast(&self, gossip: &Gossip) {
        let message = calls::message(gossip);
        self.outboxes.lock().values().for_each(|outbox| drop(outbox.try_send(message.clone())));
    }

    pub(crate) fn send(&self, to: NodeKey, gossip: &Gossip) {
        let outbox = self.outboxes.lock().get(&to).cloned();
        outbox.into_iter().for_each(|outbox| drop(outbox.try_send(calls::message(gossip))));
    }

    /// Where `key` stands, if it has been heard from just now.
    pub(crate) fn alive(&self, key: NodeKey) -> Option<Standing> {
        self.acquaintances.lock().get(&key).filter(|peer| peer.is_alive())?.standing.clone()
    }

    /// Whether `key` has been heard from since this node started.
    pub(crate) fn has_met(&self, key: NodeKey) -> bool {
        self.acquaintances.lock().contains_key(&key)
    }

    fn note(&self, key: NodeKey, change: impl FnOnce(&mut Acquaintance)) {
        change(self.acquaintances.lock().entry(key).or_default());
    }

    fn hear(&self, key: NodeKey, gossip: &Gossip) {
        self.note(key, |peer| {
            peer.heard = Some(Instant::now());
            match gossip {
                Gossip::Standing(standing) => peer.standing = Some(Standing::clone(standing)),
                Gossip::Agree(Packet::Vote(vote, signature))
                    if vote.voter == key
                        && peer
                            .last_vote
                            .as_ref()
                            .is_none_or(|last| last.0.number < vote.number) =>
                {
                    peer.last_vote = Some((vote.clone(), *signature));
                }
                _ => {}
            }
        });
    }
}

/// Keeps a link to every other member, for as long as this node is one.
pub(crate) async fn keep(station: Arc<Station>) {
    let (mut tasks, mut dialled) = (JoinSet::new(), BTreeMap::<NodeKey, AbortHandle>::new());
    loop {
        let (roster, us) = (station.roster(), station.key());
        let is_wanted = |key| key != us && roster.has(us) && roster.has(key);
        dialled.iter().filter(|(key, _)| !is_wanted(**key)).for_each(|(_, task)| task.abort());
        dialled.retain(|&key, _| is_wanted(key));
        station.mesh.outboxes.lock().retain(|&key, _| is_wanted(key));
        for key in roster.keys().filter(|&key| is_wanted(key)) {
            dialled.entry(key).or_insert_with(|| tasks.spawn(dial(station.clone(), key)));
        }
        while tasks.try_join_next().is_some() {}
        station.roster_changed(&roster).await;
    }
}

async fn dial(station: Arc<Station>, key: NodeKey) {
    let (outbox, mut queued) = mpsc::channel(QUEUE_LEN);
    station.mesh.outboxes.lock().insert(key, outbox);
    loop {
        if let Err(cause) = speak(&station, key, &mut queued).await {
            tracing::debug!("no link to super peer {key}: {cause}");
        }
        sleep(REDIAL).await;
    }
}

async fn speak(
    station: &Station,
    key: NodeKey,
    queued: &mut mpsc::Receiver<Message>,
) -> Result<(), String> {
    let Link { mut reader, mut writer, .. } = station.dial(key).await?;
    // What has waited may be long out of date, and would only hold up what is new.
    while queued.len() > QUEUE_LEN / 16 && queued.try_recv().is_ok() {}
    let your_vote =
        station.mesh.acquaintances.lock().get(&key).and_then(|peer| peer.last_vote.clone());
    let hello = Call::Mesh(Hello { standing: station.standing(), your_vote }.into());
    let writing = async {
        let mut next = Some(calls::message(&hello));
        while let Some(message) = next {
            writer.send(&message).await.map_err(|error| error.to_string())?;
            next = queued.recv().await;
        }
        Ok(())
    };
    // The other end answers only with certificates, and with a sign of life.
    let reading = async {
        loop {
            let message =
                timeout(STALE, reader.receive()).await.map_err(|_| "it has fallen silent")?;
            station.learn(calls::read(message.map_err(|error| error.to_string())?)?).await;
        }
    };
    tokio::select! { end = writing => end, end = reading => end }
}

/// Listens to a link that a peer has made. One that is no member is only told what it has missed.
pub(crate) async fn listen(station: &Station, link: Link, hello: Box<Hello>) -> Result<(), String> {
    let Link { peer, mut reader, mut writer } = link;
    let (key, mesh) = (peer.key, &station.mesh);
    let news = calls::message(&station.news_for(&hello.standing));
    writer.send(&news).await.map_err(|error| error.to_string())?;
    if !station.node.is_member(key) {
        return Err("it is no super peer".into());
    }
    mesh.hear(key, &Gossip::Standing(hello.standing.clone().into()));
    mesh.note(key, |peer| peer.links += 1);
    let hearing = async {
        let mut heard = Heard::Hello(hello);
        while station.inbox.send((key, heard)).await.is_ok() && station.node.is_member(key) {
            heard = loop {
                let message =
                    timeout(STALE, reader.receive()).await.map_err(|_| "it has fallen silent")?;
                // A later release may say things that this one does not know.
                if let Ok(gossip) = calls::read(message.map_err(|error| error.to_string())?) {
                    mesh.hear(key, &gossip);
                    break Heard::Gossip(gossip);
                }
            };
        }
        Ok(())
    };
    let nodding = async {
        while writer.send(&calls::message(&[(); 0])).await.is_ok() {
            sleep(STALE / 3).await;
        }
        Ok(())
    };
    let end = tokio::select! { end = hearing => end, end = nodding => end };
    mesh.note(key, |peer| peer.links -= 1);
    end
}
