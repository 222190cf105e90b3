//! The nodes that this one is linked to, or lately was, and where their APIs are.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use coopmint_protocol::NodeKey;
use parking_lot::Mutex;
use serde::Serialize;

use crate::link::Peer;

/// Past this many, peers that are no longer linked are forgotten.
const MAX_REMEMBERED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Direction {
    Upstream,
    Downstream,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Known {
    key: NodeKey,
    direction: Direction,
    api: Option<SocketAddr>,
    /// The number of links to it just now.
    links: usize,
}

#[derive(Default)]
pub(crate) struct Peers(Mutex<BTreeMap<(NodeKey, Direction), Known>>);

/// Counts as a link to a peer until it is dropped.
pub(super) struct Presence<'a>(&'a Peers, (NodeKey, Direction));

impl Peers {
    pub(super) fn enter(&self, Peer { key, api }: Peer, direction: Direction) -> Presence<'_> {
        let mut peers = self.0.lock();
        if peers.len() >= MAX_REMEMBERED {
            peers.retain(|_, known| known.links > 0);
        }
        let known =
            peers.entry((key, direction)).or_insert(Known { key, direction, api, links: 0 });
        (known.api, known.links) = (api, known.links + 1);
        Presence(self, (key, direction))
    }

    pub(crate) fn list(&self) -> Vec<Known> {
        self.0.lock().values().copied().collect()
    }

    /// The key of each link from a node that follows this one.
    pub(crate) fn followers(&self) -> Vec<NodeKey> {
        let peers = self.0.lock();
        let downstream = peers.values().filter(|known| known.direction == Direction::Downstream);
        downstream.flat_map(|known| std::iter::repeat_n(known.key, known.links)).collect()
    }
}

impl Drop for Presence<'_> {
    fn drop(&mut self) {
        self.0.0.lock().entry(self.1).and_modify(|known| known.links -= 1);
    }
}
