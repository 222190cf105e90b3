//! What a super peer asks a node in order to audit or to score it, and how the node answers.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::agents::Probe;
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{ChainId, Checkpoint, Hash, LogIndex, NodeKey};
use coopmint_relay::link::{Link, Message};
use coopmint_relay::{Action, Node, ProvenRecord, Record};
use rand::Rng;
use tokio::time::sleep;

use crate::calls::{self, ANSWER_TIME, Call, Poll};
use crate::joining::Discovery;
use crate::replica::Replica;

/// A poll reads this many runs of entries, each from a random place.
const SAMPLES: usize = 8;
const SAMPLE_ENTRIES: u64 = 32;
const BULK_LEN: usize = 256 << 10;
const WORK_HASHES: u32 = 10_000;
/// How long a node has to reach what was final when it was first asked.
const LAG: Duration = Duration::from_secs(3);
/// How much of an activity log is replayed.
const RECORDS: u64 = 32;
/// Payments may change places in a relay's queue, but not by this long.
const OVERTAKING_US: u64 = 10_000_000;

/// The asking side of polls.
#[derive(Clone)]
pub(crate) struct Poller {
    pub(crate) replica: Arc<Replica>,
    pub(crate) discovery: Arc<Discovery>,
}

/// Why a poll gets no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PollError {
    #[error("only a super peer may poll")]
    NoSuperPeer,
    #[error(transparent)]
    Ledger(#[from] Error),
}

/// Why a node fails an audit. The words go into the ledger.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum AuditFailure {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("it does not answer")]
    Silent,
    #[error("its tip is of another ledger")]
    OtherLedger,
    #[error("its tip is behind")]
    Behind,
    #[error("it lacks bytes of the chain")]
    LacksBytes,
    #[error("its activity log is not signed")]
    UnsignedActivity,
    #[error("it has dropped a payment that it took")]
    DroppedPayment,
}

/// Only super peers are answered, since each answer costs more than its question.
pub(crate) async fn answer(
    node: &Arc<Node>,
    asker: NodeKey,
    poll: Poll,
) -> Result<Message, PollError> {
    if !node.is_member(asker) {
        return Err(PollError::NoSuperPeer);
    }
    let answering = node.blocking(move |node| match poll {
        Poll::Tip => node.ledger().checkpoint().map(|tip| calls::message(&tip)),
        Poll::Bytes(nonce, places) => {
            Ok(calls::message(&fingerprint(node.ledger(), nonce, &places).ok()))
        }
        Poll::Bulk => Ok(calls::message(&"0".repeat(BULK_LEN))),
        Poll::Work(start) => Ok(calls::message(&work(start))),
        Poll::Activity => node.recent_activity(RECORDS).map(|records| calls::message(&records)),
    });
    Ok(answering.await?)
}

fn sample(first: LogIndex) -> Range<LogIndex> {
    first..LogIndex(first.0.saturating_add(SAMPLE_ENTRIES))
}

/// `places` ends with the size that no run goes past.
fn fingerprint(ledger: &Ledger, nonce: Hash, places: &[LogIndex]) -> Result<Hash, Error> {
    let (mut hasher, (&end, firsts)) = (
        blake3::Hasher::new_keyed(&nonce.0),
        places.split_last().ok_or(Error::NoEntry(LogIndex(0)))?,
    );
    for run in firsts.iter().take(SAMPLES).map(|&first| sample(first)) {
        ledger.entries(run.start..run.end.min(end), |index, entry, _, body| {
            let is_bare = matches!(entry.event, coopmint_protocol::Event::Rejected { .. });
            hasher
                .update(&entry.encode())
                .update(body.or(is_bare.then_some(&[])).ok_or(Error::Pruned(index))?);
            Ok::<_, Error>(())
        })?;
    }
    Ok(Hash(hasher.finalize().into()))
}

fn work(start: Hash) -> Hash {
    (0..WORK_HASHES).fold(start, |link, _| Hash(blake3::hash(&link.0).into()))
}

async fn ask<T: serde::de::DeserializeOwned>(
    link: &mut Link,
    poll: Poll,
) -> Result<(T, Duration), AuditFailure> {
    let start = Instant::now();
    let answer =
        calls::ask(link, &Call::Poll(poll), ANSWER_TIME).await.map_err(|_| AuditFailure::Silent)?;
    Ok((answer, start.elapsed()))
}

/// Checks that a node has this ledger's tip, and its bytes at random places. Returns a round trip.
async fn check_chain(node: &Arc<Node>, link: &mut Link) -> Result<Duration, AuditFailure> {
    let (ledger, deadline) = (node.ledger(), Instant::now() + LAG);
    let size = ledger.size();
    let latency = loop {
        let (tip, latency) = ask::<Option<Checkpoint>>(link, Poll::Tip).await?;
        match tip.filter(|tip| tip.size >= size) {
            // One that is ahead of this node is judged by its bytes alone.
            Some(tip) if tip.size <= ledger.size() && !ledger.holds(&tip) => {
                return Err(AuditFailure::OtherLedger);
            }
            Some(_) => break latency,
            None if Instant::now() > deadline => return Err(AuditFailure::Behind),
            None => sleep(LAG / 30).await,
        }
    };
    let nonce = Hash(rand::random());
    let choosing = node.blocking(move |node| {
        // An auditor that prunes can ask only for what it has itself.
        let random = (0..SAMPLES).map(|_| LogIndex(rand::thread_rng().gen_range(0..size.0.max(1))));
        let kept =
            random.filter(|&first| fingerprint(node.ledger(), nonce, &[first, size]).is_ok());
        let places: Vec<_> = kept.chain([size]).collect();
        (fingerprint(node.ledger(), nonce, &places).ok(), places)
    });
    let (expected, places) = choosing.await;
    let (given, _) = ask::<Option<Hash>>(link, Poll::Bytes(nonce, places)).await?;
    (expected.is_none() || given == expected).then_some(latency).ok_or(AuditFailure::LacksBytes)
}

