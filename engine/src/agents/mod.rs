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
mod context;
mod error;
mod hosts;
mod provisioning;
mod recovery;
mod reward;
mod role;
mod signed;
mod stakes;
mod state;
mod votes;

use bitcoin::{Amount, OutPoint, TxOut, Txid};
use coopmint_protocol::{Height, NodeKey};
use serde_json::{Value, json};

pub use act::{Act, Deed, MAX_RECORD_LEN};
pub use configuration::pledge_of;
use context::ACT_LIFE_US;
pub use context::{RecordContext, period};
pub use error::{LoadError, Refusal};
use error::{Ruling, require};
pub use provisioning::INSTALL_SECONDS;
pub use role::Agent;
pub use signed::{Signed, SignedError, Statement};
pub use stakes::least_offer;
pub use state::provisioning::{Manifest, Outcome, Phase};
pub use state::score::Probe;
pub use state::votes::{Motion, Shares};
pub use state::{Agents, State};

/// What the agents are told of transactions and blocks.
pub enum Notice {
    /// A coin is staked on a node.
    Offer(OutPoint, TxOut, NodeKey),
    /// The coinbase of this block pays the treasury.
    Reward(OutPoint, Amount, Height),
    /// This transaction spends from the treasury.
    Withdrawal(Txid),
}

impl Agents {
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
}
