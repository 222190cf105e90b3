//! `testmempoolaccept`: the mint's rules, tried without sending or logging anything.

use std::collections::HashSet;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::consensus::serialize;
use bitcoin::{Amount, Transaction};
use coopmint_engine::{Error, Ledger, Preview};
use coopmint_protocol::{LogIndex, Reason};
use coopmint_relay::Node;
use coopmint_relay::body::Parts;

use super::amount::MaxFeeRate;
use super::object::{self, Object};
use super::outcome::Outcome;
use super::params::Params;
use super::tx_entry::TxEntry;
use super::{Code, RpcError, error};

const MAX_PACKAGE_LEN: usize = 25;

pub(super) fn test(node: &Node, params: &Params) -> Outcome {
    let texts = params.strings(0)?;
    if !(1..=MAX_PACKAGE_LEN).contains(&texts.len()) {
        let words = format!("Array must contain between 1 and {MAX_PACKAGE_LEN} transactions.");
        return Err(RpcError::new(Code::INVALID_PARAMETER, words));
    }
    let limit = MaxFeeRate::parse(params.value(1))?;
    let package = texts.into_iter().map(decode).collect::<Result<Vec<_>, _>>()?;
    let results = match flaw(&package) {
        Some(flaw) => package.iter().map(|it| named(it).field("package-error", flaw)).collect(),
        None => judge(node, &package, limit)?,
    };
    Ok(Parts::of(object::array(results)))
}

fn decode(hex: &str) -> Result<Transaction, RpcError> {
    deserialize_hex(hex).ok().filter(|it: &Transaction| !it.input.is_empty()).ok_or_else(|| {
        let words = format!("TX decode failed: {hex} Make sure the tx has at least one input.");
        RpcError::new(Code::DESERIALIZATION, words)
    })
}

/// What is wrong with the transactions taken together, in Core's words.
fn flaw(package: &[Transaction]) -> Option<&'static str> {
    let txids: Vec<_> = package.iter().map(Transaction::compute_txid).collect();
    let spends = |at: usize| package[at].input.iter().map(|input| input.previous_output);
    let any = |has_flaw: &dyn Fn(usize) -> bool| (0..package.len()).any(has_flaw);
    let conflicts = |at: usize| {
        let earlier: HashSet<_> = (0..at).flat_map(spends).collect();
        spends(at).any(|outpoint| earlier.contains(&outpoint))
    };
    if any(&|at| txids[..at].contains(&txids[at])) {
        Some("package-contains-duplicates")
    } else if any(&|at| spends(at).any(|outpoint| txids[at..].contains(&outpoint.txid))) {
        Some("package-not-sorted")
    } else {
        any(&conflicts).then_some("conflict-in-package")
    }
}

/// Those after one that pays too much get no verdict, since it would not be sent.
fn judge(node: &Node, package: &[Transaction], limit: MaxFeeRate) -> Result<Vec<Object>, Error> {
    let encoded: Vec<_> = package.iter().map(serialize).collect();
    let (ledger, encoded) = (node.ledger(), &encoded.iter().map(Vec::as_slice).collect::<Vec<_>>());
    let previews = node
        .mint()
        .map_or_else(|| ledger.forecast().preview(encoded), |mint| mint.preview(encoded))?;
    let (mut results, mut overpaid) = (Vec::new(), false);
    for (transaction, preview) in package.iter().zip(previews) {
        let result = named(transaction);
        results.push(match preview {
            _ if overpaid => result,
            Preview::Valid(fee) if limit.allows(fee, transaction.weight()) => {
                allowed(result, transaction, fee)
            }
            Preview::Valid(_) => {
                overpaid = true;
                refused(result, "max-fee-exceeded")
            }
            Preview::Invalid(Reason::MissingOrSpent) => refused(result, "missing-inputs"),
            Preview::Invalid(reason) => explained(result, &error::words(reason)),
            Preview::Known(index) => explained(result, repeat(ledger, index, transaction)?),
        });
    }
    Ok(results)
}

fn repeat(ledger: &Ledger, index: LogIndex, again: &Transaction) -> Result<&'static str, Error> {
    let tx_entry = TxEntry::at(ledger, index)?;
    Ok(match tx_entry.block(ledger.blocks()) {
        Some(_) => "txn-already-known",
        None if tx_entry.transaction(ledger)? == *again => "txn-already-in-mempool",
        None => "txn-same-nonwitness-data-in-mempool",
    })
}

fn named(transaction: &Transaction) -> Object {
    let (txid, wtxid) = (transaction.compute_txid(), transaction.compute_wtxid());
    Object::new().field("txid", txid).field("wtxid", wtxid)
}

fn allowed(result: Object, transaction: &Transaction, fee: Amount) -> Object {
    let vsize = transaction.vsize() as u64;
    let fees = Object::new()
        .amount("base", fee)
        .amount("effective-feerate", fee * 1000 / vsize)
        .field("effective-includes", [transaction.compute_wtxid()]);
    result.field("allowed", true).field("vsize", vsize).object("fees", fees)
}

fn refused(result: Object, reason: &str) -> Object {
    result.field("allowed", false).field("reject-reason", reason)
}

fn explained(result: Object, reason: &str) -> Object {
    refused(result, reason).field("reject-details", reason)
}
