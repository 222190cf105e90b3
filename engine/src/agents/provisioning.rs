//! The provisioning agent: it takes an approved release round the super peers, one at a time.
//!
//! Each is ordered to install, says what came of it, and is then judged on its health. One
//! failure turns the rollout round, and all that have installed are ordered to revert.

use coopmint_protocol::{Hash, NodeKey};

use super::context::RecordContext;
use super::error::{Refusal, Ruling, require};
use super::role::Agent;
use super::state::Agents;
use super::state::provisioning::{Manifest, Outcome, Phase, Rollout, Step};

/// A super peer that has said nothing for this long after its order has failed.
pub const INSTALL_SECONDS: u32 = 15 * 60;

impl Agents {
    /// The rollout that is under way.
    pub fn rollout(&self) -> Option<&Rollout> {
        let rollout = self.state.provisioning.rollout.as_deref();
        rollout.filter(|rollout| matches!(rollout.phase, Phase::Installing | Phase::Reverting))
    }

    /// Those that have yet to be ordered.
    pub fn to_order(&self, rollout: &Rollout) -> Vec<NodeKey> {
        let has_had_turn = |key| rollout.outcomes.iter().any(|(other, _)| *other == key);
        let installed =
            rollout.outcomes.iter().filter(|(_, outcome)| *outcome == Outcome::Installed);
        match rollout.phase {
            Phase::Installing => self.roster().keys().filter(|&key| !has_had_turn(key)).collect(),
            _ => installed.rev().map(|(key, _)| *key).collect(),
        }
    }

    pub(super) fn may_roll_out(&self, manifest: &Manifest) -> Ruling {
        require(self.rollout().is_none(), Refusal::RolloutUnderWay)?;
        let last =
            self.state.provisioning.rollout.as_ref().filter(|last| last.manifest == *manifest);
        require(last.is_none(), Refusal::AlreadyRolledOut)
    }

    fn change_rollout(
        &mut self,
        release: Hash,
        change: impl FnOnce(&mut Rollout) -> Ruling,
    ) -> Ruling {
        let rollout = self.rollout().filter(|rollout| rollout.release == release);
        let mut rollout = rollout.ok_or(Refusal::NoRollout)?.clone();
        change(&mut rollout).map(|()| self.state.provisioning.rollout = Some(rollout.into()))
    }

    /// Ends the rollout if nobody is left to order, which a new roster can bring about too.
    pub(super) fn review_rollout(&mut self) {
        let over = self
            .rollout()
            .filter(|rollout| rollout.step.is_none() && self.to_order(rollout).is_empty());
        if let Some(over) = over {
            let phase = if over.phase == Phase::Installing { Phase::Done } else { Phase::Reverted };
            self.state.provisioning.rollout = Some(Rollout { phase, ..over.clone() }.into());
        }
    }

    pub(super) fn order(
        &mut self,
        host: NodeKey,
        release: Hash,
        key: NodeKey,
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_host(Agent::Provisioning, host)?;
        let is_next = self.rollout().is_some_and(|rollout| self.to_order(rollout).contains(&key));
        self.change_rollout(release, |rollout| {
            let step = Step { key, since: context.time, has_installed: false };
            require(is_next && rollout.step.replace(step).is_none(), Refusal::NotItsTurn)
        })
    }

    pub(super) fn take_outcome(&mut self, key: NodeKey, release: Hash, outcome: Outcome) -> Ruling {
        self.change_rollout(release, |rollout| {
            let step = rollout.step.as_mut().filter(|step| step.key == key && !step.has_installed);
            let step = step.ok_or(Refusal::SignerHasNoOrder)?;
            match (rollout.phase, outcome) {
                (Phase::Installing, Outcome::Installed) => step.has_installed = true,
                (Phase::Installing, Outcome::Reverted) | (_, Outcome::Installed) => {
                    return Err(Refusal::OtherOrder);
                }
                (_, Outcome::Failed) => {
                    rollout.phase = Phase::Reverting;
                    rollout.conclude(key, outcome);
                }
                _ => rollout.conclude(key, outcome),
            }
            Ok(())
        })
    }

    pub(super) fn take_verdict(
        &mut self,
        host: NodeKey,
        (release, key): (Hash, NodeKey),
        healthy: bool,
        context: &RecordContext<'_>,
    ) -> Ruling {
        self.require_host(Agent::Provisioning, host)?;
        self.change_rollout(release, |rollout| {
            let step =
                rollout.step.filter(|step| step.key == key).ok_or(Refusal::PeerHasNoOrder)?;
            let is_late =
                context.time.seconds() >= step.since.seconds().saturating_add(INSTALL_SECONDS);
            require(step.has_installed || (is_late && !healthy), Refusal::NotReported)?;
            rollout.conclude(
                key,
                if step.has_installed { Outcome::Installed } else { Outcome::Failed },
            );
            if !healthy {
                rollout.phase = Phase::Reverting;
            }
            Ok(())
        })
    }
}
