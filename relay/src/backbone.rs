//! What a node's sockets ask of a backbone, and what a backbone may ask of the node.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use coopmint_engine::{Error, Evidence};
use coopmint_finality::HandoverError;
use coopmint_protocol::{Event, LogIndex, NodeKey, SigningKey};
use futures_util::future::BoxFuture;
use serde_json::{Map, Value};

use crate::link::Link;
use crate::submissions::{Submissions, verdicts};
use crate::{Node, ProvenRecord};

/// Keeps an answer far below the longest message of a link.
const MAX_ACTIVITY_LEN: usize = 512 << 10;

/// Why a backbone does not let a node follow this one.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum FollowerRefusal {
    /// The ledger bans its key.
    #[error("the follower's key is banned")]
    Banned,
    /// Other super peers have more room.
    #[error("this super peer has its share of the followers")]
    HasItsShare,
}

/// The part of a node that speaks with the super peers.
pub trait Backbone: Send + Sync {
    /// Adds to the answer of `/api/status`.
    fn describe(&self, status: &mut Map<String, Value>);
    /// Why nothing is becoming final, if that is so.
    fn stalled(&self) -> Option<String>;
    /// Its routes under `/api`.
    fn routes(self: Arc<Self>) -> Router;
    /// Why `key` may not follow this node just now, if it may not.
    fn refusal(&self, key: NodeKey) -> Option<FollowerRefusal>;
    /// Serves a link from `address` that has opened with `call`.
    fn answer(
        self: Arc<Self>,
        link: Link,
        address: SocketAddr,
        call: Vec<u8>,
    ) -> BoxFuture<'static, ()>;
    /// Moves the mint away from this node. Blocks until it has moved, and returns where to.
    fn hand_over(&self, to: Option<NodeKey>) -> Result<NodeKey, HandoverError>;
    /// Takes evidence that this node has found for itself.
    fn witness(&self, evidence: &Evidence);
    /// Is told that entry `index` rejects a payment which this node forwarded.
    fn doubt(&self, index: LogIndex, transaction: &[u8]);
}

impl Node {
    /// Joins the node to its backbone. It comes before any socket is served.
    pub fn attach(&self, backbone: Arc<dyn Backbone>) {
        assert!(self.backbone.set(backbone).is_ok(), "a node has one backbone");
    }

    /// The node's key.
    pub fn secret(&self) -> &SigningKey {
        &self.secret
    }

    /// Whether `key` is a super peer of the newest roster.
    pub fn is_member(&self, key: NodeKey) -> bool {
        let lineage = self.ledger.lineage();
        lineage.is_some_and(|all| all.trust.rosters().last().is_some_and(|roster| roster.has(key)))
    }

    /// The nodes that follow this one.
    pub fn followers(&self) -> Vec<NodeKey> {
        self.peers.followers()
    }

    /// The last records of the activity log, at most `count`, each with its proof.
    pub fn recent_activity(&self, count: u64) -> Result<Vec<ProvenRecord>, Error> {
        let (checkpoint, mut records, mut len) = (self.activity.checkpoint(), Vec::new(), 0);
        for index in (checkpoint.size.0.saturating_sub(count)..checkpoint.size.0).rev() {
            let record = self.activity.prove(LogIndex(index), checkpoint)?;
            len += record.body.len();
            records.insert(0, record);
            if len > MAX_ACTIVITY_LEN {
                break;
            }
        }
        Ok(records)
    }

    /// Submits payments or records in order, and waits for the final entry that answers each.
    pub async fn submit_all(&self, submissions: &[Vec<u8>]) -> Result<Vec<Event>, Error> {
        let fitting = submissions.iter().filter(|bytes| Submissions::takes(bytes));
        verdicts(&self.ledger, &self.submit(Submissions::pack(fitting)).await?)
    }
}
