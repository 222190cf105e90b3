//! What the other super peers have said of themselves, and when this node last heard them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use coopmint_protocol::NodeKey;

use crate::message::{Heartbeat, Packet, Signature, Vote};

/// How often a super peer says where it stands.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(250);
/// A peer that has said nothing for this long is taken for gone.
const SILENCE: Duration = Duration::from_millis(1250);
/// So is one whose link has ended, unless it makes another this soon.
const REDIAL: Duration = Duration::from_millis(400);
/// After a start, a peer has this long to be heard from.
const GRACE: Duration = Duration::from_secs(3);
/// The most packets that one peer may have waiting for a decision to begin.
const MAX_EARLY: usize = 16;

pub(crate) struct Peers {
    started: Instant,
    known: BTreeMap<NodeKey, Peer>,
}

struct Peer {
    heartbeat: Heartbeat,
    /// The number of links from it.
    links: u32,
    /// It counts as gone from then on.
    expires: Instant,
    /// When it may next be sent certificates.
    next_help: Instant,
    last_vote: Option<(Vote, Signature)>,
    /// What it has sent for decisions that have not begun here.
    early: Vec<Packet>,
}

impl Peers {
    pub(crate) fn new(now: Instant) -> Peers {
        Peers { started: now, known: BTreeMap::new() }
    }

    pub(crate) fn link(&mut self, now: Instant, key: NodeKey, heartbeat: Heartbeat) {
        let (last_vote, early) = Default::default();
        let new = Peer { heartbeat, links: 0, expires: now, next_help: now, last_vote, early };
        let peer = self.known.entry(key).or_insert(new);
        (peer.heartbeat, peer.links, peer.expires) = (heartbeat, peer.links + 1, now + SILENCE);
    }

    pub(crate) fn unlink(&mut self, now: Instant, key: NodeKey) {
        let Some(peer) = self.known.get_mut(&key) else { return };
        peer.links = peer.links.saturating_sub(1);
        if peer.links == 0 {
            peer.expires = peer.expires.min(now + REDIAL);
        }
    }

    pub(crate) fn hear(&mut self, now: Instant, key: NodeKey, heartbeat: Option<Heartbeat>) {
        let Some(peer) = self.known.get_mut(&key) else { return };
        (peer.heartbeat, peer.expires) = (heartbeat.unwrap_or(peer.heartbeat), now + SILENCE);
    }

    /// Time in which this node did not run is no silence of theirs.
    pub(crate) fn excuse(&mut self, time: Duration) {
        self.started += time;
        self.known.values_mut().for_each(|peer| peer.expires += time);
    }

    /// Forgets those that have no seat and no link.
    pub(crate) fn retain(&mut self, is_member: impl Fn(NodeKey) -> bool) {
        self.known.retain(|&key, peer| peer.links > 0 || is_member(key));
    }

    /// The last word of `key`, unless it is gone or has not been met.
    pub(crate) fn alive(&self, now: Instant, key: NodeKey) -> Option<&Heartbeat> {
        self.known.get(&key).filter(|peer| now < peer.expires).map(|peer| &peer.heartbeat)
    }

    /// Those that are alive and have a link just now.
    pub(crate) fn linked(&self, now: Instant) -> BTreeMap<NodeKey, Heartbeat> {
        let linked = self.known.iter().filter(|(_, peer)| peer.links > 0 && now < peer.expires);
        linked.map(|(&key, peer)| (key, peer.heartbeat)).collect()
    }

    /// When `key` is gone, unless it is heard from.
    pub(crate) fn expiry(&self, key: NodeKey) -> Instant {
        self.known.get(&key).map_or(self.started + GRACE, |peer| peer.expires)
    }

    pub(crate) fn has_met(&self, key: NodeKey) -> bool {
        self.known.contains_key(&key)
    }

    /// Whether it is time to send `key` certificates again. If so, that is noted.
    pub(crate) fn take_turn_to_help(&mut self, now: Instant, key: NodeKey) -> bool {
        let due = self.known.get_mut(&key).filter(|peer| peer.next_help <= now);
        due.map(|peer| peer.next_help = now + HEARTBEAT / 2).is_some()
    }

    /// Keeps the latest vote that `key` has cast, as proof for it should it forget.
    pub(crate) fn note_vote(&mut self, key: NodeKey, vote: Vote, signature: Signature) {
        let is_later =
            |peer: &&mut Peer| peer.last_vote.is_none_or(|it| it.0.position() < vote.position());
        if let Some(peer) = self.known.get_mut(&key).filter(is_later).filter(|_| vote.voter == key)
        {
            peer.last_vote = Some((vote, signature));
        }
    }

    pub(crate) fn last_vote(&self, key: NodeKey) -> Option<(Vote, Signature)> {
        self.known.get(&key)?.last_vote
    }

    pub(crate) fn keep_early(&mut self, key: NodeKey, packet: Packet) {
        let Some(peer) = self.known.get_mut(&key) else { return };
        if peer.early.len() == MAX_EARLY {
            peer.early.remove(0);
        }
        peer.early.push(packet);
    }

    /// Whether `key` has begun decision `number`.
    pub(crate) fn has_begun(&self, key: NodeKey, number: u64) -> bool {
        self.known.get(&key).is_some_and(|peer| peer.early.iter().any(|it| it.number() == number))
    }

    /// Takes out what has waited for decision `number`, and drops what is older.
    pub(crate) fn take_early(&mut self, number: u64) -> Vec<Packet> {
        let due = self
            .known
            .values_mut()
            .flat_map(|peer| peer.early.extract_if(.., move |packet| packet.number() <= number));
        due.filter(|packet| packet.number() == number).collect()
    }

    /// How many things it holds.
    pub(crate) fn footprint(&self) -> usize {
        let signatures = |peer: &Peer| peer.early.iter().map(Packet::signatures).sum::<usize>();
        self.known.values().map(|peer| 1 + signatures(peer)).sum()
    }
}
