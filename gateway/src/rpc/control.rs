//! Methods that make the node do something.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::Address;
use coopmint_engine::{Error, Mint};
use coopmint_protocol::NodeKey;
use coopmint_relay::{Node, clock};
use futures_util::FutureExt;
use serde_json::json;

use super::outcome::{Outcome, json};
use super::params::Params;
use super::{Code, RpcError};

const MAX_GENERATED: i32 = 100_000;
/// How long a mint that is between two epochs is waited for.
const INTERVAL_TIME: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(5);

pub(super) fn generate_to_address(node: &Node, params: &Params) -> Outcome {
    let chain = node.ledger().chain();
    let era = node.ledger().marks().era;
    let mut mint = match node.mint() {
        Some(mint) if chain.is_regtest() => mint,
        None if chain.is_regtest() && node.ledger().is_backbone() => next_term(node, None)?,
        _ => return Err(RpcError::method_not_found()),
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
    let mut blocks = Vec::new();
    while (blocks.len() as i32) < count {
        if mint.is_full() {
            node.ledger().confirm(node.ledger().marks().held, era)?;
        }
        let (left, sealable) =
            (count.cast_unsigned() - blocks.len() as u32, mint.sealable(clock::now()));
        if left > sealable {
            let message = format!(
                "Only {sealable} blocks can be sealed just now: more would be dated two hours ahead"
            );
            return Err(RpcError::new(Code::INVALID_PARAMETER, message));
        }
        match mint.seal(&address, clock::now()) {
            Err(Error::Stopped) if node.ledger().is_backbone() => {
                mint = next_term(node, Some(&mint))?
            }
            sealed => blocks.push(sealed?),
        }
    }
    if let Some(last) = blocks.last().and_then(|block| block.seal) {
        node.ledger().confirm(last.next(), era)?;
    }
    json(blocks.iter().map(|block| block.hash).collect::<Vec<_>>())
}

/// This node's mint after `ended`, if the role stays here: it starts a new epoch for each snapshot.
fn next_term(node: &Node, ended: Option<&Arc<Mint>>) -> Result<Arc<Mint>, RpcError> {
    let deadline = Instant::now() + INTERVAL_TIME;
    let is_ours =
        || node.ledger().newest_certificate().is_some_and(|it| it.decision.term.mint == node.key());
    while is_ours() && Instant::now() < deadline && node.stopping().now_or_never().is_none() {
        match node.mint().filter(|mint| ended.is_none_or(|ended| !Arc::ptr_eq(ended, mint))) {
            Some(mint) => return Ok(mint),
            None => thread::sleep(POLL),
        }
    }
    Err(not_the_mint(node))
}

fn not_the_mint(node: &Node) -> RpcError {
    let mint =
        node.ledger().mint().map_or("not chosen yet".into(), |mint| node.name(mint).to_string());
    RpcError::new(Code::MISC, format!("This node is not minting: the mint is {mint}"))
}

pub(super) fn hand_over(node: &Node, params: &Params) -> Outcome {
    let lone = || RpcError::new(Code::MISC, "This chain has a lone mint");
    let backbone = node.backbone().ok_or_else(lone)?;
    let to = params.optional(0, |at| params.string(at))?.map(str::parse::<NodeKey>).transpose();
    let to = to.map_err(|error| RpcError::new(Code::INVALID_ADDRESS_OR_KEY, error.to_string()))?;
    node.mint().ok_or_else(|| not_the_mint(node))?;
    let mint =
        backbone.hand_over(to).map_err(|cause| RpcError::new(Code::MISC, cause.to_string()))?;
    json(json!({ "mint": node.name(mint), "epoch": node.ledger().status().epoch }))
}

/// The answer still goes out: a node that is stopping finishes the calls that it has taken.
pub(super) fn stop(node: &Node, _: &Params) -> Outcome {
    node.stop();
    json("Coopmint stopping")
}

pub(super) fn write_snapshot(node: &Node, _: &Params) -> Outcome {
    let snapshot = node.ledger().upkeep().write_snapshot()?;
    let coins = node.ledger().coin_count();
    json(json!({ "log_size": snapshot.log_size, "coins": coins, "bytes": snapshot.len }))
}
