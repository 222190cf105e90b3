//! The reward agent: it pays the treasury's matured coinbases out as a dividend.
//!
//! No key guards the treasury. Its coins can be spent only by the transactions of the dividend
//! on record, which every node has built for itself, and only in their order. They stay in the
//! state until they are accepted, so that any host can finish what another has begun.

mod payout;

use std::sync::Arc;

use bitcoin::Txid;
use coopmint_protocol::{Height, NodeKey, Timestamp};

use super::act::Deed;
use super::context::{RecordContext, period};
use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;
use super::state::reward::Account;

const DIVIDENDS_KEPT: usize = 64;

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
