//! The chain file: the rules that all nodes of one network share.
//!
//! A [`Chain`] is always within limits, and its id commits to every rule, so
//! two nodes with one id cannot disagree about validity.

use std::collections::BTreeSet;
use std::fmt;

use bitcoin::hashes::{Hash as _, sha256d};
use bitcoin::{Amount, BlockHash, Network};
use coopmint_log::Hash;
use serde::{Deserialize, Serialize};

use crate::wire::{self, DecodeError};
use crate::{FORMAT_VERSION, Height, Member, NodeKey, Roster};

/// The hash of a chain's rules. Every signed message names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ChainId(pub Hash);

impl fmt::Display for ChainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a chain file is refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// Not TOML, or a setting is missing, unknown or of the wrong type.
    #[error("{0}")]
    Syntax(String),
    /// Written by a later release.
    #[error(transparent)]
    Version(#[from] DecodeError),
    /// A setting is out of range.
    #[error("{0}")]
    Range(&'static str),
}

/// A key that may sign for the chain from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Founder {
    /// The founder's node key.
    pub key: NodeKey,
    /// Its weight in votes.
    pub stake: u64,
}

/// The Bitcoin block that a chain continues from, and the coins that it inherits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fork {
    /// The network that is forked.
    pub network: Network,
    /// The height of the last block that the two share.
    pub height: Height,
    /// That block's hash.
    pub block: BlockHash,
    /// The hash of the coins after it, which Core also calls `hash_serialized_3`.
    pub txoutset_hash: sha256d::Hash,
}

impl Fork {
    /// Leaves room for thousands of years of blocks below the heights that lock times can name.
    pub const MAX_HEIGHT: Height = Height(100_000_000);

    fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.network.magic().to_bytes());
        bytes.extend(self.height.0.to_le_bytes());
        bytes.extend(self.block.to_byte_array());
        bytes.extend(self.txoutset_hash.to_byte_array());
    }
}

/// The settings of a chain whose super peers decide what is final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct BackboneRules {
    /// How long one host is the mint.
    pub term_seconds: u32,
    /// How long stakes, the roster and the agents' hosts stand.
    pub cycle_seconds: u32,
    /// The time between dividends.
    pub dividend_seconds: u32,
    /// The time between audits.
    pub audit_seconds: u32,
    /// The most super peers that the configuration agent seats.
    pub super_peers: u16,
    /// The least stake that earns the fixed share, or a seat.
    pub min_stake_sat: u64,
}

impl Default for BackboneRules {
    /// Hourly terms, weekly cycles, daily dividends and audits, 100 seats, and one coin.
    fn default() -> BackboneRules {
        BackboneRules {
            term_seconds: 3600,
            cycle_seconds: 7 * 86_400,
            dividend_seconds: 86_400,
            audit_seconds: 86_400,
            super_peers: 100,
            min_stake_sat: Amount::ONE_BTC.to_sat(),
        }
    }
}

impl BackboneRules {
    fn periods(&self) -> [u32; 4] {
        [self.term_seconds, self.cycle_seconds, self.dividend_seconds, self.audit_seconds]
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.extend(b"backbone");
        bytes.extend(self.periods().into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(self.super_peers.to_le_bytes());
        bytes.extend(self.min_stake_sat.to_le_bytes());
    }
}

/// The settings of a chain file. Start from [`Chain::rules`] to make new ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rules {
    format: u8,
    /// What people call the chain.
    pub name: String,
    /// The four bytes that open its Bitcoin P2P messages.
    #[serde(with = "wire::hex")]
    pub magic: [u8; 4],
    /// The Bitcoin network whose address prefixes it uses.
    pub addresses: Network,
    /// The genesis block's time, or when a fork was made, in seconds since 1970.
    pub genesis_time: u32,
    /// Blocks between halvings of the subsidy.
    pub halving_interval: u32,
    /// The most that a block may weigh.
    pub max_block_weight: u64,
    /// Transactions that pay less are free, and count against the free quota.
    pub min_fee_sat_per_kvb: u32,
    /// The share of a block that free transactions may fill.
    pub free_percent: u8,
    /// Where a new node finds its first peers, each as `HOST:PORT`. It is no part of the id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bootstrap: Vec<String>,
    /// The keys that may sign. The first is the first mint. With none, any key may.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub founders: Vec<Founder>,
    /// Where the chain leaves Bitcoin's, unless it starts from a genesis block of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fork: Option<Fork>,
    /// Makes the founders a backbone. Several founders are one without it, with the defaults.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backbone: Option<BackboneRules>,
}

