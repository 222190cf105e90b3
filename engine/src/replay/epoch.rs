//! Who may start an epoch: a lone mint again and again, or whoever a backbone has certified.

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Epoch, NodeKey};

use super::input::{Replay, require};
use crate::Fault;
use crate::order::Order;

/// Checks the entry after `order`, which starts `epoch` under `mint` and has `body`.
pub(super) fn check(
    replay: Replay<'_>,
    order: &Order,
    (epoch, mint): (Epoch, NodeKey),
    body: &[u8],
) -> Result<(), Fault> {
    let warrant = body.strip_prefix(&replay.chain.id().0.0);
    let warrant = warrant.ok_or(Fault::Entry("it is of another chain"))?;
    let entitled = match replay.lineage {
        None => warrant.is_empty() && order.entitled(replay.chain).is_none_or(|key| key == mint),
        Some(lineage) => Certificate::decode(warrant).is_ok_and(|certificate| {
            let decision = &certificate.decision;
            // A follower stores all that comes before an epoch first, so the log has it.
            let ours = replay.log.head_at(order.next).ok();
            (decision.term.epoch, decision.term.mint, decision.size()) == (epoch, mint, order.next)
                && decision.checkpoint.is_none_or(|decided| Some(decided.head()) == ours)
                && lineage.trust.check_certificate(&certificate).is_ok()
        }),
    };
    require(entitled, "it names a mint that has no right to the chain")?;
    require(order.mint.is_none() || epoch > order.epoch, "its epoch is not later than the last")
}
