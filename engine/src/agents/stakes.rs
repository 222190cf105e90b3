//! Stake: coins that their owners have offered on a node's key.
//!
//! Offers gather through a cycle. At its close those that are still unspent are *fixed*, and
//! stand for the whole of the next. A coin is in one output at that moment, so it counts once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, TxOut};
use coopmint_protocol::{BackboneRules, NodeKey, Timestamp};

use super::error::{Refusal, Ruling, require};
use super::state::Agents;
use super::state::stakes::Offer;

/// A node changes its card at most this often, or once a cycle if that is shorter.
const CARD_GAP_SECONDS: u32 = 60;

/// The smallest offer that is noted, in satoshis, so that dust cannot fill the table.
pub fn least_offer(rules: &BackboneRules) -> u64 {
    rules.min_stake_sat.div_ceil(100)
}

impl Agents {
    /// The stake behind `key` in this cycle. A banned key has none.
    pub fn weight(&self, key: NodeKey) -> u64 {
        self.state.stakes.weights.get(&key).copied().filter(|_| !self.is_banned(key)).unwrap_or(0)
    }

    /// Every key with stake in this cycle.
    pub fn staked(&self) -> impl Iterator<Item = (NodeKey, u64)> {
        let weights = self.state.stakes.weights.iter().map(|(&key, &weight)| (key, weight));
        weights.filter(|&(key, _)| !self.is_banned(key))
    }

    pub fn total_stake(&self) -> u64 {
        self.staked().map(|(_, weight)| weight).sum()
    }

    pub fn is_founder(&self, key: NodeKey) -> bool {
        self.chain.rules().founders.iter().any(|founder| founder.key == key)
    }

    pub(super) fn take_offer(
        &mut self,
        outpoint: OutPoint,
        output: TxOut,
        node: NodeKey,
    ) -> Option<()> {
        let offer = Offer { node, sat: output.value.to_sat(), owner: output.script_pubkey };
        let is_enough = offer.sat >= least_offer(&self.rules);
        is_enough.then(|| drop(self.state.stakes.offers.insert(outpoint, offer)))
    }

    pub(super) fn fix_stakes(&mut self, is_unspent: &dyn Fn(&OutPoint) -> bool) {
        let stakes = &mut self.state.stakes;
        stakes.offers = stakes
            .offers
            .clone()
            .into_iter()
            .filter(|(outpoint, _)| is_unspent(outpoint))
            .collect();
        stakes.fixed = stakes.offers.clone();
        let founders =
            self.chain.rules().founders.iter().map(|founder| (founder.key, founder.stake));
        let mut weights = BTreeMap::new();
        for (key, sat) in founders.chain(stakes.fixed.values().map(|offer| (offer.node, offer.sat)))
        {
            let weight: &mut u64 = weights.entry(key).or_default();
            *weight = (*weight + sat).min(Amount::MAX_MONEY.to_sat());
        }
        stakes.cards =
            stakes.cards.clone().into_iter().filter(|(key, _)| weights.contains_key(key)).collect();
        stakes.weights = Arc::new(weights);
    }

    pub(super) fn take_card(
        &mut self,
        key: NodeKey,
        address: SocketAddr,
        time: Timestamp,
    ) -> Ruling {
        require(self.weight(key) > 0, Refusal::NoStake)?;
        require(self.may_change_card(key, address, time), Refusal::CardUnchanged)?;
        self.state.stakes.cards.insert(key, (address, time));
        Ok(())
    }

    pub fn may_change_card(&self, key: NodeKey, address: SocketAddr, time: Timestamp) -> bool {
        let gap = CARD_GAP_SECONDS.min(self.rules.cycle_seconds);
        let known = self.state.stakes.cards.get(&key);
        known.is_none_or(|(old, since)| {
            *old != address && time.seconds() >= since.seconds().saturating_add(gap)
        })
    }
}
