//! The node under test, and the programs around it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, BlockHash, ScriptBuf, Transaction, TxOut};
use coopmint_devnet::{Bitcoind, Coin, Key, Kind, NodeProcess, Wallet, spend};
use coopmint_protocol::{HttpClient, HttpError};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::core_programs::core_program;

pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

const COOPMINT: &str = env!("CARGO_BIN_EXE_coopmint");
const SMALL: [&str; 3] = ["--cores", "1", "--no-pin"];

/// A regtest mint, and the relay of it that Bitcoin software talks to.
pub(crate) struct Site {
    pub(crate) node: NodeProcess,
    mint: NodeProcess,
    /// Seals blocks at the mint.
    wallet: Wallet,
    dir: TempDir,
}

impl Site {
    pub(crate) fn new() -> Site {
        Site::with(&[])
    }

    /// `flags` are for the node under test.
    pub(crate) fn with(flags: &[&str]) -> Site {
        let dir = TempDir::new().unwrap();
        let mint = NodeProcess::spawn(COOPMINT, dir.path().join("mint"), &SMALL).unwrap();
        let upstream = format!("--upstream={}", mint.listen());
        let flags = [&SMALL, &[&upstream, "--p2p-listen=127.0.0.1:0"][..], flags].concat();
        let node = NodeProcess::spawn(COOPMINT, dir.path().join("node"), &flags).unwrap();
        let is_ready =
            || call(node.http(), "getblockchaininfo", json!([]))["initialblockdownload"] == false;
        wait_until("the relay follows the mint", is_ready);
        Site { wallet: Wallet::new(mint.http()), node, mint, dir }
    }

    /// The mint's JSON-RPC.
    pub(crate) fn mint(&self) -> &HttpClient {
        self.mint.http()
    }

    pub(crate) fn p2p_listen(&self) -> SocketAddr {
        let running = fs::read(self.node.data_dir().join("node.json")).unwrap();
        let running: Value = serde_json::from_slice(&running).unwrap();
        running["p2p_listen"].as_str().unwrap().parse().unwrap()
    }

    pub(crate) fn cookie(&self) -> PathBuf {
        self.node.data_dir().join(".cookie")
    }

    pub(crate) fn call(&self, method: &str, params: Value) -> Value {
        call(self.node.http(), method, params)
    }

    pub(crate) fn send(&self, transaction: &Transaction) {
        let txid = self.call("sendrawtransaction", json!([serialize_hex(transaction)]));
        assert_eq!(txid, json!(transaction.compute_txid()));
    }

    pub(crate) fn is_unsealed(&self, transaction: &Transaction) -> bool {
        let unsealed = self.call("getrawmempool", json!([]));
        unsealed.as_array().unwrap().contains(&json!(transaction.compute_txid()))
    }

    pub(crate) fn log_size(&self) -> u64 {
        self.mint().get("/api/status").unwrap()["log_size"].as_u64().unwrap()
    }

    /// Coins that can be spent at once.
    pub(crate) fn coins(&self, count: usize) -> Vec<Coin> {
        let coins = self.wallet.mature_coins(count).unwrap();
        self.catch_up(self.node.http());
        coins
    }

    /// The coin of a new block, which is not yet mature.
    pub(crate) fn coinbase(&self) -> Coin {
        let coin = self.wallet.coinbase().unwrap();
        self.catch_up(self.node.http());
        coin
    }

    /// Seals `count` blocks, and returns the last.
    pub(crate) fn seal(&self, count: u32) -> BlockHash {
        let last = self.wallet.generate(count).unwrap().pop().unwrap();
        self.catch_up(self.node.http());
        last
    }

    /// Seals a block of some 450 kB, which is more than is ever read at once.
    pub(crate) fn seal_large(&self) -> BlockHash {
        for coin in self.coins(5) {
            let ballast = ScriptBuf::from_bytes([&[0x6a][..], &[0; 90_000]].concat());
            let change = coin.key.output(coin.output.value - Amount::from_sat(100_000));
            let ballast = TxOut { value: Amount::ZERO, script_pubkey: ballast };
            self.send(&spend(&[coin], vec![change, ballast]));
        }
        self.seal(1)
    }

    /// Waits until `follower` has the mint's last block.
    pub(crate) fn catch_up(&self, follower: &HttpClient) {
        let tip = call(self.mint(), "getbestblockhash", json!([]));
        wait_until("the last block arrives", || {
            call(follower, "getbestblockhash", json!([])) == tip
        });
    }

    pub(crate) fn bitcoind(&self, flags: &[&str]) -> Bitcoind {
        Bitcoind::spawn(core_program("bitcoind"), self.dir.path().join("core"), flags).unwrap()
    }

    pub(crate) fn bitcoind_cookie(&self) -> PathBuf {
        self.dir.path().join("core/regtest/.cookie")
    }
}

#[track_caller]
pub(crate) fn call(http: &HttpClient, method: &str, params: Value) -> Value {
    http.call(method, params).unwrap()
}

/// A call's result, or its error as `{"code", "message"}`.
pub(crate) fn answer(result: Result<Value, HttpError>) -> Value {
    match result {
        Err(HttpError::Rpc { code, message }) => json!({ "code": code, "message": message }),
        other => other.unwrap(),
    }
}

/// Pays half of `coin` to a new key, and returns the payment with the payee's coin.
pub(crate) fn pay(coin: &Coin) -> (Transaction, Coin) {
    let payee = Key::random(Kind::P2wpkh);
    let payment = coin.pay(&payee, coin.output.value / 2);
    let coin = Coin::find(&payment, &payee).unwrap();
    (payment, coin)
}

/// Spends all of `coin` but `fee_sat`, and returns the payment with the coin that it makes.
pub(crate) fn pay_fee(coin: &Coin, fee_sat: u64) -> (Transaction, Coin) {
    let output = coin.key.output(coin.output.value - Amount::from_sat(fee_sat));
    let payment = spend(std::slice::from_ref(coin), vec![output]);
    let coin = Coin::find(&payment, &coin.key).unwrap();
    (payment, coin)
}

#[track_caller]
pub(crate) fn wait_until(goal: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {goal}");
        thread::sleep(Duration::from_millis(20));
    }
}
