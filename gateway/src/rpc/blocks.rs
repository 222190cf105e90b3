//! Methods that read sealed blocks. A block's transactions are streamed, never held.

use std::io::Write;

use bitcoin::block::Header;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{BlockHash, Transaction};
use coopmint_engine::{Block, Error, FinalBlocks, Ledger};
use coopmint_protocol::Height;
use coopmint_relay::Node;
use coopmint_relay::body::{Parts, check_unpruned, decode, push_hex};

use super::object::Object;
use super::outcome::{Outcome, json};
use super::params::Params;
use super::tx_entry::{TxEntry, confirmations};
use super::{Code, RpcError, transaction};

pub(super) fn count(node: &Node, _: &Params) -> Outcome {
    json(node.ledger().tip().height)
}

pub(super) fn best_hash(node: &Node, _: &Params) -> Outcome {
    json(node.ledger().tip().hash)
}

pub(super) fn hash(node: &Node, params: &Params) -> Outcome {
    let height = u32::try_from(params.integer::<i32>(0)?).ok().map(Height);
    let block = height.and_then(|height| node.ledger().blocks().at(height));
    let out_of_range = || RpcError::new(Code::INVALID_PARAMETER, "Block height out of range");
    json(block.ok_or_else(out_of_range)?.hash)
}

pub(super) fn header(node: &Node, params: &Params) -> Outcome {
    let (verbose, hash) = (params.flag(1, true)?, params.hash(0, "hash")?);
    let block = find(node.ledger().blocks(), hash)?;
    if verbose {
        Ok(describe(node.ledger().blocks(), &block).into())
    } else {
        json(serialize_hex(&block.header))
    }
}

pub(super) fn block(node: &Node, params: &Params) -> Outcome {
    let (hash, verbosity) = (params.hash(0, "blockhash")?, params.verbosity(1, 1)?);
    let ledger = node.ledger();
    let block = find(ledger.blocks(), hash)?;
    if verbosity <= 0 {
        return Ok(Parts::block(ledger, &block, push_hex)?.between("\"", "\""));
    }
    let coinbase = ledger.blocks().seal_of(&block)?.coinbase;
    let transactions = match verbosity {
        1 => txids(&block, &coinbase),
        _ => transactions(ledger, &block, &coinbase, verbosity >= 3)?,
    };
    Ok(describe(ledger.blocks(), &block)
        .field("strippedsize", stripped_len(&block))
        .field("size", block.len)
        .field("weight", block.weight)
        .optional("coinbase_tx", summarise(&coinbase), Object::object)
        .end_with("tx", transactions.between("[", "]")))
}

pub(super) fn find(blocks: FinalBlocks<'_>, hash: BlockHash) -> Result<Block, RpcError> {
    let unknown = || RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Block not found");
    blocks.by_hash(&hash).ok_or_else(unknown)
}

fn stripped_len(block: &Block) -> u64 {
    (block.weight - block.len) / 3
}

fn txids(block: &Block, coinbase: &Transaction) -> Parts {
    let mut parts = Parts::of(format!("\"{}\"", coinbase.compute_txid()));
    parts.push_transactions(block.entries.clone(), |_, out, _, txid, _| {
        write!(out, ",\"{txid}\"").expect("a vector takes all");
        Ok(())
    });
    parts
}

fn transactions(
    ledger: &Ledger,
    block: &Block,
    coinbase: &Transaction,
    with_coins: bool,
) -> Result<Parts, Error> {
    check_unpruned(ledger, block)?;
    let mut parts = Parts::from(transaction::describe(ledger, coinbase, None, false)?);
    parts.push_transactions(block.entries.clone(), move |ledger, out, index, _, bytes| {
        let fee = TxEntry::at(ledger, index)?.cost.map(|(fee, _)| fee);
        out.push(b',');
        out.extend(transaction::describe(ledger, &decode(index, bytes)?, fee, with_coins)?.close());
        Ok(())
    });
    Ok(parts)
}

fn summarise(coinbase: &Transaction) -> Option<Object> {
    let input = coinbase.input.first()?;
    let summary = Object::new()
        .field("version", coinbase.version.0.cast_unsigned())
        .field("locktime", coinbase.lock_time.to_consensus_u32())
        .field("sequence", input.sequence.0)
        .field("coinbase", input.script_sig.to_hex_string());
    Some(summary.optional("witness", input.witness.nth(0).map(const_hex::encode), Object::field))
}

fn describe(blocks: FinalBlocks<'_>, block: &Block) -> Object {
    let (header, version) = (&block.header, block.header.version.to_consensus());
    let previous = (block.height > Height(0)).then_some(header.prev_blockhash);
    let next = blocks.at(block.height.plus(1)).map(|next| next.hash);
    let object = Object::new()
        .field("hash", block.hash)
        .field("confirmations", confirmations(&blocks.tip(), block.height))
        .field("height", block.height)
        .field("version", version)
        .field("versionHex", format!("{version:08x}"))
        .field("merkleroot", header.merkle_root)
        .field("nonce", header.nonce);
    with_time_and_work(object, block)
        .field("nTx", block.transactions)
        .optional("previousblockhash", previous, Object::field)
        .optional("nextblockhash", next, Object::field)
}

/// Adds the fields that describe both a block and the chain that ends in it.
pub(super) fn with_time_and_work(object: Object, block: &Block) -> Object {
    let header = &block.header;
    object
        .field("time", header.time)
        .field("mediantime", block.median_time)
        .field("bits", format!("{:08x}", header.bits.to_consensus()))
        .field("target", const_hex::encode(header.target().to_be_bytes()))
        .field("difficulty", difficulty(header))
        .field("chainwork", const_hex::encode(block.chain_work.to_be_bytes()))
}

/// Rounded to the sixteen digits that Core prints.
fn difficulty(header: &Header) -> f64 {
    let exact = header.difficulty_float();
    format!("{exact:.15e}").parse().unwrap_or(exact)
}
