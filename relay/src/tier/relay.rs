//! What makes a node a relay: its upstreams, its follower, and its evidence.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use coopmint_engine::{Error, Evidence, FollowError, Follower, Ledger};
use coopmint_protocol::{LogIndex, NodeKey};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot, watch};

use super::Break;
use super::flights::{Flights, Job};
use crate::node::Source;
use crate::submissions::Submissions;

const EVIDENCE_DIR: &str = "evidence";

/// A node to follow.
#[derive(Clone, Copy, Debug)]
pub struct Upstream {
    /// Its `--listen` address.
    pub address: SocketAddr,
    /// The key that it must prove, if the operator has named one.
    pub key: Option<NodeKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    /// The first attempt is under way.
    Connecting,
    /// It supplies the ledger and takes the payments.
    Primary,
    /// Its checkpoints are cross-checked.
    Backup,
    /// It is tried again and again.
    Down,
    /// It passed on something false, and is not tried again until a restart.
    Banned,
}

/// How things stand with one upstream.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Standing {
    pub(super) address: SocketAddr,
    pub(super) state: State,
    /// The size of its ledger, by the mint's signature.
    pub(super) log_size: LogIndex,
    /// Why its last link ended.
    pub(super) error: Option<String>,
}

/// The part of a node that follows others.
pub struct Relay {
    pub(super) upstreams: Vec<Upstream>,
    pub(super) standings: watch::Sender<Vec<Standing>>,
    pub(super) flights: Flights,
    /// Whichever link holds this is the primary.
    pub(super) lead: tokio::sync::Mutex<mpsc::Receiver<Job>>,
    pub(crate) ledger: Arc<Ledger>,
    follower: Mutex<Option<Follower>>,
    evidence_dir: PathBuf,
}

impl Relay {
    /// Follows `upstreams`: the first that answers as the primary, and the rest as backups.
    pub fn new(follower: Follower, upstreams: Vec<Upstream>, data_dir: &Path) -> Relay {
        let standing = |&Upstream { address, .. }| Standing {
            address,
            state: State::Connecting,
            log_size: LogIndex(0),
            error: None,
        };
        let (flights, waiting) = Flights::new();
        Relay {
            standings: watch::Sender::new(upstreams.iter().map(standing).collect()),
            upstreams,
            flights,
            lead: tokio::sync::Mutex::new(waiting),
            ledger: follower.ledger().clone(),
            follower: Mutex::new(Some(follower)),
            evidence_dir: data_dir.join(EVIDENCE_DIR),
        }
    }

    pub(crate) async fn forward(
        &self,
        submissions: Submissions,
        source: Source,
    ) -> Result<oneshot::Receiver<Vec<LogIndex>>, Error> {
        self.flights.push(submissions, source).await
    }

    pub(crate) fn standings(&self) -> Vec<Standing> {
        self.standings.borrow().clone()
    }

    /// The size of the longest ledger that an upstream has shown.
    pub(crate) fn upstream_size(&self) -> LogIndex {
        self.standings.borrow().iter().map(|standing| standing.log_size).max().unwrap_or_default()
    }

    /// Why payments are waiting, if they are.
    pub(crate) fn stalled(&self) -> Option<String> {
        let led = self.standings.borrow().iter().any(|standing| standing.state == State::Primary);
        (!led).then(|| "no upstream is being followed".into())
    }

    pub(super) fn update(&self, rank: usize, change: impl FnOnce(&mut Standing)) {
        self.standings.send_modify(|standings| change(&mut standings[rank]));
    }

    /// Where a new feed must start. Blocks until the last one's work is done.
    pub(super) fn restart(&self) -> Result<LogIndex, Break> {
        Ok(self.follower.lock().as_mut().ok_or(Error::Stopped)?.restart())
    }

    /// Checks and stores pieces of the feed. Blocks.
    pub(super) fn follow(&self, pieces: &[Vec<u8>]) -> Result<(), Break> {
        let followed = self.follower.lock().as_mut().ok_or(Error::Stopped)?.follow(pieces);
        followed.map_err(|error| match error {
            FollowError::Local(error) => Break::Local(error),
            FollowError::BadFeed(cause) => Break::Peer(cause),
            FollowError::Misconduct(evidence) => self.convict(&evidence),
        })
    }

    pub(super) fn close(&self) -> Result<(), Error> {
        self.follower.lock().take().map_or(Ok(()), Follower::close)
    }

    /// Saves `evidence`, under a name that the same evidence would get again.
    pub(super) fn convict(&self, evidence: &Evidence) -> Break {
        let text = evidence.to_json() + "\n";
        let name =
            format!("{}-{:.12}.json", evidence.kind(), blake3::hash(text.as_bytes()).to_hex());
        let (path, partial) =
            (self.evidence_dir.join(&name), self.evidence_dir.with_extension(&name));
        let save = || {
            fs::create_dir_all(&self.evidence_dir)?;
            let mut file = File::create(&partial)?;
            file.write_all(text.as_bytes()).and(file.sync_all())?;
            fs::rename(&partial, &path)?;
            File::open(&self.evidence_dir)?.sync_all()
        };
        Break::Misconduct(match save() {
            Ok(()) => format!("{evidence}; the evidence is in {}", path.display()),
            Err(error) => format!("{evidence}; cannot write {}: {error}", path.display()),
        })
    }
}
