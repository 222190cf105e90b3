//! A running node's directory: filled by asking around, shown to those who ask, and used to dial.

use std::net::SocketAddr;
use std::sync::Arc;

use coopmint_protocol::{NodeKey, Roster};
use coopmint_relay::Upstream;
use coopmint_relay::link::Link;
use parking_lot::Mutex;
use rand::seq::{IteratorRandom, SliceRandom};

use super::directory::{Card, Contact, Directory};
use super::listing::{ASKED, Answered, Listing, ask_all, resolve_bootstrap};
use crate::Signed;
use crate::calls::{self, CallError};
use crate::replica::Replica;

pub(crate) struct Discovery {
    replica: Arc<Replica>,
    pub(crate) directory: Mutex<Directory>,
    /// The nodes that the operator has named, upstreams included.
    pub(super) contacts: Vec<Contact>,
}

impl Discovery {
    /// `card` is this node's own, if others can reach it.
    pub(crate) fn new(
        replica: Arc<Replica>,
        contacts: &[Contact],
        upstreams: &[Upstream],
        card: Option<Card>,
    ) -> Discovery {
        let us = &replica.identity;
        let is_local = card.as_ref().is_none_or(|card| card.address.ip().is_loopback());
        let mut directory = Directory::new(us.chain_id, contacts, is_local);
        if let Some(card) = card {
            directory.file(Signed::new(&us.key, us.chain_id, &card), true);
        }
        let upstreams =
            upstreams.iter().map(|each| Contact { address: each.address, key: each.key });
        let contacts = contacts.iter().copied().chain(upstreams).collect();
        Discovery { replica, directory: Mutex::new(directory), contacts }
    }

    /// Where `key` is, by the directory or by its card on record.
    pub(crate) fn address_of(&self, key: NodeKey) -> Option<SocketAddr> {
        let on_record = self.replica.agents().state.stakes.cards.get(&key).map(|card| card.0);
        let directory = self.directory.lock();
        directory.address(key).or(on_record.filter(|&address| directory.may_dial(address)))
    }

    pub(crate) async fn dial(&self, key: NodeKey) -> Result<Link, CallError> {
        let address = self.address_of(key).ok_or(CallError::NoAddress)?;
        calls::dial(&self.replica.identity, address, Some(key)).await
    }

    /// Asks the super peers, or the bootstrap nodes while too few of those are known.
    pub(crate) async fn ask_around(&self, chosen: &[Upstream]) -> Vec<Answered> {
        let lineage = self.replica.lineage();
        let others = self
            .replica
            .roster()
            .keys()
            .filter(|&key| key != self.replica.key())
            .collect::<Vec<_>>();
        let known = |&key: &NodeKey| {
            Some(Contact { address: self.directory.lock().address(key)?, key: Some(key) })
        };
        let mut contacts: Vec<_> = others.iter().filter_map(known).collect();
        contacts.shuffle(&mut rand::thread_rng());
        contacts.sort_by_key(|contact| chosen.iter().all(|upstream| upstream.key != contact.key));
        contacts.truncate(ASKED);
        let card = || self.directory.lock().signed_card(self.replica.key());
        let mut answers =
            ask_all(&self.replica.identity, contacts, card(), lineage.changes.len()).await;
        if answers.len() < others.len().min(ASKED) {
            let mut rest = resolve_bootstrap(self.replica.ledger().chain(), &self.contacts).await;
            rest.retain(|contact| answers.iter().all(|answer| answer.address != contact.address));
            answers
                .extend(ask_all(&self.replica.identity, rest, card(), lineage.changes.len()).await);
        }
        for answer in &mut answers {
            self.replica.learn(std::mem::take(&mut answer.listing.changes)).await;
            let mut directory = self.directory.lock();
            for card in answer.listing.cards.drain(..).take(2 * Roster::MAX_LEN) {
                let is_member = self.replica.node.is_member(card.signer());
                directory.file(card, is_member);
            }
            directory.saw(answer.key, answer.address);
        }
        answers
    }

    /// Answers a call for the directory.
    pub(crate) fn listing(
        &self,
        card: Option<Signed>,
        changes: u32,
        seeding: u32,
        has_room: bool,
    ) -> Listing {
        let roster = self.replica.roster();
        let mut directory = self.directory.lock();
        if let Some(card) = card {
            let is_member = roster.has(card.signer());
            directory.file(card, is_member);
        }
        let others = directory.keys().filter(|&key| !roster.has(key));
        let keys = roster.keys().chain(others.choose_multiple(&mut rand::thread_rng(), ASKED));
        Listing {
            changes: self.replica.lineage().changes_after(changes),
            cards: keys.filter_map(|key| directory.signed_card(key)).collect(),
            snapshots: self.replica.ledger().snapshots().sizes().unwrap_or_default(),
            seeding,
            has_room,
        }
    }
}
