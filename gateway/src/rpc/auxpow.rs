//! Merged mining: an auxiliary chain offers a block, and fetches its proof.

use bitcoin::BlockHash;
use coopmint_engine::AuxChain;
use coopmint_protocol::Height;
use coopmint_relay::{Node, aux_chain, describe_proof};
use serde_json::json;

use super::outcome::{Outcome, json};
use super::params::Params;
use super::{Code, RpcError};

fn aux_block(params: &Params) -> Result<(AuxChain, BlockHash), RpcError> {
    let chain = aux_chain(params.integer(0)?);
    let chain = chain.map_err(|cause| RpcError::new(Code::INVALID_PARAMETER, cause.to_string()))?;
    Ok((chain, params.hash(1, "hash")?))
}

pub(super) fn offer(node: &Node, params: &Params) -> Outcome {
    let (chain, hash) = aux_block(params)?;
    let minting = node.mint().is_some();
    if !minting && !node.ledger().is_backbone() {
        return Err(RpcError::new(Code::MISC, "This node seals no blocks: call the mint"));
    }
    let offered = node.ledger().offer_aux_block(chain, hash);
    offered.map_err(|full| RpcError::new(Code::MISC, full.to_string()))?;
    json(json!({ "minting": minting, "mint": node.ledger().mint().map(|mint| node.name(mint)) }))
}

pub(super) fn proof(node: &Node, params: &Params) -> Outcome {
    let (block, height) = (aux_block(params)?, params.optional(2, |at| params.integer(at))?);
    let found = describe_proof(node.ledger().blocks(), block, height.map(Height))?;
    json(found.map_err(|cause| RpcError::new(Code::INVALID_ADDRESS_OR_KEY, cause.to_string()))?)
}
