//! The provisioning agent: it takes an approved release round the super peers, one at a time.
//!
//! Each is ordered to install, says what came of it, and is then judged on its health. One
//! failure turns the rollout round, and all that have installed are ordered to revert.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::hashes::sha256;
use coopmint_protocol::{Hash, NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Agent, Agents, RecordContext, Refusal, Ruling, require};

const MAX_FILES: usize = 32;
/// A super peer that has said nothing for this long after its order has failed.
pub const INSTALL_SECONDS: u32 = 15 * 60;

/// A release: what it is called, and the SHA-256 of each of its files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// Its name.
    pub version: String,
    /// Its files, by their plain names.
    pub files: BTreeMap<String, sha256::Hash>,
}

impl Manifest {
    /// Its names end up in paths and in an operator's shell, so they hold nothing but the plainest.
    pub(crate) fn check(&self) -> Ruling {
        let is_plain = |name: &String| {
            name.len() <= 100
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "._+-~".contains(c))
        };
        require((1..=MAX_FILES).contains(&self.files.len()), Refusal::FileCount)?;
        require(self.files.keys().chain([&self.version]).all(is_plain), Refusal::FileName)
    }
}

/// What a super peer has made of its order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// It runs the release.
    Installed,
    /// Its operator has not opted in, or has not put the approved files in place.
    Declined,
    /// The release did not work, and it runs the one before.
    Failed,
    /// It has gone back, as ordered.
    Reverted,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    Installing,
    Reverting,
    Done,
    Reverted,
}

/// The one super peer that is at it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Step {
    pub key: NodeKey,
    pub since: Timestamp,
    /// It has installed, and its health is being watched.
    pub has_installed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Rollout {
    /// The id of the motion that approved it.
    pub release: Hash,
    pub manifest: Manifest,
    pub phase: Phase,
    pub step: Option<Step>,
    /// Those that have had their turn, in order, and where each has ended up.
    pub outcomes: Vec<(NodeKey, Outcome)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Provisioning {
    /// Of the last release that was approved.
    pub rollout: Option<Arc<Rollout>>,
}

impl Provisioning {
    pub(super) fn begin(&mut self, release: Hash, manifest: Manifest) {
        let rollout = Rollout {
            release,
            manifest,
            phase: Phase::Installing,
            step: None,
            outcomes: Vec::new(),
        };
        self.rollout = Some(rollout.into());
    }
}

impl Rollout {
    fn conclude(&mut self, key: NodeKey, outcome: Outcome) {
        self.outcomes.retain(|(other, _)| *other != key);
        self.outcomes.push((key, outcome));
        self.step = None;
    }
}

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
