//! The reward agent: it pays the treasury's matured coinbases out as a dividend.
//!
//! No key guards the treasury. Its coins can be spent only by the transactions of the dividend
//! on record, which every node has built for itself, and only in their order. They stay in the
//! state until they are accepted, so that any host can finish what another has begun.

mod payout;

use std::sync::Arc;

use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, OutPoint, Txid};
use coopmint_protocol::wire::hex;
use coopmint_protocol::{Height, NodeKey, Timestamp};
use imbl::{OrdMap, Vector};
use serde::{Deserialize, Serialize};

use super::{Agent, Agents, Deed, RecordContext, Refusal, Ruling, period, require};

/// The most coinbases in one dividend: a hundred days' worth. The rest wait for the next.
const MAX_COINBASES: usize = 14_400;
const DIVIDENDS_KEPT: usize = 64;

/// A transaction of a dividend.
#[derive(Serialize, Deserialize)]
pub struct Instalment {
    pub(crate) txid: Txid,
    #[serde(with = "hex")]
    pub(crate) bytes: Vec<u8>,
}

/// What a dividend came to. The four shares, the fees and what is kept add up to `pot_sat`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    pub time: u32,
    pub height: Height,
    pub(crate) pot_sat: u64,
    pub(crate) nodes_sat: u64,
    pub stake_sat: u64,
    pub(crate) super_peers_sat: u64,
    pub(crate) grants_sat: u64,
    pub(crate) fees_sat: u64,
    pub(crate) kept_sat: u64,
    pub(crate) payees: usize,
    pub txids: Vec<Txid>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Reward {
    /// The period of the last dividend.
    pub period: Option<u32>,
    /// The treasury's coinbases that have not been paid out, by height.
    pub coinbases: OrdMap<Height, (OutPoint, u64)>,
    /// What the last dividend left over.
    pub kept: Option<(OutPoint, u64)>,
    /// Its transactions that have not been accepted yet.
    pub due: Vector<Arc<Instalment>>,
    /// The newest first.
    pub accounts: Vector<Arc<Account>>,
}

impl Reward {
    pub(super) fn receive(&mut self, outpoint: OutPoint, value: Amount, height: Height) {
        if value > Amount::ZERO {
            self.coinbases.insert(height, (outpoint, value.to_sat()));
        }
    }

    pub(super) fn withdraw(&mut self, txid: Txid) -> Option<()> {
        self.due.pop_front().filter(|next| next.txid == txid).map(drop)
    }

    pub fn due_txids(&self) -> Vec<Txid> {
        self.due.iter().map(|instalment| instalment.txid).collect()
    }

    /// The last coinbase that a dividend can spend after block `tip`.
    fn matured(&self, tip: Height) -> Option<Height> {
        let mature = Height(tip.plus(1).0.checked_sub(COINBASE_MATURITY)?);
        self.coinbases.range(..=mature).take(MAX_COINBASES).last().map(|(&height, _)| height)
    }
}

impl Agents {
    /// Whether a dividend is to be declared. One that would pay nobody is put off.
    pub fn is_dividend_due(&self, time: Timestamp, tip: Height) -> bool {
        let reward = &self.state.reward;
        reward.period < Some(period(time, self.rules.dividend_seconds))
            && reward.due.is_empty()
            && reward.matured(tip).is_some()
            && self.staked().any(|(key, _)| self.has_passed(key))
    }

    /// The deed that declares the dividend after block `tip`, as the state now stands.
    pub fn next_dividend(&self, time: Timestamp, tip: Height) -> Option<Deed> {
        let height = self.state.reward.matured(tip)?;
        let txids = self.payout(height)?.account.txids;
        Some(Deed::Dividend { period: period(time, self.rules.dividend_seconds), height, txids })
    }

    /// The transactions of the last dividend that have not been accepted yet, in order.
    pub fn unpaid(&self) -> Vec<Vec<u8>> {
        self.state.reward.due.iter().map(|instalment| instalment.bytes.clone()).collect()
    }

    pub(super) fn pay(
        &mut self,
        host: NodeKey,
        (claimed, height): (u32, Height),
        txids: &[Txid],
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_host(Agent::Reward, host)?;
        require(self.state.reward.matured(context.tip) >= Some(height), Refusal::Immature)?;
        let payout = self.payout(height).ok_or(Refusal::NothingToPay)?;
        require(payout.account.txids == txids, Refusal::WrongTransactions)?;
        let is_now = claimed == period(context.time, self.rules.dividend_seconds);
        require(
            is_now && self.is_dividend_due(context.time, context.tip),
            Refusal::DividendNotDue,
        )?;

        let reward = &mut self.state.reward;
        (reward.period, reward.coinbases) = (Some(claimed), reward.coinbases.split(&height).1);
        (reward.kept, reward.due) =
            (Some(payout.kept), payout.instalments.into_iter().map(Arc::new).collect());
        reward
            .accounts
            .push_front(Account { time: context.time.seconds(), ..payout.account }.into());
        reward.accounts = reward.accounts.iter().take(DIVIDENDS_KEPT).cloned().collect();
        Ok(())
    }
}
