//! A release and its rollout.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::hashes::sha256;
use coopmint_protocol::{Hash, NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use crate::agents::error::{Refusal, Ruling, require};

const MAX_FILES: usize = 32;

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
    pub(crate) fn begin(&mut self, release: Hash, manifest: Manifest) {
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
    pub(crate) fn conclude(&mut self, key: NodeKey, outcome: Outcome) {
        self.outcomes.retain(|(other, _)| *other != key);
        self.outcomes.push((key, outcome));
        self.step = None;
    }
}
