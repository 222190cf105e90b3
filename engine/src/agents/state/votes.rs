//! The policy, and the motions to change it.

use std::collections::BTreeSet;
use std::sync::Arc;

use bitcoin::ScriptBuf;
use coopmint_protocol::{Chain, Hash, NodeKey, Timestamp};
use imbl::{OrdMap, Vector};
use serde::{Deserialize, Serialize};

use super::provisioning::Manifest;
use crate::agents::context::ACT_LIFE_US;

/// How a dividend is divided, in percent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shares {
    /// Equally among nodes that have passed audit and have the minimum stake.
    pub nodes: u8,
    /// Among the owners of offers, by their size.
    pub stake: u8,
    /// Equally among the super peers.
    pub super_peers: u8,
    /// Among the test nodes and non-profits that the officers name.
    pub grants: u8,
}

/// What can be voted on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Motion {
    /// New shares of the dividend.
    Shares(Shares),
    /// The percentage of a block that free transactions may fill.
    FreeQuota(u8),
    /// The keys that may name grantees.
    Officers(BTreeSet<NodeKey>),
    /// Settles a dispute against a key.
    Ban(NodeKey),
    /// Lifts a ban.
    Pardon(NodeKey),
    /// Approves a release, which then rolls out.
    Release(Manifest),
}

impl Motion {
    /// What it is known by. All who vote on the same words vote on one motion.
    pub fn id(&self) -> Hash {
        Hash(blake3::derive_key(
            "coopmint motion",
            &serde_json::to_vec(self).expect("its keys are text"),
        ))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Policy {
    pub shares: Shares,
    pub free_percent: u8,
    pub officers: Arc<BTreeSet<NodeKey>>,
    pub grantees: Arc<Vec<(ScriptBuf, u16)>>,
    pub(crate) granted: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Poll {
    pub motion: Arc<Motion>,
    pub(crate) mover: NodeKey,
    pub closes: u32,
    pub(crate) ballots: OrdMap<NodeKey, bool>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Settled {
    pub motion: Arc<Motion>,
    pub carried: bool,
    pub time: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Votes {
    pub policy: Policy,
    pub open: OrdMap<Hash, Poll>,
    /// The newest first.
    pub settled: Vector<Settled>,
    /// When each key last voted, and how often it has in this cycle.
    pub(crate) voters: OrdMap<NodeKey, (Timestamp, u32)>,
}

impl Votes {
    pub(crate) fn new(chain: &Chain) -> Votes {
        let policy = Policy {
            shares: Shares { nodes: 30, stake: 40, super_peers: 30, grants: 0 },
            free_percent: chain.rules().free_percent,
            officers: Arc::default(),
            grantees: Arc::default(),
            granted: Timestamp(0),
        };
        Votes { policy, open: OrdMap::new(), settled: Vector::new(), voters: OrdMap::new() }
    }

    /// Drops the motions that have run out, and gives every voter a new allowance.
    pub(crate) fn renew(&mut self, now: Timestamp) {
        self.open =
            self.open.clone().into_iter().filter(|(_, poll)| poll.closes > now.seconds()).collect();
        let recent = self.voters.iter().filter(|(_, (time, _))| time.0 + ACT_LIFE_US >= now.0);
        self.voters = recent.map(|(&key, &(time, _))| (key, (time, 0))).collect();
    }
}
