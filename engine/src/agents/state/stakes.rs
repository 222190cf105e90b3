//! Offers of stake, and the addresses on record.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use bitcoin::{OutPoint, ScriptBuf};
use coopmint_protocol::{NodeKey, Roster, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub node: NodeKey,
    pub sat: u64,
    /// The coin's script, which its dividends are paid to.
    pub owner: ScriptBuf,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Stakes {
    /// Those of the last close, and all that have come since. Some may be spent.
    pub offers: OrdMap<OutPoint, Offer>,
    /// Those that count in this cycle.
    pub fixed: OrdMap<OutPoint, Offer>,
    /// Each node's fixed offers, with a founder's stake from the chain file.
    pub(crate) weights: Arc<BTreeMap<NodeKey, u64>>,
    pub cards: OrdMap<NodeKey, (SocketAddr, Timestamp)>,
}

impl Stakes {
    pub(crate) fn new(founders: &Roster) -> Stakes {
        let weights = founders.members().iter().map(|member| (member.key, member.stake)).collect();
        Stakes {
            offers: OrdMap::new(),
            fixed: OrdMap::new(),
            weights: Arc::new(weights),
            cards: OrdMap::new(),
        }
    }
}
