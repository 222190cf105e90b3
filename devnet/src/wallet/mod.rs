//! A small wallet for regtest money: keys of each kind, their coins, and signed payments.
//!
//! Every signature is libsecp256k1's, over a digest that `rust-bitcoin` computed.

mod coin;
mod key;
mod nonces;

use anyhow::{Context, Result, ensure};
use bitcoin::block::Header;
use bitcoin::consensus::deserialize_partial;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::hex::FromHex;
use bitcoin::{Amount, BlockHash, Transaction, VarInt};
use coopmint_protocol::HttpClient;
use serde_json::json;

pub use coin::{Coin, sign, spend};
pub use key::{Key, Kind};

/// Few enough coinbases for one transaction to spend.
const MAX_COINBASES: usize = 500;

/// Takes new coins from a regtest node, Coopmint or Bitcoin Core, by having it make blocks.
#[derive(Clone, Debug)]
pub struct Wallet {
    http: HttpClient,
    key: Key,
}

impl Wallet {
    /// A wallet with a new P2WPKH key. `http` needs the node's cookie.
    pub fn new(http: &HttpClient) -> Wallet {
        Wallet::with_key(http, Key::random(Kind::P2wpkh))
    }

    /// A wallet whose coinbases pay `key`.
    pub fn with_key(http: &HttpClient, key: Key) -> Wallet {
        Wallet { http: http.clone(), key }
    }

    /// Seals `blocks` blocks that pay this wallet.
    pub fn generate(&self, blocks: u32) -> Result<Vec<BlockHash>> {
        let params = json!([blocks, self.key.address().to_string()]);
        let hashes = self.http.call("generatetoaddress", params);
        Ok(serde_json::from_value(hashes.context("generatetoaddress failed")?)?)
    }

    /// Seals one block and returns its coinbase's coin, which is not yet mature.
    pub fn coinbase(&self) -> Result<Coin> {
        let hash = self.generate(1)?.pop().context("generatetoaddress made no block")?;
        let hex = self.http.call("getblock", json!([hash, 0]))?;
        // Only its start is decoded: rust-bitcoin takes no block that Bitcoin could not hold.
        let block = Vec::from_hex(hex.as_str().context("getblock gave no hex")?)?;
        let ((_, _, coinbase), _): ((Header, VarInt, Transaction), _) =
            deserialize_partial(&block)?;
        let coin = Coin::find(&coinbase, &self.key);
        coin.with_context(|| format!("block {hash} does not pay the address that was given"))
    }

    /// `count` coinbases that can be spent at once. This seals `count + 100` blocks.
    pub fn mature_coins(&self, count: usize) -> Result<Vec<Coin>> {
        let coins = (0..count).map(|_| self.coinbase()).collect::<Result<_>>()?;
        self.generate(COINBASE_MATURITY)?;
        Ok(coins)
    }

    /// Coinbases that can be spent at once and are worth at least `amount` together.
    pub fn mature_worth(&self, amount: Amount) -> Result<Vec<Coin>> {
        let (mut coins, mut worth) = (Vec::new(), Amount::ZERO);
        while worth < amount {
            ensure!(
                coins.len() < MAX_COINBASES,
                "{MAX_COINBASES} blocks paid {worth}, and {amount} is needed: \
                 the subsidy has halved too often, so use a new chain"
            );
            let coin = self.coinbase()?;
            worth += coin.output.value;
            coins.push(coin);
        }
        self.generate(COINBASE_MATURITY)?;
        Ok(coins)
    }
}
