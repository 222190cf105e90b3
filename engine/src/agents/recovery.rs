//! The recovery agent: it undoes what a faulty super peer has done, and fills its seat.
//!
//! The first part cannot wait for the ledger, since the culprit may be the one who writes that.
//! So this agent's host is the mint's *deputy*: the first to propose when the mint is refused.
//! Its proposal rolls back what is not final and names the backup mint. The seat is filled on
//! record afterwards.

use coopmint_protocol::{Member, NodeKey, Roster};

use super::act::Deed;
use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;

impl Agents {
    /// The banned keys that still have a seat. The last super peer keeps its own.
    pub fn to_replace(&self) -> impl Iterator<Item = NodeKey> {
        let banned = self.roster().keys().filter(|&key| self.is_banned(key));
        banned.filter(|_| self.roster().members().len() > 1)
    }

    /// The roster with the best standby in the seat of `key`, and with no more weight than that had.
    fn roster_without(&self, key: NodeKey) -> Option<Roster> {
        let standby =
            self.ranking().into_iter().find(|candidate| !self.roster().has(candidate.key));
        let replace = |member: &Member| match member.key == key {
            true => {
                standby.map(|standby| Member { stake: standby.stake.min(member.stake), ..standby })
            }
            false => Some(*member),
        };
        self.roster().members().iter().filter_map(replace).collect::<Vec<_>>().try_into().ok()
    }

    pub fn next_recovery(&self) -> Option<Deed> {
        let key = self.to_replace().next()?;
        Some(Deed::Recover { key, roster: self.roster_without(key)? })
    }

    pub(super) fn recover(&mut self, host: NodeKey, key: NodeKey, roster: Roster) -> Ruling {
        self.require_host(Agent::Recovery, host)?;
        require(self.to_replace().any(|banned| banned == key), Refusal::NotToReplace)?;
        require(self.roster_without(key).as_ref() == Some(&roster), Refusal::WrongStandby)?;
        self.state.configuration.install(roster);
        Ok(())
    }
}
