//! Finding out what a mint has done, from what peers say. All of it blocks.

use coopmint_engine::Evidence;
use coopmint_protocol::Checkpoint;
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
