//! Methods that read blocks and coins.

use std::io::Write;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, BlockHash, OutPoint, Script};
use coopmint_engine::{Block, Ledger};
use coopmint_protocol::Height;
use serde_json::{Value, json};

use super::params::Params;
use super::{Code, Outcome, RpcError, json};
use crate::Node;
use crate::http::body::{Parts, push_hex};

pub(super) fn block_count(node: &Node, _: &Params) -> Outcome {
    json(node.ledger.tip().height)
}

pub(super) fn best_block_hash(node: &Node, _: &Params) -> Outcome {
    json(node.ledger.tip().hash)
}

pub(super) fn block_hash(node: &Node, params: &Params) -> Outcome {
    let height = u32::try_from(params.integer(0)?).ok().map(Height);
    let block = height.and_then(|height| node.ledger.block_at(height));
    let out_of_range = || RpcError::new(Code::INVALID_PARAMETER, "Block height out of range");
    json(block.ok_or_else(out_of_range)?.hash)
}

fn find_block(ledger: &Ledger, hash: BlockHash) -> Result<Block, RpcError> {
    ledger
        .block(&hash)
        .ok_or_else(|| RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Block not found"))
}

pub(super) fn block_header(node: &Node, params: &Params) -> Outcome {
    let (hash, verbose) = (params.hash(0, "hash")?, params.flag(1, true)?);
    let block = find_block(&node.ledger, hash)?;
    if verbose { json(describe(&node.ledger, &block)) } else { json(serialize_hex(&block.header)) }
}

pub(super) fn block(node: &Node, params: &Params) -> Outcome {
    let (hash, verbosity) = (params.hash(0, "blockhash")?, params.verbosity(1, 1)?);
    let ledger = &node.ledger;
    let block = find_block(ledger, hash)?;
    if verbosity <= 0 {
        let mut parts = Parts::of("\"");
        parts.append(Parts::block(ledger, &block, push_hex)?);
        parts.push("\"");
        return Ok(parts);
    }
    let mut fields = describe(ledger, &block);
    fields["strippedsize"] = json!((block.weight - block.len) / 3);
    fields["size"] = json!(block.len);
    fields["weight"] = json!(block.weight);
    fields["tx"] = json!([ledger.seal_of(&block)?.coinbase.compute_txid()]);
    let text = fields.to_string();
    let mut parts = Parts::of(text.strip_suffix("]}").expect("the list comes last"));
    parts.push_transactions(block.entries, |_, out, _, txid, _| {
        write!(out, ",\"{txid}\"").expect("a vector takes all");
        Ok(())
    });
    parts.push("]}");
    Ok(parts)
}

fn describe(ledger: &Ledger, block: &Block) -> Value {
    let header = &block.header;
    let mut fields = json!({
        "hash": block.hash,
        "confirmations": ledger.tip().height.0 - block.height.0 + 1,
        "height": block.height,
        "version": header.version.to_consensus(),
        "versionHex": format!("{:08x}", header.version.to_consensus()),
        "merkleroot": header.merkle_root,
        "time": header.time,
        "mediantime": block.median_time,
        "nonce": header.nonce,
        "bits": format!("{:08x}", header.bits.to_consensus()),
        "target": const_hex::encode(header.target().to_be_bytes()),
        "difficulty": header.difficulty_float(),
        "chainwork": const_hex::encode(block.chain_work.to_be_bytes()),
        "nTx": block.transactions,
    });
    if block.height > Height(0) {
        fields["previousblockhash"] = json!(header.prev_blockhash);
    }
    if let Some(next) = ledger.block_at(block.height.plus(1)) {
        fields["nextblockhash"] = json!(next.hash);
    }
    fields
}

pub(super) fn raw_mempool(node: &Node, _: &Params) -> Outcome {
    let drafts = node.ledger.drafts();
    let mut parts = Parts::of("[");
    if let (Some(first), Some(last)) = (drafts.first(), drafts.last()) {
        let mut separator = "";
        parts.push_transactions(
            first.entries.start..last.entries.end,
            move |_, out, _, txid, _| {
                let separator = std::mem::replace(&mut separator, ",");
                write!(out, "{separator}\"{txid}\"").expect("a vector takes all");
                Ok(())
            },
        );
    }
    parts.push("]");
    Ok(parts)
}

pub(super) fn tx_out(node: &Node, params: &Params) -> Outcome {
    let (txid, vout) = (params.hash(0, "txid")?, params.integer(1)?);
    let vout =
        vout.try_into().map_err(|_| RpcError::new(Code::MISC, "JSON integer out of range"))?;
    let Some(coin) = node.ledger.coin(&OutPoint { txid, vout })? else { return json(Value::Null) };
    let (tip, script) = (node.ledger.tip(), Script::from_bytes(&coin.script));
    let network = node.ledger.chain().rules().addresses;
    json(json!({
        "bestblock": tip.hash,
        "confirmations": (tip.height.0 + 1).saturating_sub(coin.origin.height.0),
        "value": coin.value.to_btc(),
        "scriptPubKey": {
            "hex": script.to_hex_string(),
            "address": Address::from_script(script, network).ok(),
        },
        "coinbase": coin.origin.coinbase,
    }))
}
