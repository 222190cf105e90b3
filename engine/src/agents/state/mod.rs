//! What the agents keep. Snapshots hold it as JSON, so its fields are a file format.
//!
//! The rules that change it are in the parent module, a file for each agent.

pub(super) mod audit;
pub(super) mod configuration;
pub(super) mod hosts;
pub(super) mod provisioning;
pub(super) mod reward;
pub(super) mod score;
pub(super) mod stakes;
pub(super) mod votes;

use std::sync::Arc;

use coopmint_protocol::{BackboneRules, Chain, Roster, wire};
use serde::{Deserialize, Serialize};

use super::error::LoadError;

const FORMAT: u64 = 1;

/// The agents' state after some entry. Cheap to clone.
#[derive(Clone)]
pub struct Agents {
    pub chain: Arc<Chain>,
    pub rules: BackboneRules,
    pub state: State,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    format: u64,
    pub stakes: stakes::Stakes,
    pub votes: votes::Votes,
    pub configuration: configuration::Configuration,
    pub hosts: hosts::Hosts,
    pub reward: reward::Reward,
    pub audit: audit::Audit,
    pub provisioning: provisioning::Provisioning,
}

impl Agents {
    /// A chain's agents: those that `text` [encodes](Agents::encode), or else the first.
    /// A lone mint's chain has none.
    pub fn load(chain: &Chain, text: Option<&str>) -> Result<Option<Agents>, LoadError> {
        let Some((rules, founders)) = chain.backbone().zip(chain.founding_roster()) else {
            return Ok(None);
        };
        let state = match text {
            Some(text) => serde_json::from_str(text)?,
            None => State {
                format: FORMAT,
                stakes: stakes::Stakes::new(&founders),
                votes: votes::Votes::new(chain),
                hosts: hosts::Hosts::new(&founders, chain.id().0),
                configuration: configuration::Configuration::new(founders, chain.id().0),
                reward: reward::Reward::default(),
                audit: audit::Audit::default(),
                provisioning: provisioning::Provisioning::default(),
            },
        };
        wire::check_version(state.format)?;
        Ok(Some(Agents { chain: chain.clone().into(), rules, state }))
    }

    /// The state as text, which is the same on every node.
    pub fn encode(&self) -> String {
        serde_json::to_string(&self.state).expect("every map's keys are text or numbers")
    }

    /// The super peers that the agents have seated. The backbone adopts them at its next decision.
    pub fn roster(&self) -> &Roster {
        &self.state.configuration.roster
    }

    /// The number of cycles that have begun.
    pub fn cycle(&self) -> u64 {
        self.state.configuration.cycle
    }

    /// The share of a block that free transactions may fill.
    pub fn free_percent(&self) -> u8 {
        self.state.votes.policy.free_percent
    }
}
