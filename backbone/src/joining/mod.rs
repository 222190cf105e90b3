//! Finding the backbone from the chain file alone, and choosing whom to follow.
//!
//! A node asks up to ten others for the roster. It need believe none of them: each change is
//! certified by the roster before it, so the longest true answer wins.

pub(crate) mod anchor;
mod directory;
mod seed;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::SnapshotDigest;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, LogIndex, NodeKey};
use coopmint_relay::Upstream;
use coopmint_relay::link::Identity;
use rand::seq::{IteratorRandom, SliceRandom};
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::calls::{self, ANSWER_TIME, Call};
use crate::{Signed, Station};
pub use directory::Contact;
pub(crate) use directory::{Card, Directory, MAX_NAME_LEN};
pub(crate) use seed::keep_up;
pub use seed::seed;

/// How many nodes are asked at once.
const ASKED: usize = 10;
/// A primary and two backups.
const UPSTREAMS: usize = 3;
/// How many nodes a super peer seeds at once.
pub(crate) const SEEDS_AT_ONCE: usize = 4;
/// A super peer may have this many times an even share of all followers: a tenth, among a hundred.
const SHARES: usize = 10;
/// However few nodes there are, a super peer takes this many.
const LEAST_CAP: usize = 8;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
const REVIEW: Duration = Duration::from_secs(30);

/// The answer to [`Call::Directory`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    changes: Vec<Certificate>,
    /// Those of the super peers, and of a few other nodes.
    cards: Vec<Signed>,
    snapshots: Vec<LogIndex>,
    /// How many it is seeding.
    seeding: u32,
    /// Whether it takes another follower.
    has_room: bool,
}

/// A node that has answered.
pub(crate) struct Answered {
    key: NodeKey,
    address: SocketAddr,
    latency: Duration,
    listing: Listing,
}

/// The most followers that one of `members` super peers takes, when they have `total` in all.
pub(crate) fn follower_cap(members: usize, total: usize) -> usize {
    ((total + 1) * SHARES).div_ceil(members).max(LEAST_CAP)
}

