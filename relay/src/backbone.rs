//! What a node's sockets ask of a backbone.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use coopmint_engine::Evidence;
use coopmint_finality::HandoverError;
use coopmint_protocol::{LogIndex, NodeKey};
use futures_util::future::BoxFuture;
use serde_json::{Map, Value};

use crate::link::Link;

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
    /// Takes evidence that this node has found for itself. Says whether it is news.
    fn witness(&self, evidence: &Evidence) -> bool;
    /// Is told that entry `index` rejects a payment which this node forwarded.
    fn doubt(&self, index: LogIndex, transaction: &[u8]);
}
