//! Methods that make the node do something.

use bitcoin::Address;
use coopmint_protocol::{NodeKey, Timestamp};
use serde_json::json;

use super::params::Params;
use super::{Code, Outcome, RpcError, json, methods};
use crate::Node;

const MAX_GENERATED: i32 = 100_000;

pub(super) fn generate_to_address(node: &Node, params: &Params) -> Outcome {
    let chain = node.ledger.chain();
    let era = node.ledger.marks().era;
    let mint = match node.mint() {
        Some(mint) if chain.is_regtest() => mint,
        None if chain.is_regtest() && node.ledger.is_backbone() => return Err(not_the_mint(node)),
        _ => return Err(methods::not_found()),
    };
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
    let blocks = (0..count).map(|_| {
        if mint.is_full() {
            node.ledger.confirm(node.ledger.marks().held, era)?;
        }
        mint.seal(&address, Timestamp::now())
    });
    let blocks = blocks.collect::<Result<Vec<_>, _>>()?;
    if let Some(last) = blocks.last().and_then(|block| block.seal) {
        node.ledger.confirm(last.next(), era)?;
    }
    json(blocks.iter().map(|block| block.hash).collect::<Vec<_>>())
}

fn not_the_mint(node: &Node) -> RpcError {
    let mint =
        node.ledger.mint().map_or("not chosen yet".into(), |mint| node.name(mint).to_string());
    RpcError::new(Code::MISC, format!("This node is not minting: the mint is {mint}"))
}

pub(super) fn hand_over(node: &Node, params: &Params) -> Outcome {
    let lone = || RpcError::new(Code::MISC, "This chain has a lone mint");
    let backbone = node.backbone.get().ok_or_else(lone)?;
    let to = params.optional(0, |at| params.string(at))?.map(str::parse::<NodeKey>).transpose();
    let to = to.map_err(|error| RpcError::new(Code::INVALID_ADDRESS_OR_KEY, error.to_string()))?;
    node.mint().ok_or_else(|| not_the_mint(node))?;
    let mint = backbone.hand_over(to).map_err(|cause| RpcError::new(Code::MISC, cause))?;
    json(json!({ "mint": node.name(mint), "epoch": node.ledger.status().epoch }))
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