/// Audits a node: its chain and, unless it may have been the mint, what its log says it did.
pub(super) async fn audit(poller: Poller, key: NodeKey) -> Result<(), AuditFailure> {
    let Poller { replica, discovery } = poller;
    let link = &mut discovery.dial(key).await.map_err(|_| AuditFailure::Unreachable)?;
    check_chain(&replica.node, link).await?;
    let (proven, _) = ask::<Vec<ProvenRecord>>(link, Poll::Activity).await?;
    let records = open_activity(&proven, key, replica.identity.chain_id)
        .ok_or(AuditFailure::UnsignedActivity)?;
    // A mint's outputs are the ledger, which every node has replayed already.
    let may_mint = replica.agents().state.configuration.ever_seated.contains(&key);
    (may_mint || forwards_all(&records)).then_some(()).ok_or(AuditFailure::DroppedPayment)
}

/// The records, if they are a run of the node's own log.
fn open_activity(proven: &[ProvenRecord], key: NodeKey, chain: ChainId) -> Option<Vec<Record>> {
    let follows = |pair: &[ProvenRecord]| {
        pair[0].stamp.index.next() == pair[1].stamp.index
            && pair[0].stamp.checkpoint == pair[1].stamp.checkpoint
    };
    let is_run = (1..=RECORDS as usize).contains(&proven.len()) && proven.windows(2).all(follows);
    is_run.then(|| proven.iter().map(|each| each.stamp.open(&each.body, key, chain)).collect())?
}

/// Replays a relay's inputs. Its queue keeps their order, so one that is long overtaken was dropped.
fn forwards_all(records: &[Record]) -> bool {
    let mut waiting = HashMap::new();
    for Record { time, action, .. } in records {
        match action {
            Action::Started => waiting.clear(),
            Action::Forwarded { txids, .. } => {
                let newest = txids.iter().filter_map(|txid| waiting.remove(txid)).max();
                if newest.is_some_and(|newest| {
                    waiting.values().any(|taken: &u64| taken.saturating_add(OVERTAKING_US) < newest)
                }) {
                    return false;
                }
            }
            input => waiting.extend(input.txids().iter().map(|&txid| (txid, time.0))),
        }
    }
    true
}

/// Measures a node. `None` is one that does not answer, or answers wrongly.
pub(super) async fn probe(poller: Poller, key: NodeKey) -> Option<Probe> {
    let Poller { replica, discovery } = poller;
    let link = &mut discovery.dial(key).await.ok()?;
    let Ok(latency) = check_chain(&replica.node, link).await else { return Some(Probe::default()) };
    let (bulk, transfer) = ask::<String>(link, Poll::Bulk).await.ok()?;
    let start = Hash(rand::random());
    let (end, working) = ask::<Hash>(link, Poll::Work(start)).await.ok()?;
    let micros = |time: Duration| u32::try_from(time.as_micros()).unwrap_or(u32::MAX);
    let kbit_per_s =
        (8000 * bulk.len().min(BULK_LEN)) as u32 / micros(transfer.saturating_sub(latency)).max(1);
    let probe = Probe {
        latency_us: micros(latency),
        kbit_per_s,
        work_us: micros(working.saturating_sub(latency)),
        has_chain: true,
    };
    (end == replica.node.blocking(move |_| work(start)).await).then_some(probe)
}

#[cfg(test)]
mod tests {
    use bitcoin::Txid;
    use bitcoin::hashes::Hash as _;
    use coopmint_protocol::{SigningKey, Timestamp};

    use super::*;

    #[test]
    fn a_payment_that_later_ones_have_long_overtaken_was_dropped() {
        let (peer, txids) = (SigningKey::generate().public(), |number| vec![Txid::hash(&[number])]);
        let at = |seconds, action| Record {
            time: Timestamp::from_seconds(seconds),
            ledger_size: LogIndex(0),
            action,
        };
        let took = |seconds, number| at(seconds, Action::Issued { txids: txids(number) });
        let sent = |seconds, number| at(seconds, Action::Forwarded { peer, txids: txids(number) });
        assert!(forwards_all(&[took(0, 1), took(60, 2), sent(90, 1), sent(90, 2), took(99, 3)]));
        assert!(forwards_all(&[took(0, 1), at(30, Action::Started), took(60, 2), sent(60, 2)]));
        assert!(!forwards_all(&[took(0, 1), took(60, 2), sent(60, 2)]));
    }
}
