//! `gettxout`: one unspent output.

use bitcoin::{OutPoint, Script};
use coopmint_relay::Node;
use serde_json::Value;

use super::object::Object;
use super::outcome::{Outcome, json};
use super::params::Params;
use super::script;
use super::tx_entry::confirmations;

pub(super) fn tx_out(node: &Node, params: &Params) -> Outcome {
    let ledger = node.ledger();
    let with_unsealed = params.flag(2, true)?;
    let outpoint = OutPoint { txid: params.hash(0, "txid")?, vout: params.integer(1)? };
    let coin =
        if with_unsealed { ledger.coin(&outpoint) } else { ledger.sealed_coins().get(&outpoint) }?;
    let Some(coin) = coin else { return json(Value::Null) };
    let (tip, network) = (ledger.tip(), ledger.chain().rules().addresses);
    let object = Object::new()
        .field("bestblock", tip.hash)
        .field("confirmations", confirmations(&tip, coin.origin.height))
        .amount("value", coin.value)
        .object("scriptPubKey", script::describe(Script::from_bytes(&coin.script), network))
        .field("coinbase", coin.origin.coinbase);
    Ok(object.into())
}
