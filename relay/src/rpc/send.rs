//! `sendrawtransaction`, for any number of calls at once.

use std::sync::Arc;

use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, Height, LogIndex, Reason};

use super::params::Params;
use super::{Code, Outcome, RpcError, json};
use crate::Node;
use crate::submissions::Submissions;

/// One call's transaction.
pub(super) struct Payment(Vec<u8>);

impl Payment {
    pub(super) fn new(params: &Params) -> Result<Payment, RpcError> {
        let hex = Some(params.string(0)?).filter(|hex| !hex.starts_with("0x"));
        let bytes = hex.and_then(|hex| const_hex::decode(hex).ok());
        bytes.map(Payment).ok_or_else(|| rejection(Reason::Malformed))
    }
}

/// Submits the payments in order, and gives each call's outcome once all are final.
pub(super) async fn send(node: &Arc<Node>, calls: Vec<Result<Payment, RpcError>>) -> Vec<Outcome> {
    let batches = Submissions::pack(calls.iter().flatten().map(|payment| &payment.0));
    let sealed = node.ledger.tip().height;
    let events = match node.submit(batches).await {
        Ok(answers) if answers.is_empty() => Ok(Vec::new()),
        Ok(answers) => node.blocking(move |node| events(&node.ledger, &answers)).await,
        Err(error) => Err(error),
    };
    let mut events = events.map(Vec::into_iter).map_err(RpcError::from);
    let mut next = || Ok(events.as_mut().map_err(|error| error.clone())?.next());
    calls.into_iter().map(|call| outcome(call.and_then(|_| next())?, sealed)).collect()
}

fn events(ledger: &Ledger, answers: &[LogIndex]) -> Result<Vec<Event>, Error> {
    let mut events = Vec::with_capacity(answers.len());
    for run in answers.chunk_by(|a, b| a.next() == *b) {
        ledger.entries(run[0]..run[run.len() - 1].next(), |_, entry, _, _| {
            events.push(entry.event);
            Ok::<_, Error>(())
        })?;
    }
    Ok(events)
}

/// `sealed` is the last block from before the call.
fn outcome(event: Option<Event>, sealed: Height) -> Outcome {
    match event {
        Some(Event::Accepted { txid, height, .. }) if height > sealed => json(txid),
        Some(Event::Accepted { .. }) => {
            Err(RpcError::new(Code::ALREADY_IN_UTXO_SET, "Transaction outputs already in utxo set"))
        }
        Some(Event::Rejected { reason, .. }) => Err(rejection(reason)),
        _ => Err(RpcError::new(Code::DATABASE, "The ledger has no verdict on this transaction")),
    }
}

/// Core's code and words where it has the same rule.
fn rejection(reason: Reason) -> RpcError {
    let words = match reason {
        Reason::Malformed => {
            let words = "TX decode failed. Make sure the tx has at least one input.";
            return RpcError::new(Code::DESERIALIZATION, words);
        }
        Reason::MissingOrSpent => {
            return RpcError::new(Code::VERIFY, "bad-txns-inputs-missingorspent");
        }
        Reason::TooLarge => "tx-size",
        Reason::AmbiguousSize => "tx-size-small",
        Reason::NoInputs => "bad-txns-vin-empty",
        Reason::NoOutputs => "bad-txns-vout-empty",
        Reason::AmountRange => "bad-txns-vout-toolarge",
        Reason::DuplicateInput => "bad-txns-inputs-duplicate",
        Reason::Coinbase => "coinbase",
        Reason::Overspend => "bad-txns-in-belowout",
        Reason::Immature => "bad-txns-premature-spend-of-coinbase",
        Reason::LockTime => "non-final",
        Reason::SequenceLock => "non-BIP68-final",
        Reason::TooManySigops => "bad-txns-too-many-sigops",
        Reason::Script => "mempool-script-verify-flag-failed",
        Reason::FreeQuota => "min relay fee not met",
        other => {
            return RpcError::new(Code::VERIFY_REJECTED, format!("{other}, {}", other.meaning()));
        }
    };
    RpcError::new(Code::VERIFY_REJECTED, words)
}
