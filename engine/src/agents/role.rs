//! The agents by name.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A role that moves between super peers, besides the mint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Agent {
    /// Fixes the stakes, seats the super peers and draws the calendar.
    Configuration,
    /// Keeps a snapshot ready for nodes that join.
    Seed,
    /// Pays the dividends.
    Reward,
    /// Polls the nodes, and bans.
    Audit,
    /// Polls them too, so that no one host can fail a node.
    SecondaryAudit,
    /// Replaces a banned super peer, and stands in for a failed mint.
    Recovery,
    /// Gathers the nodes' reports.
    Operations,
    /// Rolls releases out.
    Provisioning,
}

impl Agent {
    /// Every one.
    pub const ALL: [Agent; 8] = [
        Agent::Configuration,
        Agent::Seed,
        Agent::Reward,
        Agent::Audit,
        Agent::SecondaryAudit,
        Agent::Recovery,
        Agent::Operations,
        Agent::Provisioning,
    ];
}

impl fmt::Display for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
