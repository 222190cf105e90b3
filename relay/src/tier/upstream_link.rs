//! The sending half of a link to an upstream, which its heartbeats and its payments share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::relay::Relay;
use crate::Node;
use crate::link::{LinkError, LinkWriter, Message, Peer};

/// A backbone replaces a mint sooner than that, and its nodes must keep up.
const BACKBONE_HASTE: u32 = 2;

/// A link to an upstream.
pub(super) struct UpstreamLink<'a> {
    pub(super) node: &'a Arc<Node>,
    pub(super) relay: &'a Relay,
    pub(super) rank: usize,
    pub(super) peer: Peer,
    pub(super) writer: Mutex<LinkWriter>,
}

impl UpstreamLink<'_> {
    pub(super) async fn send(&self, message: &Message) -> Result<(), LinkError> {
        self.writer.lock().await.send(message).await
    }

    /// `time`, or less of it on a backbone.
    pub(super) fn patience(&self, time: Duration) -> Duration {
        if self.node.ledger.is_backbone() { time / BACKBONE_HASTE } else { time }
    }
}
