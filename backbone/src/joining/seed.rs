//! Loading a peer's snapshot before the ledger is opened, if the node is far behind or empty.
//! A running node that finds itself so far behind stops, in order to start again.
//!
//! The log is checked against a certificate. The coins cannot be, so they are taken only if
//! super peers with over a third of the stake vouch for the same digest: one of those is honest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use coopmint_engine::{
    Error, FollowError, Lineage, Options, Seeding, SnapshotDigest, has_ledger, read_lineage,
    read_log,
};
use coopmint_protocol::{Chain, LogIndex, NodeKey, Roster, SigningKey};
use coopmint_relay::link::{Identity, Message};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::directory::{Contact, Directory};
use super::discovery::Discovery;
use super::listing::{ASKED, Answered, ask_all, resolve_bootstrap};
use crate::calls::{self, Call, CallError};
use crate::replica::Replica;

/// Hashing a snapshot of a world's coins takes minutes, and only the first caller waits for it.
const DIGEST_TIME: Duration = Duration::from_secs(900);
const PIECE_TIME: Duration = Duration::from_secs(60);
/// A node that is behind, and gains no entry for this long, looks for a seed.
const STUCK_AFTER: Duration = Duration::from_secs(5);
/// Each node that a seed is serving counts as this much latency.
const LOAD_PENALTY: Duration = Duration::from_millis(50);

/// Seeds the data folder if the super peers have a snapshot that is well past its ledger.
///
/// Returns the size of the snapshot that was loaded. If none can be had, the node replays instead.
/// So it does if any super peer says that it has every later entry, unless the node `is_stuck`.
pub async fn seed(
    key: &SigningKey,
    (chain, options): (&Chain, &Options),
    (contacts, is_stuck): (&[Contact], bool),
) -> Result<Option<LogIndex>, Error> {
    let Some(mut lineage) = read_lineage(&options.data_dir, chain)? else { return Ok(None) };
    let us = Identity {
        key: key.clone(),
        chain_id: chain.id(),
        api: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
    };
    let mut peers = survey(&us, chain, contacts, &mut lineage).await;
    peers.sort_by_key(|peer| peer.latency + LOAD_PENALTY * peer.listing.seeding.min(1000));
    let roster = lineage.roster();

    // A log that cannot be read is for the node's own start-up to explain, or to recover.
    let held =
        has_ledger(&options.data_dir).then(|| read_log(&options.data_dir).map(|log| log.size()));
    let Ok(held) = held.unwrap_or(Ok(LogIndex(0))) else { return Ok(None) };
    let feeds = |peer: &Answered| can_feed(peer, held) && roster.has(peer.key);
    if held > LogIndex(0) && !is_stuck && peers.iter().any(feeds) {
        return Ok(None);
    }
    for (size, holders) in snapshots_past(held, &peers) {
        let Some(wanted) = vouched(&us, roster, &holders, size).await else { continue };
        for seed in holders {
            tracing::info!("loading the snapshot at entry {size} from {}", seed.address);
            match fetch(&us, seed, Seeding::begin(options, chain, wanted)?).await {
                Ok(()) => return Ok(Some(size)),
                Err(FollowError::Local(error)) => return Err(error),
                Err(cause) => tracing::warn!("the seed at {} is of no use: {cause}", seed.address),
            }
        }
    }
    Ok(None)
}

/// A node that is past a peer's older snapshot can have every later entry from that peer.
fn can_feed(peer: &Answered, held: LogIndex) -> bool {
    peer.listing.snapshots.get(1).is_none_or(|&older| older <= held)
}

/// The sizes of the snapshots past `held`, the newest first, each with those who have it.
fn snapshots_past(held: LogIndex, peers: &[Answered]) -> Vec<(LogIndex, Vec<&Answered>)> {
    let sizes: BTreeSet<_> =
        peers.iter().flat_map(|peer| peer.listing.snapshots.iter().take(2)).collect();
    let holders =
        |size| peers.iter().filter(|peer| peer.listing.snapshots.contains(size)).collect();
    sizes
        .into_iter()
        .rev()
        .filter(|&&size| size > held)
        .map(|size| (*size, holders(size)))
        .collect()
}

