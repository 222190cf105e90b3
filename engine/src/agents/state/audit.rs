//! Audit marks, findings and bans.

use std::collections::BTreeMap;

use coopmint_protocol::{Epoch, NodeKey, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::agents::role::Agent;

/// How a node has done in the last period that it was polled in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Mark {
    pub period: u32,
    /// `None` is a pass.
    pub failure: Option<String>,
}

/// What a key has been found to have done.
#[derive(Clone, Serialize, Deserialize)]
pub struct Finding {
    pub cause: String,
    /// The term that it did it in, unless it is banned by vote.
    pub epoch: Option<Epoch>,
    pub time: Timestamp,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Audit {
    /// The last period that each auditor has finished.
    pub done: BTreeMap<Agent, u32>,
    pub marks: OrdMap<NodeKey, Mark>,
    /// Those that no ban has followed yet.
    pub findings: OrdMap<NodeKey, Finding>,
    pub bans: OrdMap<NodeKey, Finding>,
    /// For each accused, the last epoch that each super peer has witnessed against.
    pub(crate) witnesses: OrdMap<NodeKey, BTreeMap<NodeKey, Epoch>>,
    /// Nothing up to this epoch counts against a key any more.
    pub(crate) pardons: OrdMap<NodeKey, Epoch>,
}

impl Audit {
    pub(crate) fn ban_by_vote(&mut self, key: NodeKey, time: Timestamp) {
        let by_vote = || Finding { cause: "a vote of the stake".into(), epoch: None, time };
        let finding = self.findings.remove(&key).unwrap_or_else(by_vote);
        self.bans.insert(key, finding);
    }

    pub(crate) fn pardon(&mut self, key: NodeKey) {
        self.pardons.extend(self.bans.remove(&key).and_then(|ban| Some((key, ban.epoch?))));
    }
}
