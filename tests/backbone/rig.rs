//! A devnet in a temporary folder, with coins to spend. A test that fails prints every log.

use std::ffi::OsStr;
use std::fs;
use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::Amount;
use bitcoin::consensus::serialize;
use coopmint_bench::{Coin, Devnet, Key, Kind, Layout, Wallet, spend};
use coopmint_protocol::{BackboneRules, Client, Event, HttpClient, Level, Receipt, Trust};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
const PATIENCE: Duration = Duration::from_secs(60);
const LOG_LINES_SHOWN: usize = 60;

pub(crate) struct Network {
    devnet: Devnet,
    pub(crate) dir: TempDir,
}

impl Network {
    /// Laid out, with nothing started.
    pub(crate) fn plan(layout: &Layout) -> Network {
        let (dir, mut layout) = (tempfile::tempdir().unwrap(), layout.clone());
        // The mint would otherwise move in any test that runs across a full hour.
        if layout.backbone.term_seconds == BackboneRules::default().term_seconds {
            layout.backbone.term_seconds = u32::MAX;
        }
        Network { devnet: Devnet::lay_out(BINARY, dir.path(), &layout).unwrap(), dir }
    }

    pub(crate) fn start(layout: &Layout) -> Network {
        let mut network = Network::plan(layout);
        network.devnet.start().unwrap();
        network
    }

    /// The place of the mint, once all running nodes agree on one.
    pub(crate) fn mint(&self) -> usize {
        self.settle().unwrap()
    }

    /// The places of the running founders other than `but`.
    pub(crate) fn founders_but(&self, but: usize) -> Vec<usize> {
        let is_one =
            |&at: &usize| self.hosts()[at].is_founder && self.hosts()[at].process().is_ok();
        (0..self.hosts().len()).filter(|&at| at != but).filter(is_one).collect()
    }

    pub(crate) fn http(&self, at: usize) -> &HttpClient {
        self.hosts()[at].process().unwrap().http()
    }

    pub(crate) fn status(&self, at: usize) -> Value {
        self.hosts()[at].status().unwrap()
    }

    /// A key as the API shows it.
    pub(crate) fn name(&self, at: usize) -> String {
        self.hosts()[at].key.address(self.chain().rules().addresses).to_string()
    }

    pub(crate) fn trust(&self) -> Trust {
        Trust::founders(self.chain()).unwrap()
    }

    pub(crate) fn client(&self, at: usize, level: Level) -> Client {
        Client::connect_at(self.hosts()[at].listen, Some(self.trust()), level).unwrap()
    }

    /// `count` final coins, from one new coinbase.
    pub(crate) fn coins(&self, count: usize) -> Vec<Coin> {
        let (mint, purse) = wait_for("blocks from one mint, which may move meanwhile", || {
            let mint = self.mint();
            Some((mint, Wallet::new(self.http(mint)).mature_coins(1).ok()?))
        });
        let key = Key::random(Kind::P2wpkh);
        let each = key.output((purse[0].output.value - Amount::from_sat(100_000)) / count as u64);
        let split = spend(&purse, vec![each.clone(); count]);
        self.pay(mint, &[serialize(&split)]);
        let outpoints =
            (0..count as u32).map(|vout| bitcoin::OutPoint::new(split.compute_txid(), vout));
        outpoints.map(|outpoint| Coin { outpoint, output: each.clone(), key }).collect()
    }

    /// Sends payments that must all be accepted, and returns their checked, final receipts.
    #[track_caller]
    pub(crate) fn pay(&self, at: usize, payments: &[Vec<u8>]) -> Vec<Receipt> {
        let receipts = self.client(at, Level::Final).submit_all(payments).unwrap();
        assert_accepted(&receipts);
        receipts
    }

    /// Stops every node, checks every data folder, and requires that they hold one chain.
    pub(crate) fn stop_and_verify(&mut self) {
        let mint = self.mint();
        let running: Vec<_> =
            (0..self.hosts().len()).filter(|&at| self.hosts()[at].process().is_ok()).collect();
        let tip = self.status(mint);
        for &at in &running {
            let hash = self.http(at).call("getblockhash", serde_json::json!([tip["height"]]));
            assert_eq!(hash.unwrap(), tip["tip"], "{}", self.hosts()[at].name);
        }
        self.devnet.stop().unwrap();
        for at in running {
            let said =
                coopmint([OsStr::new("verify"), self.hosts()[at].data_dir.as_os_str()]).unwrap();
            assert!(said.contains("are final, by a certificate"), "{said}");
        }
    }
}

impl Deref for Network {
    type Target = Devnet;

    fn deref(&self) -> &Devnet {
        &self.devnet
    }
}

impl DerefMut for Network {
    fn deref_mut(&mut self) -> &mut Devnet {
        &mut self.devnet
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in self.devnet.hosts().iter().filter(|_| thread::panicking()) {
            let log = fs::read_to_string(host.log()).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- {} ({})\n{}", host.name, host.key, last.join("\n"));
        }
    }
}

/// One payment from each coin.
pub(crate) fn payments(coins: &[Coin]) -> Vec<Vec<u8>> {
    let payee = Key::random(Kind::P2wpkh);
    coins.iter().map(|coin| serialize(&coin.pay(&payee, Amount::from_sat(1000)))).collect()
}

/// `len` payments, each of which spends the whole of the one before.
pub(crate) fn chain(mut coin: Coin, len: usize) -> Vec<Vec<u8>> {
    let link = |_| {
        let payment = spend(&[coin.clone()], vec![coin.key.output(coin.output.value - Coin::FEE)]);
        coin = Coin::find(&payment, &coin.key).unwrap();
        serialize(&payment)
    };
    (0..len).map(link).collect()
}

#[track_caller]
pub(crate) fn assert_accepted(receipts: &[Receipt]) {
    let refused =
        receipts.iter().find(|receipt| !matches!(receipt.entry.event, Event::Accepted { .. }));
    assert!(refused.is_none(), "{:?}", refused.map(|receipt| receipt.entry));
}

/// Polls until `probe` gives something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

/// Runs the program. Returns its output, or what it printed on failing.
pub(crate) fn coopmint(
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<String, String> {
    let output = Command::new(BINARY).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