/// Stops the node once it is behind and gets nowhere, if a seed would get it further.
pub(crate) async fn keep_up(
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    needs_seed: Arc<AtomicBool>,
) {
    let is_behind = || {
        !replica.decisions().is_level() || replica.relay().upstream_size() > replica.ledger().size()
    };
    loop {
        let (held, was_behind) = (replica.ledger().marks().held, is_behind());
        sleep(STUCK_AFTER).await;
        if !was_behind || !is_behind() || replica.ledger().marks().held != held {
            continue;
        }
        let (us, contacts) = (&replica.identity, &discovery.contacts);
        let mut lineage = Lineage::clone(&replica.lineage());
        let peers = survey(us, replica.ledger().chain(), contacts, &mut lineage).await;
        let has_pruned = |key| peers.iter().any(|peer| peer.key == key && !can_feed(peer, held));
        for (size, holders) in snapshots_past(held, &peers) {
            let is_needed = lineage.roster().is_credible(has_pruned);
            let is_there =
                is_needed && vouched(us, lineage.roster(), &holders, size).await.is_some();
            if is_there && replica.ledger().marks().held == held {
                tracing::warn!(
                    "the super peers no longer have entry {held}: starting again, from a seed"
                );
                needs_seed.store(true, Relaxed);
                return replica.node.stop();
            }
        }
    }
}

/// Brings `lineage` up to date, and returns the answers of all super peers that can be found.
async fn survey(
    us: &Identity,
    chain: &Chain,
    contacts: &[Contact],
    lineage: &mut Lineage,
) -> Vec<Answered> {
    let mut next = resolve_bootstrap(chain, contacts).await;
    let is_local = next.iter().any(|contact| contact.address.ip().is_loopback());
    let mut directory = Directory::new(chain.id(), contacts, is_local);
    let (mut answered, mut asked) = (BTreeMap::new(), BTreeSet::from([us.key.public()]));
    while !next.is_empty() {
        let known = lineage.changes.len();
        for mut answer in ask_all(us, next, None, known).await {
            answer
                .listing
                .changes
                .drain(..)
                .for_each(|change| drop(lineage.follow(&Arc::new(change))));
            answer.listing.cards.drain(..).for_each(|card| directory.file(card, false));
            directory.saw(answer.key, answer.address);
            asked.insert(answer.key);
            answered.insert(answer.key, answer);
        }
        if lineage.changes.len() > known {
            asked = BTreeSet::from([us.key.public()]);
        }
        let members = lineage.trust.rosters().last().into_iter().flat_map(Roster::keys);
        let found = members
            .filter_map(|key| Some(Contact { address: directory.address(key)?, key: Some(key) }));
        next = found
            .filter(|contact| contact.key.is_some_and(|key| asked.insert(key)))
            .take(ASKED)
            .collect();
    }
    answered.into_values().collect()
}

/// The digest that super peers with over a third of the stake give for the snapshot at `size`.
async fn vouched(
    us: &Identity,
    roster: &Roster,
    holders: &[&Answered],
    size: LogIndex,
) -> Option<SnapshotDigest> {
    let mut asking = JoinSet::new();
    for &&Answered { key, address, .. } in holders.iter().filter(|holder| roster.has(holder.key)) {
        let us = us.clone();
        asking.spawn(async move {
            let mut link = calls::dial(&us, address, Some(key)).await?;
            let digest =
                calls::ask::<SnapshotDigest>(&mut link, &Call::Digest(size), DIGEST_TIME).await?;
            Ok::<_, CallError>((key, digest))
        });
    }
    let mut said: BTreeMap<NodeKey, SnapshotDigest> = BTreeMap::new();
    while let Some(answer) = asking.join_next().await {
        let Ok(Ok((key, digest))) = answer else { continue };
        said.insert(key, digest);
        let agrees = |other: &&SnapshotDigest| (other.size, other.digest) == (size, digest.digest);
        if roster.is_credible(|member| said.get(&member).is_some_and(|other| agrees(&other))) {
            return said.values().filter(agrees).max_by_key(|each| each.max_len).copied();
        }
    }
    None
}

async fn fetch(us: &Identity, seed: &Answered, mut seeding: Seeding) -> Result<(), FollowError> {
    let lost = |cause: &dyn std::fmt::Display| FollowError::BadFeed(cause.to_string());
    let mut link =
        calls::dial(us, seed.address, Some(seed.key)).await.map_err(|cause| lost(&cause))?;
    link.writer
        .send(&calls::message(&Call::Seed(seeding.size())))
        .await
        .map_err(|cause| lost(&cause))?;
    loop {
        let message =
            timeout(PIECE_TIME, link.reader.receive()).await.map_err(|cause| lost(&cause))?;
        match message.map_err(|cause| lost(&cause))? {
            Message::Feed(piece) if piece.is_empty() => return seeding.finish(),
            Message::Feed(piece) if seeding.has_log() => seeding.take_snapshot(&piece)?,
            Message::Feed(piece) => seeding.take_log(&piece)?,
            _ => return Err(lost(&"it sent something other than a seed")),
        }
    }
}
