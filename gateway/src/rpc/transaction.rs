//! `getrawtransaction`, and the description of a transaction that `getblock` shares.
//!
//! Every transaction that was ever accepted is found by its txid, as with Core's `-txindex`.

use std::collections::BTreeMap;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, Network, OutPoint, Transaction, TxIn, TxOut, Txid};
use coopmint_engine::{Block, Error, Ledger};
use coopmint_protocol::Height;
use coopmint_relay::Node;

use super::object::Object;
use super::outcome::{Outcome, json};
use super::params::Params;
use super::tx_entry::{TxEntry, confirmations};
use super::{Code, RpcError, asm, script};

pub(super) fn raw_transaction(node: &Node, params: &Params) -> Outcome {
    let ledger = node.ledger();
    let (txid, verbosity) = (params.hash(0, "parameter 1")?, params.verbosity(1, 0)?);
    let named = params.optional(2, |at| params.hash(at, "parameter 3"))?;
    let unknown = || RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Block hash not found");
    let named = named.map(|hash| ledger.blocks().by_hash(&hash).ok_or_else(unknown)).transpose()?;
    let tx_entry = look_up(ledger, txid, named.as_ref())?;
    let (transaction, block) = (tx_entry.transaction(ledger)?, tx_entry.block(ledger.blocks()));
    if verbosity <= 0 {
        return json(serialize_hex(&transaction));
    }
    let with_coins = verbosity >= 2 && block.is_some();
    let fee = tx_entry.cost.filter(|_| with_coins).map(|(fee, _)| fee);
    let object = describe(ledger, &transaction, fee, with_coins)?;
    let object = object.optional("in_active_chain", named.map(|_| true), Object::field);
    let Some(block) = block else { return Ok(object.into()) };
    let object = object
        .field("blockhash", block.hash)
        .field("confirmations", confirmations(&ledger.tip(), block.height))
        .field("time", block.header.time)
        .field("blocktime", block.header.time);
    Ok(object.into())
}

fn look_up(ledger: &Ledger, txid: Txid, block: Option<&Block>) -> Result<TxEntry, RpcError> {
    let is_there = |tx_entry: &TxEntry| block.is_none_or(|block| block.height == tx_entry.height);
    if let Some(tx_entry) = TxEntry::find(ledger, txid)?.filter(is_there) {
        return Ok(tx_entry);
    }
    let is_genesis = ledger.blocks().at(Height(0)).is_some_and(|first| is_alone_in(&first, txid));
    let advice = "Use gettransaction for wallet transactions.";
    let words = match block {
        _ if is_genesis => "The genesis block coinbase is not considered an ordinary transaction \
                            and cannot be retrieved"
            .into(),
        Some(_) => format!("No such transaction found in the provided block. {advice}"),
        None => format!("No such mempool or blockchain transaction. {advice}"),
    };
    Err(RpcError::new(Code::INVALID_ADDRESS_OR_KEY, words))
}

/// Whether `txid` is the only transaction of `block`.
pub(super) fn is_alone_in(block: &Block, txid: Txid) -> bool {
    block.header.merkle_root.to_raw_hash() == txid.to_raw_hash()
}

/// `with_coins` adds to each input the coin that it spent, where that can still be read.
pub(super) fn describe(
    ledger: &Ledger,
    transaction: &Transaction,
    fee: Option<Amount>,
    with_coins: bool,
) -> Result<Object, Error> {
    let network = ledger.chain().rules().addresses;
    let mut coins = if with_coins { spent_coins(ledger, transaction)? } else { BTreeMap::new() };
    let inputs = transaction.input.iter().map(|it| input(it, coins.remove(&it.previous_output)));
    let outputs = transaction.output.iter().zip(0..).map(|(it, n)| output(it, n, network));
    Ok(Object::new()
        .field("txid", transaction.compute_txid())
        .field("hash", transaction.compute_wtxid())
        .field("version", transaction.version.0.cast_unsigned())
        .field("size", transaction.total_size())
        .field("vsize", transaction.vsize())
        .field("weight", transaction.weight().to_wu())
        .field("locktime", transaction.lock_time.to_consensus_u32())
        .objects("vin", inputs)
        .objects("vout", outputs)
        .optional("fee", fee, Object::amount)
        .field("hex", serialize_hex(transaction)))
}

fn input(input: &TxIn, coin: Option<Object>) -> Object {
    let (outpoint, script) = (input.previous_output, &input.script_sig);
    let source = if outpoint.is_null() {
        Object::new().field("coinbase", script.to_hex_string())
    } else {
        let unlocking =
            Object::new().field("asm", asm::unlocking(script)).field("hex", script.to_hex_string());
        let source = Object::new().field("txid", outpoint.txid).field("vout", outpoint.vout);
        source.object("scriptSig", unlocking)
    };
    let witness: Vec<_> = input.witness.iter().map(const_hex::encode).collect();
    source
        .optional("txinwitness", (!witness.is_empty()).then_some(witness), Object::field)
        .optional("prevout", coin, Object::object)
        .field("sequence", input.sequence.0)
}

fn output(output: &TxOut, number: u32, network: Network) -> Object {
    let script = script::describe(&output.script_pubkey, network);
    Object::new().amount("value", output.value).field("n", number).object("scriptPubKey", script)
}

/// Reads each parent once. One that is pruned, or older than the ledger, is left out.
fn spent_coins(
    ledger: &Ledger,
    transaction: &Transaction,
) -> Result<BTreeMap<OutPoint, Object>, Error> {
    let network = ledger.chain().rules().addresses;
    let mut outpoints: Vec<_> = transaction.input.iter().map(|it| it.previous_output).collect();
    outpoints.sort_unstable();
    let mut coins = BTreeMap::new();
    for siblings in outpoints.chunk_by(|a, b| a.txid == b.txid) {
        let Some(tx_entry) = TxEntry::find(ledger, siblings[0].txid)? else { continue };
        let parent = match tx_entry.transaction(ledger) {
            Err(Error::Pruned(_)) => continue,
            parent => parent?,
        };
        coins.extend(siblings.iter().filter_map(|&outpoint| {
            let output = parent.output.get(outpoint.vout as usize)?;
            let coin = Object::new()
                .field("generated", parent.is_coinbase())
                .field("height", tx_entry.height)
                .amount("value", output.value)
                .object("scriptPubKey", script::describe(&output.script_pubkey, network));
            Some((outpoint, coin))
        }));
    }
    Ok(coins)
}
