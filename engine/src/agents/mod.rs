//! The agents: one state machine over the ledger, which every node recomputes.
//!
//! [`Agents`] is that state, with a part for each agent. It changes only by a
//! [`Deed`] on record, or by what transactions and blocks do to stakes and the treasury. It uses
//! no clock but the entries' times, and no floating point. An agent's host does the work that
//! leads to its next deed; whether that deed is right, every node decides alone.

#![allow(missing_docs, reason = "the state is public to be read, and most of it names itself")]

mod act;
mod audit;
mod configuration;
mod error;
mod hosts;
mod provisioning;
mod recovery;
mod reward;
mod role;
mod signed;
mod stakes;
mod votes;

use std::sync::Arc;

use bitcoin::{Amount, OutPoint, TxOut, Txid};
use coopmint_protocol::{BackboneRules, Chain, Height, LogIndex, NodeKey, Roster, Timestamp, wire};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use act::{Act, Deed};
pub use configuration::{Probe, pledge_of};
pub use error::{LoadError, Refusal};
pub use provisioning::{INSTALL_SECONDS, Manifest, Outcome, Phase};
pub use role::Agent;
pub use signed::{Signed, SignedError, Statement};
pub use stakes::least_offer;
pub use votes::{Motion, Shares};

const FORMAT: u64 = 1;
/// How far an act's time may be from its entry's. It bounds how late a mint can play one in.
const ACT_LIFE_US: u64 = 10 * 60 * 1_000_000;

type Ruling = Result<(), Refusal>;

fn require(holds: bool, otherwise: Refusal) -> Ruling {
    holds.then_some(()).ok_or(otherwise)
}

/// The agents' state after some entry. Cheap to clone.
#[derive(Clone)]
pub struct Agents {
    pub chain: Arc<Chain>,
    pub rules: BackboneRules,
    pub state: State,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    format: u64,
    pub stakes: stakes::Stakes,
    pub votes: votes::Votes,
    pub configuration: configuration::Configuration,
    pub hosts: hosts::Hosts,
    pub reward: reward::Reward,
    pub audit: audit::Audit,
    pub provisioning: provisioning::Provisioning,
}

/// The point of the ledger at which a record is judged.
pub struct RecordContext<'a> {
    /// The record's own entry.
    pub index: LogIndex,
    /// That entry's time.
    pub time: Timestamp,
    /// The last sealed block.
    pub tip: Height,
    /// Whether a coin exists.
    pub is_unspent: &'a dyn Fn(&OutPoint) -> bool,
}

/// What the agents are told of transactions and blocks.
pub enum Notice {
    /// A coin is staked on a node.
    Offer(OutPoint, TxOut, NodeKey),
    /// The coinbase of this block pays the treasury.
    Reward(OutPoint, Amount, Height),
    /// This transaction spends from the treasury.
    Withdrawal(Txid),
}

/// The number of whole periods of `seconds` from 1970 to `time`.
pub fn period(time: Timestamp, seconds: u32) -> u32 {
    time.seconds() / seconds
}

impl Agents {
    /// A chain's agents: those that `text` [encodes](Agents::encode), or else the first.
    /// A lone mint's chain has none.
    pub fn load(chain: &Chain, text: Option<&str>) -> Result<Option<Agents>, LoadError> {
        let Some((rules, founders)) = chain.backbone().zip(chain.founding_roster()) else {
            return Ok(None);
        };
        let state = match text {
            Some(text) => serde_json::from_str(text)?,
            None => State {
                format: FORMAT,
                stakes: stakes::Stakes::new(&founders),
                votes: votes::Votes::new(chain),
                hosts: hosts::Hosts::new(&founders, chain.id().0),
                configuration: configuration::Configuration::new(founders, chain.id().0),
                reward: reward::Reward::default(),
                audit: audit::Audit::default(),
                provisioning: provisioning::Provisioning::default(),
            },
        };
        wire::check_version(state.format)?;
        Ok(Some(Agents { chain: chain.clone().into(), rules, state }))
    }

    /// The super peers that the agents have seated. The backbone adopts them at its next decision.
    pub fn roster(&self) -> &Roster {
        &self.state.configuration.roster
    }

    /// The number of cycles that have begun.
    pub fn cycle(&self) -> u64 {
        self.state.configuration.cycle
    }

