//! Where other nodes are: what the operator says, what has been seen, and their own signed word.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use coopmint_protocol::{ChainId, NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Signed, Statement};

/// Past this many, only the cards of super peers are taken.
const MAX_CARDS: usize = 4096;
/// The longest name, in bytes.
pub(crate) const MAX_NAME_LEN: usize = 64;

/// A node that the operator has named.
#[derive(Clone, Copy, Debug)]
pub struct Contact {
    /// Its `--listen` address.
    pub address: SocketAddr,
    /// Its key. With one, this address stands whatever the node says of itself.
    pub key: Option<NodeKey>,
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Card {
    pub(crate) address: SocketAddr,
    /// Its operator's words, which may be anything.
    pub(crate) name: String,
    /// The newer card wins.
    pub(crate) time: Timestamp,
}

impl Statement for Card {
    const DOMAIN: &'static str = "coopmint card";
    /// Room for a name that is all escapes.
    const MAX_LEN: usize = 640;
}

pub(crate) struct Directory {
    chain: ChainId,
    /// This node is on loopback, and so may be told of others that are.
    is_local: bool,
    given: BTreeMap<NodeKey, SocketAddr>,
    /// Where a key has proved itself.
    seen: BTreeMap<NodeKey, SocketAddr>,
    cards: BTreeMap<NodeKey, (Card, Signed)>,
}

impl Directory {
    pub(crate) fn new(chain: ChainId, contacts: &[Contact], is_local: bool) -> Directory {
        let given = contacts.iter().filter_map(|contact| Some((contact.key?, contact.address)));
        Directory {
            chain,
            is_local,
            given: given.collect(),
            seen: BTreeMap::new(),
            cards: BTreeMap::new(),
        }
    }

    pub(crate) fn address(&self, key: NodeKey) -> Option<SocketAddr> {
        let own_word = || self.card(key).map(|card| card.address).filter(|at| self.may_dial(*at));
        self.given.get(&key).or(self.seen.get(&key)).copied().or_else(own_word)
    }

    /// A stranger's card must not point this node at its own host's private ports.
    pub(crate) fn may_dial(&self, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        !ip.is_unspecified() && !ip.is_multicast() && (self.is_local || !ip.is_loopback())
    }

    pub(crate) fn card(&self, key: NodeKey) -> Option<&Card> {
        self.cards.get(&key).map(|(card, _)| card)
    }

    pub(crate) fn signed_card(&self, key: NodeKey) -> Option<Signed> {
        self.cards.get(&key).map(|(_, signed)| signed.clone())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = NodeKey> {
        self.cards.keys().copied()
    }

    pub(crate) fn saw(&mut self, key: NodeKey, address: SocketAddr) {
        if self.seen.len() < MAX_CARDS {
            self.seen.insert(key, address);
        }
    }

    /// Keeps a card if it is sound and new.
    pub(crate) fn file(&mut self, signed: Signed, is_member: bool) {
        let (key, known) = (signed.signer(), self.cards.get(&signed.signer()));
        let has_room = is_member || known.is_some() || self.cards.len() < MAX_CARDS;
        if !has_room || known.is_some_and(|(_, old)| old.encode() == signed.encode()) {
            return;
        }
        let card =
            signed.open::<Card>(self.chain).ok().filter(|card| card.name.len() <= MAX_NAME_LEN);
        if let Some(card) = card.filter(|card| known.is_none_or(|(old, _)| old.time < card.time)) {
            if known.is_some_and(|(old, _)| old.address != card.address) {
                self.seen.remove(&key);
            }
            self.cards.insert(key, (card, signed));
        }
    }
}
