//! Votes on policy and disputes. A motion carries once over half of all stake approves it.

use std::collections::BTreeMap;

use bitcoin::Address;
use coopmint_protocol::{NodeKey, Timestamp};
use imbl::OrdMap;

use super::context::RecordContext;
use super::error::{Refusal, Ruling, require};
use super::state::Agents;
use super::state::votes::{Motion, Poll, Settled, Shares};

/// A motion stays open for this many cycles, and at least for a day.
const OPEN_CYCLES: u32 = 2;
const LEAST_OPEN_SECONDS: u32 = 86_400;
const MAX_VOTES_PER_CYCLE: u32 = 64;
const MAX_MOVED_AT_ONCE: usize = 8;
const MAX_OFFICERS: usize = 32;
const MAX_GRANTEES: usize = 1000;
const RESULTS_KEPT: usize = 64;

impl Agents {
    /// The stake for a motion, and against it.
    pub fn tally(&self, poll: &Poll) -> [u64; 2] {
        let side = |approves| {
            poll.ballots
                .iter()
                .filter(|(_, vote)| **vote == approves)
                .map(|(&key, _)| self.weight(key))
                .sum()
        };
        [side(true), side(false)]
    }

    pub(super) fn take_vote(
        &mut self,
        voter: NodeKey,
        (motion, approve): (Motion, bool),
        time: Timestamp,
        context: &RecordContext<'_>,
    ) -> Ruling {
        require(self.weight(voter) > 0, Refusal::NoStake)?;
        self.check_motion(&motion)?;
        let (id, votes, now) = (motion.id(), &self.state.votes, context.time.seconds());
        let (last, count) = votes.voters.get(&voter).copied().unwrap_or_default();
        require(time > last, Refusal::StaleVote)?;
        require(count < MAX_VOTES_PER_CYCLE, Refusal::NoVotesLeft)?;
        let mut poll = match votes.open.get(&id).filter(|poll| poll.closes > now) {
            Some(poll) => poll.clone(),
            None => {
                let moved = votes.open.values().filter(|poll| poll.mover == voter).count();
                require(moved < MAX_MOVED_AT_ONCE, Refusal::TooManyMotions)?;
                let life =
                    self.rules.cycle_seconds.saturating_mul(OPEN_CYCLES).max(LEAST_OPEN_SECONDS);
                Poll {
                    motion: motion.into(),
                    mover: voter,
                    closes: now.saturating_add(life),
                    ballots: OrdMap::new(),
                }
            }
        };
        poll.ballots.insert(voter, approve);
        let ([yes, no], all) = (self.tally(&poll), self.total_stake());
        let votes = &mut self.state.votes;
        votes.voters.insert(voter, (time, count + 1));
        if 2 * yes <= all && 2 * no < all {
            votes.open.insert(id, poll);
            return Ok(());
        }
        votes.open.remove(&id);
        votes.settled.push_front(Settled {
            motion: poll.motion.clone(),
            carried: 2 * yes > all,
            time: context.time,
        });
        votes.settled = votes.settled.iter().take(RESULTS_KEPT).cloned().collect();
        if 2 * yes > all {
            self.carry(&poll.motion, context.time);
        }
        Ok(())
    }

    fn check_motion(&self, motion: &Motion) -> Ruling {
        match motion {
            Motion::Shares(Shares { nodes, stake, super_peers, grants }) => {
                let sum: u32 =
                    [nodes, stake, super_peers, grants].map(|share| u32::from(*share)).iter().sum();
                require(sum == 100, Refusal::SharesTotal)
            }
            Motion::FreeQuota(percent) => require(*percent <= 100, Refusal::FreeQuotaRange),
            Motion::Officers(keys) => require(keys.len() <= MAX_OFFICERS, Refusal::TooManyOfficers),
            Motion::Ban(key) => require(self.weight(*key) > 0, Refusal::CannotBan),
            Motion::Pardon(key) => require(self.is_banned(*key), Refusal::NotBanned),
            Motion::Release(manifest) => manifest.check().and(self.may_roll_out(manifest)),
        }
    }

    fn carry(&mut self, motion: &Motion, time: Timestamp) {
        let policy = &mut self.state.votes.policy;
        match motion {
            Motion::Shares(shares) => policy.shares = *shares,
            Motion::FreeQuota(percent) => policy.free_percent = *percent,
            Motion::Officers(keys) => policy.officers = keys.clone().into(),
            Motion::Ban(key) => self.state.audit.ban_by_vote(*key, time),
            Motion::Pardon(key) => self.state.audit.pardon(*key),
            Motion::Release(manifest) => {
                self.state.provisioning.begin(motion.id(), manifest.clone())
            }
        }
    }

    pub(super) fn take_grants(
        &mut self,
        officer: NodeKey,
        grantees: BTreeMap<String, u16>,
        time: Timestamp,
    ) -> Ruling {
        let (policy, network) = (&mut self.state.votes.policy, self.chain.rules().addresses);
        require(policy.officers.contains(&officer), Refusal::NoOfficer)?;
        require(time > policy.granted, Refusal::StaleGrants)?;
        require(grantees.len() <= MAX_GRANTEES, Refusal::TooManyGrantees)?;
        let script = |(address, weight): (String, u16)| {
            let address = address.parse::<Address<_>>().ok()?.require_network(network).ok()?;
            Some((address.script_pubkey(), weight))
        };
        let grantees: Option<Vec<_>> = grantees.into_iter().map(script).collect();
        (policy.grantees, policy.granted) = (grantees.ok_or(Refusal::GranteeAddress)?.into(), time);
        Ok(())
    }
}