    /// The state after `record`, or why it is refused.
    pub fn after(&self, record: &[u8], context: &RecordContext<'_>) -> Result<Agents, Refusal> {
        let signed = Signed::decode(record)?;
        let (signer, Act { time, deed }) = (signed.signer(), signed.open(self.chain.id())?);
        require(time.0.abs_diff(context.time.0) <= ACT_LIFE_US, Refusal::WrongTime)?;
        let is_report = matches!(deed, Deed::Report { .. });
        require(is_report || !self.is_banned(signer), Refusal::Banned)?;
        let mut next = self.clone();
        match deed {
            Deed::Card { address } => next.take_card(signer, address, time),
            Deed::Vote { motion, approve } => {
                next.take_vote(signer, (motion, approve), time, context)
            }
            Deed::Grants { grantees } => next.take_grants(signer, grantees, time),
            Deed::Probes { cycle, period, probes, linked } => {
                next.take_probes(signer, (cycle, period), probes, linked, context)
            }
            Deed::Lot { cycle, secret, pledge } => next.take_lot(signer, cycle, secret, pledge),
            Deed::Close { period } => next.close(signer, period, context),
            Deed::Seat { cycle, roster, calendar } => next.seat(signer, cycle, roster, calendar),
            Deed::Handover { agent, cycle, to, state } => {
                next.hand_over(signer, agent, (cycle, to), &state)
            }
            Deed::Absent { key, turn } => next.take_absence(signer, key, turn),
            Deed::Present { turn } => next.take_return(signer, turn),
            Deed::Dividend { period, height, txids } => {
                next.pay(signer, (period, height), &txids, context)
            }
            Deed::Audit { agent, period, passed, failed, last } => {
                next.take_audit(signer, (agent, period, last), passed, failed, context)
            }
            Deed::Report { evidence } => next.take_report(&evidence, context),
            Deed::Witness { key, epoch } => next.take_witness(signer, key, epoch, context),
            Deed::Ban { key } => next.ban(signer, key),
            Deed::Recover { key, roster } => next.recover(signer, key, roster),
            Deed::Order { release, key } => next.order(signer, release, key, context),
            Deed::Installed { release, outcome } => next.take_outcome(signer, release, outcome),
            Deed::Verdict { release, key, healthy } => {
                next.take_verdict(signer, (release, key), healthy, context)
            }
        }?;
        next.replace_absent_hosts();
        next.review_rollout();
        Ok(next)
    }

    pub(crate) fn require_member(&self, key: NodeKey) -> Ruling {
        require(self.roster().has(key), Refusal::NoSuperPeer)
    }

    /// What an agent's host hands on: all that the next needs in order to carry on.
    pub fn brief(&self, agent: Agent) -> Value {
        let State { configuration, reward, audit, provisioning, .. } = &self.state;
        match agent {
            Agent::Configuration => {
                json!({ "cycle": configuration.cycle, "seed": configuration.seed, "roster": configuration.roster })
            }
            Agent::Seed | Agent::Operations => json!({ "roster": configuration.roster }),
            Agent::Reward => json!({ "paid": reward.period, "unpaid": reward.due_txids() }),
            Agent::Audit | Agent::SecondaryAudit => {
                json!({ "audited": audit.done.get(&agent), "findings": audit.findings })
            }
            Agent::Recovery => json!({ "to_replace": self.to_replace().collect::<Vec<_>>() }),
            Agent::Provisioning => json!({ "rollout": provisioning.rollout }),
        }
    }

    /// Whether judging `record` may run a transaction's scripts.
    pub(crate) fn runs_scripts(record: &[u8]) -> bool {
        let act = Signed::decode(record).ok().and_then(|signed| signed.peek::<Act>().ok());
        act.is_some_and(|act| matches!(act.deed, Deed::Report { .. }))
    }

    /// The state after `notice`. `None` leaves it as it is, and forbids a [`Notice::Withdrawal`].
    pub fn notice(&self, notice: Notice) -> Option<Agents> {
        let mut next = self.clone();
        match notice {
            Notice::Offer(outpoint, output, node) => next.take_offer(outpoint, output, node)?,
            Notice::Reward(outpoint, value, height) => {
                next.state.reward.receive(outpoint, value, height)
            }
            Notice::Withdrawal(txid) => next.state.reward.withdraw(txid)?,
        }
        Some(next)
    }

    /// The share of a block that free transactions may fill.
    pub fn free_percent(&self) -> u8 {
        self.state.votes.policy.free_percent
    }

    /// The state as text, which is the same on every node.
    pub fn encode(&self) -> String {
        serde_json::to_string(&self.state).expect("every map's keys are text or numbers")
    }
}
