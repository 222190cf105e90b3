//! Asking other nodes for the roster, its members' addresses, and what they can serve.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, LogIndex, NodeKey};
use coopmint_relay::link::Identity;
use rand::seq::{IteratorRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::directory::Contact;
use crate::Signed;
use crate::calls::{self, ANSWER_TIME, Call};

/// How many nodes are asked at once.
pub(super) const ASKED: usize = 10;

/// The answer to [`Call::Directory`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub(super) changes: Vec<Certificate>,
    /// Those of the super peers, and of a few other nodes.
    pub(super) cards: Vec<Signed>,
    pub(super) snapshots: Vec<LogIndex>,
    /// How many it is seeding.
    pub(super) seeding: u32,
    /// Whether it takes another follower.
    pub(super) has_room: bool,
}

/// A node that has answered.
pub(crate) struct Answered {
    pub(super) key: NodeKey,
    pub(super) address: SocketAddr,
    pub(super) latency: Duration,
    pub(super) listing: Listing,
}

/// The addresses behind the chain file's bootstrap names, and those that the operator has given.
pub(super) async fn resolve_bootstrap(chain: &Chain, contacts: &[Contact]) -> Vec<Contact> {
    let names = chain.rules().bootstrap.iter().choose_multiple(&mut rand::thread_rng(), ASKED);
    let mut found = contacts.to_vec();
    for name in names {
        let resolved = timeout(ANSWER_TIME, tokio::net::lookup_host(name.as_str())).await;
        let addresses = resolved.into_iter().flatten().flatten().take(ASKED);
        found.extend(addresses.map(|address| Contact { address, key: None }));
    }
    found
}

/// Asks up to ten of `contacts` at once, and returns the answers, the quickest first.
pub(super) async fn ask_all(
    us: &Identity,
    mut contacts: Vec<Contact>,
    card: Option<Signed>,
    changes: usize,
) -> Vec<Answered> {
    contacts.sort_by_key(|contact| (contact.address, contact.key.is_none()));
    contacts.dedup_by_key(|contact| contact.address);
    contacts.shuffle(&mut rand::thread_rng());
    let mut asking = JoinSet::new();
    for Contact { address, key } in contacts.into_iter().take(ASKED) {
        let (us, call) =
            (us.clone(), Call::Directory { card: card.clone(), changes: changes as u32 });
        asking.spawn(async move {
            let mut link = calls::dial(&us, address, key).await.ok()?;
            let start = Instant::now();
            let listing = calls::ask(&mut link, &call, ANSWER_TIME).await.ok()?;
            Some(Answered { key: link.peer.key, address, latency: start.elapsed(), listing })
        });
    }
    let mut answers: Vec<_> = asking.join_all().await.into_iter().flatten().collect();
    answers.sort_by_key(|answer| answer.latency);
    answers
}
