//! Merged mining's read-only routes, under `/api/auxpow`.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::routing::get;
use axum::{Json, Router};
use bitcoin::BlockHash;
use coopmint_engine::{AUX_SEARCH_DEPTH, AuxChain, Error, FinalBlocks};
use coopmint_protocol::Height;
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::{Answer, Failure, Params, Shared, parse};
use crate::Node;

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/auxpow/block/{height}", get(committed))
        .route("/auxpow/{chain_id}/{hash}", get(proof))
}

/// An id that no auxiliary chain can have.
#[derive(Debug, thiserror::Error)]
#[error(
    "a chain id is from 0 to 65535, and not {}, which is the parent's own",
    AuxChain::PARENT_ID
)]
pub struct BadChainId;

/// An auxiliary block that has no proof.
#[derive(Debug, thiserror::Error)]
#[error(
    "no final block {} commits to {hash} on chain {chain}",
    .height.map_or(format!("among the last {AUX_SEARCH_DEPTH}"), |at| format!("at {at}"))
)]
pub struct NotCommitted {
    chain: AuxChain,
    hash: BlockHash,
    height: Option<Height>,
}

/// The auxiliary chain that a caller means by `id`.
pub fn aux_chain(id: i64) -> Result<AuxChain, BadChainId> {
    u16::try_from(id).ok().and_then(AuxChain::new).ok_or(BadChainId)
}

/// An auxiliary block's proof as both this API and JSON-RPC give it, or why there is none.
pub fn describe_proof(
    blocks: FinalBlocks<'_>,
    (chain, hash): (AuxChain, BlockHash),
    height: Option<Height>,
) -> Result<Result<Value, NotCommitted>, Error> {
    let block = match height {
        Some(height) => blocks.at(height),
        None => blocks.find_aux_parent(chain, hash)?,
    };
    let proof = block.as_ref().map(|block| blocks.aux_pow(block, chain, hash)).transpose()?;
    let Some((block, proof)) = block.zip(proof.flatten()) else {
        return Ok(Err(NotCommitted { chain, hash, height }));
    };
    Ok(Ok(json!({
        "chain_id": chain,
        "hash": hash,
        "height": block.height,
        "block": block.hash,
        "seal": block.seal,
        "auxpow": const_hex::encode(proof.encode()),
    })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Place {
    height: Option<Height>,
}

async fn proof(
    State(node): Shared,
    Path((chain, hash)): Path<(String, String)>,
    place: Params<Place>,
) -> Answer {
    let chain = aux_chain(parse(&chain, "a chain id")?).map_err(Failure::bad_request)?;
    let (hash, height) = (parse(&hash, "a block's hash: 64 hex digits")?, place?.height);
    let found =
        node.blocking(move |node| describe_proof(node.ledger.blocks(), (chain, hash), height));
    found.await?.map(Json).map_err(Failure::not_found)
}

async fn committed(State(node): Shared, Path(height): Path<String>) -> Answer {
    let height = Height(parse(&height, "a block's height")?);
    let unknown = || Failure::not_found(format!("there is no block {height} yet"));
    let block = node.ledger.blocks().at(height).ok_or_else(unknown)?;
    node.blocking(move |node| {
        let auxiliary = node.ledger.blocks().seal_of(&block)?.auxiliary;
        let listed = |(chain, hash)| json!({ "chain_id": chain, "hash": hash });
        let chains: Vec<_> = auxiliary.iter().map(listed).collect();
        Ok(Json(json!({ "height": height, "block": block.hash, "chains": chains })))
    })
    .await
}
