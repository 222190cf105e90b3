//! `gettxoutsetinfo`: the coins after the last sealed block, counted and hashed as Core does.

use coopmint_engine::{Error, SetHash};
use coopmint_relay::Node;

use super::object::Object;
use super::outcome::Outcome;
use super::params::Params;
use super::{Code, RpcError};

pub(super) fn tx_out_set_info(node: &Node, params: &Params) -> Outcome {
    let _there_is_no_index_to_use = params.flag(2, true)?;
    let name = if params.value(0).is_null() { "hash_serialized_3" } else { params.string(0)? };
    let hash = hash_type(name)?;
    if !params.value(1).is_null() {
        let message = "Querying specific block heights requires coinstatsindex";
        return Err(RpcError::new(Code::INVALID_PARAMETER, message));
    }
    let (tip, census) = node.ledger().sealed_coins().census(hash).map_err(explain)?;
    let object = Object::new()
        .field("height", tip.height)
        .field("bestblock", tip.hash)
        .field("txouts", census.coins)
        .field("bogosize", census.bogosize)
        .optional(name, census.hash, Object::field)
        .amount("total_amount", census.amount)
        .field("transactions", census.transactions)
        .field("disk_size", census.bogosize);
    Ok(object.into())
}

fn hash_type(name: &str) -> Result<Option<SetHash>, RpcError> {
    match name {
        "hash_serialized_3" => Ok(Some(SetHash::Serialized)),
        "muhash" => Ok(Some(SetHash::MuHash)),
        "none" => Ok(None),
        other => {
            let message = format!("'{other}' is not a valid hash_type");
            Err(RpcError::new(Code::INVALID_PARAMETER, message))
        }
    }
}

fn explain(error: Error) -> RpcError {
    let pruned = "Unable to read UTXO set: an unsealed transaction spends from pruned data";
    match error {
        Error::Pruned(_) => RpcError::new(Code::MISC, pruned),
        other => other.into(),
    }
}
