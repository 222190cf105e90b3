//! The treasury's coins and the dividends.

use std::sync::Arc;

use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, OutPoint, Txid};
use coopmint_protocol::Height;
use coopmint_protocol::wire::hex;
use imbl::{OrdMap, Vector};
use serde::{Deserialize, Serialize};

/// The most coinbases in one dividend: a hundred days' worth. The rest wait for the next.
const MAX_COINBASES: usize = 14_400;

/// A transaction of a dividend.
#[derive(Serialize, Deserialize)]
pub struct Instalment {
    pub(crate) txid: Txid,
    #[serde(with = "hex")]
    pub(crate) bytes: Vec<u8>,
}

/// What a dividend came to. The four shares, the fees and what is kept add up to `pot_sat`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    pub time: u32,
    pub height: Height,
    pub(crate) pot_sat: u64,
    pub(crate) nodes_sat: u64,
    pub stake_sat: u64,
    pub(crate) super_peers_sat: u64,
    pub(crate) grants_sat: u64,
    pub(crate) fees_sat: u64,
    pub(crate) kept_sat: u64,
    pub(crate) payees: usize,
    pub txids: Vec<Txid>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Reward {
    /// The period of the last dividend.
    pub period: Option<u32>,
    /// The treasury's coinbases that have not been paid out, by height.
    pub coinbases: OrdMap<Height, (OutPoint, u64)>,
    /// What the last dividend left over.
    pub kept: Option<(OutPoint, u64)>,
    /// Its transactions that have not been accepted yet.
    pub due: Vector<Arc<Instalment>>,
    /// The newest first.
    pub accounts: Vector<Arc<Account>>,
}

impl Reward {
    pub(crate) fn receive(&mut self, outpoint: OutPoint, value: Amount, height: Height) {
        if value > Amount::ZERO {
            self.coinbases.insert(height, (outpoint, value.to_sat()));
        }
    }

    pub(crate) fn withdraw(&mut self, txid: Txid) -> Option<()> {
        self.due.pop_front().filter(|next| next.txid == txid).map(drop)
    }

    pub fn due_txids(&self) -> Vec<Txid> {
        self.due.iter().map(|instalment| instalment.txid).collect()
    }

    /// The last coinbase that a dividend can spend after block `tip`.
    pub(crate) fn matured(&self, tip: Height) -> Option<Height> {
        let mature = Height(tip.plus(1).0.checked_sub(COINBASE_MATURITY)?);
        self.coinbases.range(..=mature).take(MAX_COINBASES).last().map(|(&height, _)| height)
    }
}
