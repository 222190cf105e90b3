//! Serving snapshots, and their digests, to nodes that are far behind.

use std::io::Read;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::{Error, Feed, SnapshotDigest};
use coopmint_protocol::LogIndex;
use coopmint_relay::link::{Link, LinkError, Message};
use coopmint_relay::{Node, Slots, WhenFull, holder};
use tokio::sync::Mutex;
use tokio::time::timeout;

/// How many nodes a super peer seeds at once.
const SEEDS_AT_ONCE: usize = 4;
const PIECE_LEN: usize = 256 << 10;
const PIECE_TIME: Duration = Duration::from_secs(30);

/// Why a seed is not sent whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SeedError {
    #[error("too many are being seeded")]
    Busy,
    #[error("its seat has gone to another address")]
    Displaced,
    #[error("it has stopped reading")]
    Stalled,
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Ledger(#[from] Error),
}

pub(crate) struct Seeder {
    node: Arc<Node>,
    slots: Slots<IpAddr>,
    digests: Arc<Mutex<Vec<SnapshotDigest>>>,
}

impl Seeder {
    pub(crate) fn new(node: Arc<Node>) -> Seeder {
        Seeder {
            node,
            slots: Slots::new(SEEDS_AT_ONCE, WhenFull::EvenOut),
            digests: Arc::default(),
        }
    }

    /// How many nodes it is seeding.
    pub(crate) fn load(&self) -> u32 {
        self.slots.taken() as u32
    }

    /// Sends the log up to `size`, and the snapshot there.
    pub(crate) async fn send(
        &self,
        link: Link,
        to: IpAddr,
        size: LogIndex,
    ) -> Result<(), SeedError> {
        let slot = self.slots.take(holder(to)).ok_or(SeedError::Busy)?;
        tokio::select! {
            sent = send_pieces(&self.node, link, size) => sent,
            () = slot.lost() => Err(SeedError::Displaced),
        }
    }

    /// The digest of the snapshot at `size`. Each is hashed once, and only one at a time.
    ///
    /// That is the node's own task, so no caller's budget or hanging up holds the others back.
    pub(crate) async fn digest(&self, size: LogIndex) -> Result<SnapshotDigest, Error> {
        // One task at a time: callers wait here, where they take nothing with them if they leave.
        let (mut known, node) = (self.digests.clone().lock_owned().await, self.node.clone());
        let hashing = tokio::spawn(async move {
            if let Some(digest) = known.iter().find(|digest| digest.size == size) {
                return Ok(*digest);
            }
            let digest = node.blocking(move |node| node.ledger().snapshots().digest(size)).await?;
            known.truncate(SEEDS_AT_ONCE);
            known.insert(0, digest);
            Ok(digest)
        });
        hashing.await.map_err(|_| Error::Stopped)?
    }
}

/// Sends pieces of the log, then pieces of the snapshot, then an empty one.
async fn send_pieces(node: &Arc<Node>, mut link: Link, size: LogIndex) -> Result<(), SeedError> {
    let ledger = node.ledger();
    let file = ledger.snapshots().open(size)?;
    let mut source = (Feed::seed(ledger, size), file);
    loop {
        let reading = node.bulky(move |node| {
            let ((feed, file), mut piece) = (&mut source, Vec::new());
            if feed.lag(node.ledger()) > 0 {
                piece = feed.piece(node.ledger(), PIECE_LEN)?;
            } else {
                let read = file.take(PIECE_LEN as u64).read_to_end(&mut piece);
                read.map_err(|cause| Error::Io { path: "the snapshot".into(), cause })?;
            }
            Ok::<_, Error>((source, piece))
        });
        let piece;
        (source, piece) = reading.await?;
        let is_last = piece.is_empty();
        let sent = timeout(PIECE_TIME, link.writer.send(&Message::Feed(piece))).await;
        sent.map_err(|_| SeedError::Stalled)??;
        if is_last {
            return Ok(());
        }
    }
}
