//! Putting deeds on record.

use std::time::Duration;

use coopmint_engine::agents::Deed;
use coopmint_protocol::Event;
use coopmint_relay::{Node, clock};
use tokio::time::sleep;

/// The pause after a deed that was refused.
pub(super) const RETRY: Duration = Duration::from_millis(500);

/// Puts deeds on record, in order. Returns once they are final, or a little after if any is refused.
pub(super) async fn record(node: &Node, deeds: impl IntoIterator<Item = Deed>) {
    let sign = |deed: Deed| deed.sign(node.secret(), node.ledger().chain().id(), clock::now());
    submit(node, &deeds.into_iter().map(sign).collect::<Vec<_>>()).await;
}

pub(super) async fn submit(node: &Node, submissions: &[Vec<u8>]) {
    let is_refused = |event: &Event| matches!(event, Event::Rejected { .. });
    let answers = node.submit_all(submissions).await;
    if !answers.is_ok_and(|events| !events.is_empty() && !events.iter().any(is_refused)) {
        sleep(RETRY).await;
    }
}