impl Rules {
    fn check(&self) -> Result<(), ChainError> {
        let require = |holds: bool, rule| holds.then_some(()).ok_or(ChainError::Range(rule));
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        require(
            (1..=64).contains(&self.name.len()) && self.name.chars().all(plain),
            "name must be 1 to 64 letters, digits, dashes, dots or underscores",
        )?;
        require(
            (1..=210_000).contains(&self.halving_interval),
            "halving_interval must be from 1 to 210000, which keeps the supply within 21 million",
        )?;
        require(
            (1_000_000..=1_000_000_000_000).contains(&self.max_block_weight),
            "max_block_weight must be from 1000000 to 1000000000000",
        )?;
        require(self.free_percent <= 100, "free_percent must be from 0 to 100")?;
        require(
            self.fork.is_none_or(|fork| fork.height <= Fork::MAX_HEIGHT),
            "a fork's height must be at most 100000000",
        )?;
        if let Some(backbone) = &self.backbone {
            require(!self.founders.is_empty(), "a backbone needs founders")?;
            require(!backbone.periods().contains(&0), "a backbone's periods must be above zero")?;
            require(
                (1..=Roster::MAX_LEN).contains(&backbone.super_peers.into()),
                "super_peers must be from 1 to 1000",
            )?;
            require(
                (1..=Amount::MAX_MONEY.to_sat()).contains(&backbone.min_stake_sat),
                "min_stake_sat must be from 1 to 2100000000000000",
            )?;
        }
        let has_port = |name: &String| {
            name.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        require(
            self.bootstrap.len() <= Roster::MAX_LEN && self.bootstrap.iter().all(has_port),
            "bootstrap must list at most 1000 names or addresses, each as HOST:PORT",
        )?;
        require(self.founders.len() <= Roster::MAX_LEN, "a chain has at most 1000 founders")?;
        let keys: BTreeSet<_> = self.founders.iter().map(|founder| founder.key).collect();
        require(keys.len() == self.founders.len(), "founders lists one key twice")?;
        let stakes = 1..=Amount::MAX_MONEY.to_sat();
        require(
            self.founders.iter().all(|founder| stakes.contains(&founder.stake)),
            "a founder's stake must be from 1 to 2100000000000000",
        )
    }

    fn id(&self) -> ChainId {
        let mut bytes = vec![self.format];
        for text in [&*self.name, self.addresses.to_core_arg()] {
            wire::put_len(&mut bytes, text.len());
            bytes.extend(text.as_bytes());
        }
        bytes.extend(self.magic);
        bytes.extend(self.genesis_time.to_le_bytes());
        bytes.extend(self.halving_interval.to_le_bytes());
        bytes.extend(self.max_block_weight.to_le_bytes());
        bytes.extend(self.min_fee_sat_per_kvb.to_le_bytes());
        bytes.push(self.free_percent);
        wire::put_len(&mut bytes, self.founders.len());
        for founder in &self.founders {
            bytes.extend(founder.key.to_bytes());
            bytes.extend(founder.stake.to_le_bytes());
        }
        if let Some(fork) = &self.fork {
            fork.encode(&mut bytes);
        }
        if let Some(backbone) = &self.backbone {
            backbone.encode(&mut bytes);
        }
        ChainId(Hash(blake3::derive_key("coopmint chain id", &bytes)))
    }
}

/// Checked [`Rules`] and their id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    rules: Rules,
    id: ChainId,
}

impl Chain {
    /// Checks `rules`.
    pub fn new(rules: Rules) -> Result<Chain, ChainError> {
        rules.check()?;
        Ok(Chain { id: rules.id(), rules })
    }

    /// Bitcoin Core's regtest, which stock Core can follow.
    pub fn regtest() -> Chain {
        let rules = Rules {
            format: FORMAT_VERSION,
            name: "regtest".into(),
            magic: Network::Regtest.magic().to_bytes(),
            addresses: Network::Regtest,
            genesis_time: 1_296_688_602,
            halving_interval: 150,
            max_block_weight: 4_000_000,
            min_fee_sat_per_kvb: 100,
            free_percent: 5,
            bootstrap: Vec::new(),
            founders: Vec::new(),
            fork: None,
            backbone: None,
        };
        Chain { id: rules.id(), rules }
    }

    /// Reads a chain file. A misspelt setting is an error.
    pub fn from_toml(text: &str) -> Result<Chain, ChainError> {
        let syntax = |error: toml::de::Error| ChainError::Syntax(error.to_string());
        // The version comes first: a later format's settings would look misspelt.
        let table: toml::Table = toml::from_str(text).map_err(syntax)?;
        if let Some(format) = table.get("format").and_then(toml::Value::as_integer) {
            wire::check_version(format.unsigned_abs())?;
        }
        Chain::new(toml::from_str(text).map_err(syntax)?)
    }

    /// The chain file's text.
    pub fn to_toml(&self) -> String {
        toml::to_string(&self.rules).expect("checked rules fit TOML's integers")
    }

    /// The chain's rules.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The chain's id.
    pub fn id(&self) -> ChainId {
        self.id
    }

    /// The backbone's settings, unless the chain has a lone mint.
    pub fn backbone(&self) -> Option<BackboneRules> {
        self.rules.backbone.or_else(|| (self.rules.founders.len() > 1).then(BackboneRules::default))
    }

    /// The first founder, unless the chain lets any key be its mint.
    pub fn first_mint(&self) -> Option<NodeKey> {
        self.rules.founders.first().map(|founder| founder.key)
    }

    /// The backbone's first super peers, unless the chain has a lone mint.
    pub fn founding_roster(&self) -> Option<Roster> {
        let founders = self.rules.founders.iter();
        let members: Vec<_> =
            founders.map(|&Founder { key, stake }| Member { key, stake }).collect();
        self.backbone().and(members.try_into().ok())
    }

    /// Whether this is regtest, perhaps with larger blocks, with founders, or forked.
    pub fn is_regtest(&self) -> bool {
        self.rules.magic == Network::Regtest.magic().to_bytes()
    }

    /// New coins in the block at `height`.
    pub fn subsidy(&self, height: Height) -> Amount {
        let halvings = height.0 / self.rules.halving_interval;
        Amount::from_sat(Amount::from_int_btc(50).to_sat().checked_shr(halvings).unwrap_or(0))
    }
}
