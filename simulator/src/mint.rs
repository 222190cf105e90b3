//! A node's term as mint, and how a liar serves those who follow it.

use coopmint_finality::Input;
use coopmint_protocol::Epoch;
use rand::Rng;

use crate::ledger::{Event as Written, Spend};
use crate::node::{Disk, Sender};
use crate::plan::Trick;
use crate::world::{World, tell};

/// So many entries a tick make a ledger look busy.
const CHURN: usize = 120;

impl World {
    pub(crate) fn start_mint(&mut self, node: usize, epoch: Epoch) {
        self.changed(node);
        let (time, limit) = (self.now(node).time, self.plan.max_tail);
        let Disk { ledger, decisions, .. } = &mut self.nodes[node].disk;
        let is_new = ledger.size() == 0 || ledger.epoch() < epoch;
        let opening =
            decisions.applied.clone().filter(|it| is_new && it.decision.size().0 == ledger.size());
        let Some(opening) = opening else { return self.give(node, Input::MintStopped) };
        ledger.write(Written::EpochStart(opening), time);
        tell!(self, "{node} is the mint of epoch {epoch}");
        self.process(node).minting = Some(limit);
        self.keep_feeds(node);
        self.send_again(node);
        self.give(node, Input::MintReady);
    }

    /// Orders what waits, as far as the tail has room.
    pub(crate) fn mint_waiting(&mut self, node: usize) {
        let (time, settled) = (self.now(node).time, self.nodes[node].disk.decisions.size().0);
        let [rejects, counterfeits] =
            [Trick::Reject, Trick::Counterfeit].map(|it| self.plays(node, it));
        while self.process(node).minting.is_some_and(|limit| {
            self.nodes[node].disk.ledger.size() < settled.saturating_add(limit)
        }) {
            let Some(batch) = self.process(node).unsent.pop_front() else { return };
            let ledger = &mut self.nodes[node].disk.ledger;
            let order = |&spend: &Spend| match ledger.find(spend) {
                Some(known) if !counterfeits => known,
                _ if counterfeits || (ledger.would_accept(spend) && !rejects) => {
                    ledger.write(Written::Accepted(spend), time)
                }
                _ => ledger.write(Written::Rejected(spend), time),
            };
            let indexes = batch.spends.iter().map(order).collect();
            self.settle(node, indexes);
        }
    }

    pub(crate) fn ignores(&self, upstream: usize, follower: usize) -> bool {
        self.plays(upstream, Trick::Ignore) || self.picks_on(upstream, Trick::Censor, follower)
    }

    pub(crate) fn starves(&self, upstream: usize, follower: usize) -> bool {
        let is_picked = self.liars.sides[self.nodes[follower].id].1;
        (self.plays(upstream, Trick::Starve) && is_picked)
            || (self.plays(upstream, Trick::Hoard) && !is_picked)
    }

    /// What a liar does for its followers at each tick.
    pub(crate) fn feign_service(&mut self, node: usize) {
        for link in self.process(node).followers.clone() {
            let may_take = !self.ignores(node, self.feeds[link].follower) && self.rng.gen_bool(0.2);
            if let Some(spends) = may_take.then(|| self.feeds[link].held.pop_front()).flatten() {
                self.submit(node, spends, Sender::Follower(link));
            }
        }
        let (time, Disk { ledger, decisions, .. }) = (self.now(node).time, &self.nodes[node].disk);
        let has_room = ledger.size() < decisions.size().0 + 100 * CHURN as u64;
        if self.plays(node, Trick::Churn) && self.is_minting(node) && has_room {
            for _ in 0..CHURN {
                self.nodes[node].disk.ledger.write(Written::Rejected(Spend::Junk), time);
            }
            self.changed(node);
        }
    }
}
