//! Methods that make the node do something.

use bitcoin::Address;
use coopmint_protocol::Timestamp;
use serde_json::json;

use super::params::Params;
use super::{Code, Outcome, RpcError, json, methods};
use crate::Node;

const MAX_GENERATED: i32 = 100_000;

pub(super) fn generate_to_address(node: &Node, params: &Params) -> Outcome {
    let chain = node.ledger.chain();
    let mint = node.mint().filter(|_| chain.is_regtest()).ok_or_else(methods::not_found)?;
    let (count, address) = (params.integer::<i32>(0)?, params.string(1)?);
    params.optional(2, |at| params.integer::<i32>(at))?;
    let address = address.parse::<Address<_>>().ok();
    let address = address
        .and_then(|address| address.require_network(chain.rules().addresses).ok())
        .ok_or_else(|| RpcError::new(Code::INVALID_ADDRESS_OR_KEY, "Error: Invalid address"))?;
    if count > MAX_GENERATED {
        let message = format!("nblocks may be at most {MAX_GENERATED}");
        return Err(RpcError::new(Code::INVALID_PARAMETER, message));
    }
    let blocks = (0..count).map(|_| mint.seal(&address, Timestamp::now()));
    let blocks = blocks.collect::<Result<Vec<_>, _>>()?;
    if let Some(last) = blocks.last().and_then(|block| block.seal) {
        node.ledger.block_until(last.next())?;
    }
    json(blocks.iter().map(|block| block.hash).collect::<Vec<_>>())
}

/// The answer still goes out: a node that is stopping finishes the calls that it has taken.
pub(super) fn stop(node: &Node, _: &Params) -> Outcome {
    node.stop();
    json("Coopmint stopping")
}

pub(super) fn write_snapshot(node: &Node, _: &Params) -> Outcome {
    let snapshot = node.ledger.write_snapshot()?;
    let coins = node.ledger.coin_count();
    json(json!({ "log_size": snapshot.log_size, "coins": coins, "bytes": snapshot.len }))
}
