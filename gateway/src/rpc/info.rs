//! What a client asks first: the state of the chain, and what kind of node this is.

use std::sync::atomic::Ordering::Relaxed;

use bitcoin::p2p::ServiceFlags;
use coopmint_protocol::Height;
use coopmint_relay::Node;
use serde_json::{Value, json};

use super::object::Object;
use super::outcome::Outcome;
use super::params::Params;
use super::{blocks, mempool};
use crate::p2p;

/// The release of Core whose interface is served. Clients choose their calls by it.
const CORE_VERSION: u32 = 310_000;
const SERVICE_NAMES: [(ServiceFlags, &str); 3] = [
    (ServiceFlags::NETWORK, "NETWORK"),
    (ServiceFlags::WITNESS, "WITNESS"),
    (ServiceFlags::NETWORK_LIMITED, "NETWORK_LIMITED"),
];
/// A relay that lacks more entries than this is catching up, not just following.
const MAX_LAG: u64 = 100_000;
const NOTHING: [&str; 0] = [];

pub(super) fn blockchain(node: &Node, _: &Params) -> Outcome {
    let ledger = node.ledger();
    let (tip, whole_from) = (ledger.tip(), ledger.blocks().whole_from()?);
    let pruned = whole_from > Height(0);
    let (size, goal) = (ledger.size().0, node.upstream_size().0);
    // Clients know only Bitcoin's networks, and use the name to read addresses.
    let object = Object::new()
        .field("chain", ledger.chain().rules().addresses.to_core_arg())
        .field("blocks", tip.height)
        .field("headers", tip.height)
        .field("bestblockhash", tip.hash);
    let object = blocks::with_time_and_work(object, &tip)
        .field("verificationprogress", progress(size, goal))
        .field("initialblockdownload", size == 0 || goal.saturating_sub(size) > MAX_LAG)
        .field("size_on_disk", ledger.byte_len())
        .field("pruned", pruned)
        .optional("pruneheight", pruned.then_some(whole_from), Object::field)
        .field("warnings", node.warnings());
    Ok(object.into())
}

pub(super) fn network(node: &Node, _: &Params) -> Outcome {
    let (services, peers) = (p2p::services(node.ledger())?, p2p::PEERS.load(Relaxed));
    let offered = SERVICE_NAMES.iter().filter(|(service, _)| services.has(*service));
    let object = Object::new()
        .field("version", CORE_VERSION)
        .field("subversion", p2p::USER_AGENT)
        .field("protocolversion", p2p::PROTOCOL_VERSION)
        .field("localservices", format!("{:016x}", services.to_u64()))
        .field("localservicesnames", offered.map(|(_, name)| name).collect::<Vec<_>>())
        .field("localrelay", true)
        .field("timeoffset", 0)
        .field("networkactive", true)
        .field("connections", peers)
        .field("connections_in", peers)
        .field("connections_out", 0)
        .field("networks", NOTHING)
        .amount("relayfee", mempool::min_fee_rate(node.ledger()))
        .amount("incrementalfee", mempool::min_fee_rate(node.ledger()))
        .field("localaddresses", NOTHING)
        .field("warnings", node.warnings());
    Ok(object.into())
}

fn progress(size: u64, goal: u64) -> Value {
    if size >= goal.max(1) { json!(1) } else { json!(size as f64 / goal.max(1) as f64) }
}