/// The addresses behind the chain file's bootstrap names, and those that the operator has given.
async fn entrances(chain: &Chain, contacts: &[Contact]) -> Vec<Contact> {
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
async fn canvass(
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

/// Keeps the directory fresh and, unless the operator has chosen them, a relay's upstreams.
pub(crate) async fn keep(station: Arc<Station>) {
    let (mut chosen, mut pause) = (Vec::new(), FIRST_RETRY);
    loop {
        let (roster, us) = (station.roster(), station.key());
        let mut answers = station.ask_around(&chosen).await;
        // One that has kept this node waiting is as good as silent.
        let withholders = station.relay().withholders();
        answers.retain(|answer| !withholders.contains(&answer.address));
        let is_settled = if roster.has(us) {
            chosen.clear();
            roster.keys().all(|key| key == us || station.alive(key).is_some())
        } else if station.settings.upstreams.is_empty() {
            choose(&mut chosen, &answers, |key| station.node.is_member(key));
            station.follow_as_relay(&chosen);
            chosen.len() >= UPSTREAMS.min(roster.members().len())
        } else {
            station.follow_as_relay(&station.settings.upstreams);
            true
        };
        pause = if is_settled { FIRST_RETRY } else { LAST_RETRY.min(2 * pause) };
        let unsettled = async {
            let is_member = roster.has(us);
            sleep(LAST_RETRY).await;
            while match is_member {
                true => roster.keys().all(|key| key == us || station.alive(key).is_some()),
                false => station.node.stalled().is_none(),
            } {
                sleep(LAST_RETRY).await;
            }
        };
        tokio::select! {
            () = sleep(if is_settled { REVIEW } else { pause }) => {}
            () = unsettled => {}
            () = station.roster_changed(&roster) => {}
        }
    }
}

/// Keeps the upstreams that are still members, and fills up with the nearest that have room.
///
/// One that has not answered makes way only for a better, since a new choice costs every link.
fn choose(chosen: &mut Vec<Upstream>, answers: &[Answered], is_member: impl Fn(NodeKey) -> bool) {
    chosen.retain(|upstream| upstream.key.is_some_and(&is_member));
    let has_answered =
        |upstream: &Upstream| answers.iter().any(|answer| Some(answer.key) == upstream.key);
    for answer in answers.iter().filter(|answer| answer.listing.has_room && is_member(answer.key)) {
        if chosen.iter().all(|upstream| upstream.key != Some(answer.key)) {
            if let Some(silent) = chosen
                .iter()
                .position(|each| !has_answered(each))
                .filter(|_| chosen.len() == UPSTREAMS)
            {
                chosen.remove(silent);
            }
            if chosen.len() < UPSTREAMS {
                chosen.push(Upstream { address: answer.address, key: Some(answer.key) });
            }
        }
    }
}

impl Station {
    fn follow_as_relay(&self, upstreams: &[Upstream]) {
        if !self.node.is_member(self.key()) {
            self.relay().choose(upstreams);
        }
    }

    /// The nodes that the operator has named.
    fn entrances(&self) -> Vec<Contact> {
        let upstreams = self.settings.upstreams.iter();
        let upstreams = upstreams.map(|each| Contact { address: each.address, key: each.key });
        self.settings.contacts.iter().copied().chain(upstreams).collect()
    }

    /// Asks the super peers, or the entrances while too few of those are known.
    pub(crate) async fn ask_around(&self, chosen: &[Upstream]) -> Vec<Answered> {
        let lineage = self.lineage();
        let others = self.roster().keys().filter(|&key| key != self.key()).collect::<Vec<_>>();
        let known = |&key: &NodeKey| {
            Some(Contact { address: self.directory.lock().address(key)?, key: Some(key) })
        };
        let mut contacts: Vec<_> = others.iter().filter_map(known).collect();
        contacts.shuffle(&mut rand::thread_rng());
        contacts.sort_by_key(|contact| chosen.iter().all(|upstream| upstream.key != contact.key));
        contacts.truncate(ASKED);
        let card = || self.directory.lock().signed_card(self.key());
        let mut answers = canvass(&self.identity, contacts, card(), lineage.changes.len()).await;
        if answers.len() < others.len().min(ASKED) {
            let mut rest = entrances(self.node.ledger().chain(), &self.entrances()).await;
            rest.retain(|contact| answers.iter().all(|answer| answer.address != contact.address));
            answers.extend(canvass(&self.identity, rest, card(), lineage.changes.len()).await);
        }
        for answer in &mut answers {
            self.learn(std::mem::take(&mut answer.listing.changes)).await;
            let mut directory = self.directory.lock();
            for card in answer.listing.cards.drain(..).take(2 * coopmint_protocol::Roster::MAX_LEN)
            {
                let is_member = self.node.is_member(card.signer());
                directory.file(card, is_member);
            }
            directory.saw(answer.key, answer.address);
        }
        answers
    }

    /// Answers a [`Call::Directory`].
    pub(crate) fn listing(&self, card: Option<Signed>, changes: u32) -> Listing {
        let (roster, has_room) = (self.roster(), self.has_room());
        let mut directory = self.directory.lock();
        if let Some(card) = card {
            let is_member = roster.has(card.signer());
            directory.file(card, is_member);
        }
        let others = directory.keys().filter(|&key| !roster.has(key));
        let keys = roster.keys().chain(others.choose_multiple(&mut rand::thread_rng(), ASKED));
        Listing {
            changes: self.lineage().changes_after(changes),
            cards: keys.filter_map(|key| directory.signed_card(key)).collect(),
            snapshots: self.node.ledger().snapshot_sizes().unwrap_or_default(),
            seeding: self.seats_for_seeds.taken() as u32,
            has_room,
        }
    }

    /// Whether this node is within its share of the followers that the super peers have.
    pub(crate) fn has_room(&self) -> bool {
        let (roster, ours) = (self.roster(), self.public_followers());
        let theirs =
            roster.keys().filter_map(|key| self.alive(key)).map(|peer| peer.followers as usize);
        !roster.has(self.key())
            || ours < follower_cap(roster.members().len(), ours + theirs.sum::<usize>())
    }

    /// Answers a [`Call::Digest`]. Each snapshot is hashed once, and only one at a time.
    ///
    /// That is the node's own task, so no caller's budget or hanging up holds the others back.
    pub(crate) async fn digest(self: Arc<Self>, size: LogIndex) -> Result<SnapshotDigest, String> {
        // One task at a time: callers wait here, where they take nothing with them if they leave.
        let turn = self.digests.clone().lock_owned().await;
        tokio::spawn(self.hash_snapshot(turn, size)).await.map_err(|error| error.to_string())?
    }

    async fn hash_snapshot(
        self: Arc<Self>,
        mut known: OwnedMutexGuard<Vec<SnapshotDigest>>,
        size: LogIndex,
    ) -> Result<SnapshotDigest, String> {
        if let Some(digest) = known.iter().find(|digest| digest.size == size) {
            return Ok(*digest);
        }
        let digest = self.node.blocking(move |node| node.ledger().snapshot_digest(size)).await;
        let digest = digest.map_err(|error| error.to_string())?;
        known.truncate(SEEDS_AT_ONCE);
        known.insert(0, digest);
        Ok(digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_of_a_hundred_super_peers_takes_a_tenth_of_the_followers() {
        assert_eq!(follower_cap(100, 29_999), 3000);
        assert_eq!(follower_cap(100, 0), LEAST_CAP);
        assert!(follower_cap(4, 500) > 500, "a few super peers are not capped");
    }
}
