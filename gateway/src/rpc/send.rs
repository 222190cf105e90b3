//! `sendrawtransaction`, for any number of calls at once.
//!
//! A payment that would cost more than its caller allows is held back, and leaves no
//! trace in the ledger. Every other verdict is the mint's, and is given once it is final.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use coopmint_engine::{Fee, Quote};
use coopmint_protocol::{Event, Height, Reason};
use coopmint_relay::{Node, Submissions, budget, verdicts};
use tokio::time::{Instant, sleep, timeout_at};

use super::amount::{self, MaxFeeRate};
use super::outcome::{Outcome, json};
use super::params::Params;
use super::{Code, RpcError};

/// How far behind the mint a node of a backbone may be.
const LAG: Duration = Duration::from_secs(1);

/// One call's transaction, and the most that its caller means to lose by it.
pub(super) struct Payment {
    bytes: Vec<u8>,
    max_fee_rate: MaxFeeRate,
    max_burn: Amount,
}

type Call = Result<Payment, RpcError>;

impl Payment {
    pub(super) fn new(params: &Params) -> Call {
        let hex = Some(params.string(0)?).filter(|hex| !hex.starts_with("0x"));
        let max_burn = amount::parse(params.value(2))?.unwrap_or_default();
        let bytes = hex.and_then(|hex| const_hex::decode(hex).ok()).ok_or(Reason::Malformed)?;
        if !Submissions::takes(&bytes) {
            return Err(Reason::TooLarge.into());
        }
        Ok(Payment { bytes, max_fee_rate: MaxFeeRate::parse(params.value(1))?, max_burn })
    }

    /// `may_lag` says that the mint could have coins which this node has not yet heard of.
    fn check(&self, quote: Quote, may_lag: bool) -> Result<(), RpcError> {
        let refuse = |words| Err(RpcError::new(Code::VERIFY, words));
        match quote.fee {
            _ if quote.burn > self.max_burn => {
                refuse("Unspendable output exceeds maximum configured by user (maxburnamount)")
            }
            Fee::Due(fee) if !self.max_fee_rate.allows(fee, quote.weight) => {
                refuse("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)")
            }
            Fee::Unknown if may_lag && !self.max_fee_rate.is_unlimited() => {
                Err(Reason::MissingOrSpent.into())
            }
            _ => Ok(()),
        }
    }
}

/// Submits the payments in order, and gives each call's outcome once all are final.
pub(super) async fn send(node: &Arc<Node>, calls: Vec<Call>) -> Vec<Outcome> {
    if calls.iter().all(Result::is_err) {
        return calls.into_iter().filter_map(Result::err).map(Err).collect();
    }
    let calls = if node.ledger().is_backbone() { await_coins(node, calls).await } else { calls };
    let calls = node.charged(|node| screen(node, calls)).await;
    let batches = Submissions::pack(calls.iter().flatten().map(|payment| &payment.bytes));
    let sealed = node.ledger().tip().height;
    let events = match node.submit(batches).await {
        Ok(answers) => node.charged(move |node| verdicts(node.ledger(), &answers)).await,
        Err(error) => Err(error),
    };
    let mut events = events.map(Vec::into_iter).map_err(RpcError::from);
    let mut next = || Ok(events.as_mut().map_err(|error| error.clone())?.next());
    calls.into_iter().map(|call| outcome(call.and_then(|_| next())?, sealed)).collect()
}

/// Gives coins that this node lacks a moment to arrive: another node may have shown them as final.
async fn await_coins(node: &Arc<Node>, mut calls: Vec<Call>) -> Vec<Call> {
    let (mut marks, deadline) = (node.ledger().watch(), Instant::now() + LAG);
    while node.mint().is_none() {
        let lacking = move |node: &Node| {
            let limited =
                calls.iter().flatten().any(|payment| !payment.max_fee_rate.is_unlimited());
            let payments = calls.iter().flatten().map(|payment| &payment.bytes[..]);
            let lacks = |quote: &Quote| quote.fee == Fee::Unknown;
            (limited && node.ledger().forecast().quote(payments).iter().flatten().any(lacks), calls)
        };
        budget::pace().await;
        let is_lacking;
        (is_lacking, calls) = node.charged(lacking).await;
        if !is_lacking
            || Instant::now() > deadline
            || timeout_at(deadline, marks.changed()).await.is_err()
        {
            break;
        }
        sleep(LAG / 50).await;
    }
    calls
}

/// Turns each payment that costs too much into its error.
fn screen(node: &Node, calls: Vec<Call>) -> Vec<Call> {
    let payments = calls.iter().flatten().map(|payment| &payment.bytes[..]);
    let (mut quotes, may_lag) =
        (node.ledger().forecast().quote(payments).into_iter(), node.mint().is_none());
    let mut check = |payment: Payment| match quotes.next().flatten() {
        Some(quote) => payment.check(quote, may_lag).map(|()| payment),
        None => Ok(payment),
    };
    calls.into_iter().map(|call| call.and_then(&mut check)).collect()
}

/// `sealed` is the last block from before the call.
fn outcome(event: Option<Event>, sealed: Height) -> Outcome {
    match event {
        Some(Event::Accepted { txid, height, .. }) if height > sealed => json(txid),
        Some(Event::Accepted { .. }) => {
            Err(RpcError::new(Code::ALREADY_IN_UTXO_SET, "Transaction outputs already in utxo set"))
        }
        Some(Event::Rejected { reason, .. }) => Err(reason.into()),
        _ => Err(RpcError::new(Code::DATABASE, "The ledger has no verdict on this transaction")),
    }
}
