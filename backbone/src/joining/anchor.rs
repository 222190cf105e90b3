//! A point of the ledger that the operator knows to be final, from outside the network.
//!
//! Certificates alone cannot tell the ledger from one that the keys of a past roster have signed
//! since. Such a ledger either goes against the anchor or never reaches it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use coopmint_protocol::{Checkpoint, Hash, LogIndex};
use coopmint_relay::Node;

/// The ledger's root at one size. It is written `SIZE:ROOT`.
#[derive(Clone, Copy)]
pub struct Anchor {
    size: LogIndex,
    root: Hash,
}

/// The text is not an [`Anchor`].
#[derive(Debug, thiserror::Error)]
#[error("expected SIZE:ROOT, as `coopmint status` shows it")]
pub struct BadAnchor;

impl From<Checkpoint> for Anchor {
    fn from(checkpoint: Checkpoint) -> Anchor {
        Anchor { size: checkpoint.size, root: checkpoint.root }
    }
}

impl FromStr for Anchor {
    type Err = BadAnchor;

    fn from_str(text: &str) -> Result<Anchor, Self::Err> {
        let parse = |(size, root): (&str, &str)| {
            Some(Anchor { size: LogIndex(size.parse().ok()?), root: root.parse().ok()? })
        };
        let anchor = text.trim().split_once(':').and_then(parse);
        anchor.ok_or(BadAnchor)
    }
}

impl fmt::Display for Anchor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.size, self.root)
    }
}

impl Anchor {
    /// Why a ledger of `size` final entries cannot be trusted yet.
    pub(crate) fn why_unreached(self, size: LogIndex) -> Option<String> {
        (size < self.size)
            .then(|| format!("the ledger has not reached the checkpoint at entry {}", self.size))
    }
}

/// Stops the node if its final ledger goes against the anchor.
pub(crate) async fn keep(node: Arc<Node>, anchor: Anchor) {
    if node.ledger().reach(anchor.size).await.is_err() {
        return;
    }
    match node.blocking(move |node| node.ledger().log().head_at(anchor.size)).await {
        Ok(head) if head.root == anchor.root => {}
        Ok(head) => node.fail(format!(
            "the ledger goes against --checkpoint {anchor}: its root there is {}. If the \
             checkpoint is right, start again with only the node's key, and other peers",
            head.root
        )),
        Err(error) => node.fail(error),
    }
}
