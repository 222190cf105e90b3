//! Who may start an epoch: a lone mint again and again, or whoever a backbone has certified.

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Epoch, NodeKey, ReceiptError};

use super::input::{Replay, require};
use crate::order::Order;
use crate::{Error, Fault};

/// Checks the entry after `order`, which starts `epoch` under `mint` and has `body`.
///
/// It fails, with no verdict, if the entry rests on a roster that this node has not heard of.
pub(super) fn check(
    replay: Replay<'_>,
    order: &Order,
    (epoch, mint): (Epoch, NodeKey),
    body: &[u8],
) -> Result<Result<(), Fault>, Error> {
    let Some(warrant) = body.strip_prefix(&replay.chain.id().0.0) else {
        return Ok(Err(Fault::Entry("it is of another chain")));
    };
    let entitled = match (replay.lineage, Certificate::decode(warrant)) {
        (None, _) => {
            warrant.is_empty() && order.entitled(replay.chain).is_none_or(|key| key == mint)
        }
        (Some(_), Err(_)) => false,
        (Some(lineage), Ok(certificate)) => {
            let (decision, signed) =
                (&certificate.decision, lineage.trust.check_certificate(&certificate));
            if let Err(unknown @ ReceiptError::LaterRoster(_)) = signed {
                return Err(Error::Uncertified(unknown.to_string()));
            }
            // A follower stores all that comes before an epoch first, so the log has it.
            let ours = replay.log.head_at(order.next).ok();
            (decision.term.epoch, decision.term.mint, decision.size()) == (epoch, mint, order.next)
                && decision.checkpoint.is_none_or(|decided| Some(decided.head()) == ours)
                && signed.is_ok()
        }
    };
    let is_later = order.mint.is_none() || epoch > order.epoch;
    Ok(require(entitled, "it names a mint that has no right to the chain")
        .and(require(is_later, "its epoch is not later than the last")))
}
