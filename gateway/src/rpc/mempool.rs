//! The "mempool": the transactions that are accepted and not yet sealed.
//!
//! Unlike Core's, it never evicts or replaces: a transaction leaves it only for its block.

use std::io::Write;
use std::ops::Range;

use bitcoin::{Amount, Txid};
use coopmint_engine::{BACKLOG_BLOCKS, FinalBlocks, Ledger, UnsealedTotals};
use coopmint_protocol::{Height, LogIndex};
use coopmint_relay::Node;
use coopmint_relay::body::Parts;

use super::family::{Family, Member};
use super::object::Object;
use super::outcome::Outcome;
use super::params::Params;
use super::{Code, RpcError};

const MAX_TARGET: i32 = 1008;
const ESTIMATE_MODES: [&str; 3] = ["unset", "economical", "conservative"];

pub(super) fn list(node: &Node, params: &Params) -> Outcome {
    let entries = node.ledger().blocks().unsealed();
    match (params.flag(0, false)?, params.flag(1, false)?) {
        (false, false) => Ok(txids(entries)),
        (false, true) => Ok(Object::new()
            .field("mempool_sequence", entries.end)
            .end_with("txids", txids(entries))),
        (true, false) => described(node.ledger(), entries),
        (true, true) => {
            let words = "Verbose results cannot contain mempool sequence values.";
            Err(RpcError::new(Code::INVALID_PARAMETER, words))
        }
    }
}

fn txids(entries: Range<LogIndex>) -> Parts {
    each(entries, |_, _, _| {}).between("[", "]")
}

fn described(ledger: &Ledger, entries: Range<LogIndex>) -> Outcome {
    let family = Family::of_all(ledger, entries.clone())?;
    let len = family.memory_len();
    let members = each(entries, move |ledger, out, txid| {
        out.push(b':');
        out.extend(
            family.member(txid).map_or(Object::new(), |it| describe(ledger.blocks(), &it)).close(),
        );
    });
    Ok(members.between("{", "}").keeping(len))
}

/// Each txid in quotes, followed by what `more` writes, with commas between them.
fn each(
    entries: Range<LogIndex>,
    more: impl Fn(&Ledger, &mut Vec<u8>, Txid) + Send + 'static,
) -> Parts {
    let (mut parts, mut separator) = (Parts::default(), "");
    parts.push_transactions(entries, move |ledger, out, _, txid, _| {
        let separator = std::mem::replace(&mut separator, ",");
        write!(out, "{separator}\"{txid}\"").expect("a vector takes all");
        more(ledger, out, txid);
        Ok(())
    });
    parts
}

pub(super) fn entry(node: &Node, params: &Params) -> Outcome {
    let (ledger, txid) = (node.ledger(), params.hash(0, "txid")?);
    let family = Family::around(ledger, txid)?;
    let absent = || RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Transaction not in mempool");
    Ok(describe(ledger.blocks(), &family.member(txid).ok_or_else(absent)?).into())
}

/// Transactions are ordered one at a time, so each is what Core calls a chunk.
fn describe(blocks: FinalBlocks<'_>, member: &Member) -> Object {
    let Member { tx_entry, own, ancestors, descendants, .. } = member;
    let sealed = (0..tx_entry.height.0).rev().filter_map(|at| blocks.at(Height(at)));
    let tip_then =
        sealed.filter(|block| block.seal < Some(tx_entry.index)).map(|it| it.height).next();
    let fees = Object::new()
        .amount("base", own.fee)
        .amount("modified", own.fee)
        .amount("ancestor", ancestors.fee)
        .amount("descendant", descendants.fee)
        .amount("chunk", own.fee);
    Object::new()
        .field("vsize", own.vsize)
        .field("weight", member.weight.to_wu())
        .field("time", tx_entry.time.seconds())
        .field("height", tip_then.unwrap_or_default())
        .field("descendantcount", descendants.count)
        .field("descendantsize", descendants.vsize)
        .field("ancestorcount", ancestors.count)
        .field("ancestorsize", ancestors.vsize)
        .field("wtxid", member.wtxid)
        .field("chunkweight", member.weight.to_wu())
        .object("fees", fees)
        .field("depends", &member.parents)
        .field("spentby", &member.children)
        .field("bip125-replaceable", false)
        .field("unbroadcast", false)
}

pub(super) fn info(node: &Node, _: &Params) -> Outcome {
    let ledger = node.ledger();
    let UnsealedTotals { count, vsize, len, fees } = ledger.unsealed_totals()?;
    let object = Object::new()
        .field("loaded", true)
        .field("size", count)
        .field("bytes", vsize)
        .field("usage", len)
        .amount("total_fee", fees)
        .field("maxmempool", u64::from(BACKLOG_BLOCKS) * ledger.chain().rules().max_block_weight)
        .amount("mempoolminfee", node.least_fee_rate())
        .amount("minrelaytxfee", min_fee_rate(ledger))
        .amount("incrementalrelayfee", min_fee_rate(ledger))
        .field("unbroadcastcount", 0)
        .field("permitbaremultisig", true)
        .field("fullrbf", false);
    Ok(object.into())
}

/// The first to come is the first served, so no fee above the least of the moment buys anything.
pub(super) fn estimate_fee(node: &Node, params: &Params) -> Outcome {
    let (target, mode) = (params.integer(0)?, params.optional(1, |at| params.string(at))?);
    let invalid = |words: String| Err(RpcError::new(Code::INVALID_PARAMETER, words));
    if !(1..=MAX_TARGET).contains(&target) {
        return invalid(format!("Invalid conf_target, must be between 1 and {MAX_TARGET}"));
    }
    if mode.is_some_and(|mode| !ESTIMATE_MODES.iter().any(|it| it.eq_ignore_ascii_case(mode))) {
        let modes = ESTIMATE_MODES.join("\", \"");
        return invalid(format!("Invalid estimate_mode parameter, must be one of: \"{modes}\""));
    }
    let backlog = node.ledger().drafts().len().max(1);
    Ok(Object::new().amount("feerate", node.least_fee_rate()).field("blocks", backlog).into())
}

/// What 1,000 virtual bytes must pay so as not to count as free.
pub(super) fn min_fee_rate(ledger: &Ledger) -> Amount {
    Amount::from_sat(ledger.chain().rules().min_fee_sat_per_kvb.into())
}
