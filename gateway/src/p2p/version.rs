//! What this node says of itself to a peer.

use bitcoin::p2p::ServiceFlags;
use coopmint_engine::{Error, Ledger};
use coopmint_protocol::Height;

/// The first version with wtxid relay (BIP 339).
pub(crate) const PROTOCOL_VERSION: u32 = 70_016;

pub(crate) const USER_AGENT: &str = concat!("/Coopmint:", env!("CARGO_PKG_VERSION"), "/");

/// The blocks that a limited node promises to have (BIP 159).
const RECENT_BLOCKS: u32 = 288;

/// What this node can offer, given the blocks that it still has.
pub(crate) fn services(ledger: &Ledger) -> Result<ServiceFlags, Error> {
    let blocks = match ledger.blocks().whole_from()? {
        Height(0) => ServiceFlags::NETWORK | ServiceFlags::NETWORK_LIMITED,
        from if from.plus(RECENT_BLOCKS) <= ledger.tip().height => ServiceFlags::NETWORK_LIMITED,
        _ => ServiceFlags::NONE,
    };
    Ok(blocks | ServiceFlags::WITNESS)
}
