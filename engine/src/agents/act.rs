//! What can be put on record: the agents' decisions, and what nodes tell the agents.
//!
//! An act is signed JSON that travels and is answered like a payment. `docs/agents.md` lists them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bitcoin::Txid;
use coopmint_protocol::{ChainId, Epoch, Hash, Height, NodeKey, Roster, SigningKey, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::role::Agent;
use super::signed::{Signed, Statement};
use super::state::provisioning::Outcome;
use super::state::score::Probe;
use super::state::votes::Motion;
use crate::evidence::Evidence;

/// The longest record.
pub const MAX_RECORD_LEN: usize = 400_000;

/// A deed, and when its signer did it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Act {
    /// The signer's clock.
    pub time: Timestamp,
    /// What is done.
    pub deed: Deed,
}

impl Statement for Act {
    const DOMAIN: &'static str = "coopmint act";
    const MAX_LEN: usize = MAX_RECORD_LEN;
}

/// One thing that a key does. A `period` counts that period's length from 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum Deed {
    /// A staked node says where it can be probed and audited.
    Card { address: SocketAddr },
    /// A staked node votes.
    Vote { motion: Motion, approve: bool },
    /// An officer names the test nodes and non-profits, by address, with their weights.
    Grants { grantees: BTreeMap<String, u16> },
    /// A super peer's measurements of the nodes that it was given, and the nodes linked to it.
    Probes { cycle: u64, period: u32, probes: Vec<(NodeKey, Option<Probe>)>, linked: Vec<NodeKey> },
    /// A super peer reveals the secret that it pledged last, and pledges the hash of the next.
    Lot { cycle: u64, secret: Option<Hash>, pledge: Hash },
    /// The configuration agent ends the offers and the probes of a cycle.
    Close { period: u32 },
    /// It then begins the next, with the roster and the calendar that follow from them.
    Seat { cycle: u64, roster: Roster, calendar: BTreeMap<Agent, NodeKey> },
    /// An agent's host hands its state on.
    Handover { agent: Agent, cycle: u64, to: NodeKey, state: Value },
    /// A super peer says that a host is gone or idle, for the `turn`th time since that was seated.
    Absent { key: NodeKey, turn: u32 },
    /// That host is back.
    Present { turn: u32 },
    /// The reward agent pays out the coinbases up to `height`, in these transactions.
    Dividend { period: u32, height: Height, txids: Vec<Txid> },
    /// An audit agent's findings. A long list comes in parts, and the `last` ends it.
    Audit {
        agent: Agent,
        period: u32,
        passed: Vec<NodeKey>,
        failed: Vec<(NodeKey, String)>,
        last: bool,
    },
    /// Any node charges a mint, with proof that needs no ledger.
    Report { evidence: Box<Evidence> },
    /// A super peer has itself seen a mint sign something false in an epoch.
    Witness { key: NodeKey, epoch: Epoch },
    /// The audit agent bans a key that has been found against.
    Ban { key: NodeKey },
    /// The recovery agent gives a banned super peer's seat to the best standby.
    Recover { key: NodeKey, roster: Roster },
    /// The provisioning agent tells the next super peer to install a release, or to revert it.
    Order { release: Hash, key: NodeKey },
    /// That super peer says what came of it.
    Installed { release: Hash, outcome: Outcome },
    /// The provisioning agent says whether it has come back in good health.
    Verdict { release: Hash, key: NodeKey, healthy: bool },
}

impl Deed {
    /// The record of `key` doing this at `time`.
    pub fn sign(self, key: &SigningKey, chain: ChainId, time: Timestamp) -> Vec<u8> {
        Signed::new(key, chain, &Act { time, deed: self }).encode()
    }
}
