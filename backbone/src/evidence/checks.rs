//! Finding out what a mint has done, from what peers say and from its own answers. All of it blocks.

use coopmint_engine::Evidence;
use coopmint_finality::message::Payment;
use coopmint_protocol::{Checkpoint, LogIndex};
use coopmint_relay::Node;

/// Convicts, if the charge holds as far as can be told without a replay.
pub(crate) fn check_charge(node: &Node, evidence: &Evidence) {
    // Any member can sign what it likes for an epoch that was never its own, and it harms nobody.
    let (ledger, accused) = (node.ledger(), evidence.accused());
    if ledger.may_have_minted(accused.signer, accused.epoch).unwrap_or(false)
        && ledger.trust().is_some_and(|trust| evidence.check(&trust).is_ok())
    {
        node.convict(evidence);
    }
}

/// Convicts, if the mint has signed `checkpoint` and has shown this node another history.
pub(crate) fn compare(node: &Node, checkpoint: &Checkpoint) {
    if let Ok(Some(evidence)) = node.ledger().evidence().contradiction(checkpoint) {
        node.convict(&evidence);
    }
}

/// The first of `payments` that a mint owes a place.
///
/// `rejected_at` is an entry that has rejected them. If it can be proved false, that convicts.
pub(crate) fn examine(
    node: &Node,
    payments: Vec<Payment>,
    (rejected_at, max_block_weight): (Option<LogIndex>, Option<u64>),
) -> Option<Payment> {
    let (ledger, forecast) = (node.ledger(), node.ledger().forecast());
    if let Some((index, Payment(bytes))) = rejected_at.zip(payments.first()) {
        if !forecast.would_accept(bytes) {
            return None;
        } else if let Ok(Some(evidence)) = ledger.evidence().false_rejection(index, bytes) {
            node.convict(&evidence);
        }
    }
    payments.into_iter().find(|payment| forecast.is_owed(&payment.0, max_block_weight))
}
