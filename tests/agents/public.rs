//! What a stakeholder sees of the agents, and does to them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Amount, Transaction, TxOut};
use coopmint_backbone::calls;
use coopmint_devnet::{Coin, Layout, spend};
use coopmint_engine::agents::Deed;
use coopmint_engine::offer_script;
use coopmint_protocol::{
    Client, Event, Level, NodeKey, Reason, Receipt, SigningKey, Timestamp, Trust,
};
use serde_json::{Value, json};

use crate::rig::{Network, assert_accepted, coopmint, wait_for};

/// Four founders and a relay, whose cycles, dividends and audits come every `seconds`.
pub(crate) fn brisk(seconds: u32) -> Layout {
    let mut layout = Layout::new(4, 1);
    let rules = &mut layout.backbone;
    (rules.cycle_seconds, rules.dividend_seconds, rules.audit_seconds) =
        (seconds, seconds, seconds);
    layout
}

/// The place of the relay in such a network.
pub(crate) const RELAY: usize = 4;

/// The offer of the whole of `coin` on `node`, and the coin that is then staked.
pub(crate) fn offer(coin: &Coin, node: NodeKey) -> (Vec<u8>, Coin) {
    let naming = TxOut { value: Amount::ZERO, script_pubkey: offer_script(node) };
    let offer = spend(
        std::slice::from_ref(coin),
        vec![coin.key.output(coin.output.value - Coin::FEE), naming],
    );
    (serialize(&offer), Coin::find(&offer, &coin.key).unwrap())
}

impl Network {
    #[track_caller]
    pub(crate) fn api(&self, path: &str) -> Value {
        self.http(RELAY).get(&format!("/api/{path}")).unwrap()
    }

    /// Waits until what `path` answers is `wanted`, and returns that.
    #[track_caller]
    pub(crate) fn api_once(&self, path: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        wait_for(path, || Some(self.api(path)).filter(&wanted))
    }

    /// The place of an agent's host.
    pub(crate) fn host_of(&self, agent: &str) -> usize {
        let agents = self.api("agents");
        let host =
            &agents.as_array().unwrap().iter().find(|each| each["agent"] == agent).unwrap()["host"];
        (0..self.hosts().len()).find(|&at| *host == self.name(at)).unwrap()
    }

    /// Waits until the whole of a cycle has gone by since now.
    pub(crate) fn sit_out_a_cycle(&self) {
        let cycle = self.api("calendar")["cycle"].as_u64().unwrap();
        self.api_once("calendar", |calendar| calendar["cycle"].as_u64() >= Some(cycle + 2));
    }

    pub(crate) fn stake_of(&self, at: usize) -> u64 {
        self.api(&format!("stakes?key={}", self.name(at)))["nodes"][0]["stake_sat"]
            .as_u64()
            .unwrap_or(0)
    }

    /// Seals `blocks` that pay the treasury, on whichever node is the mint.
    pub(crate) fn fill_treasury(&self, blocks: u32) {
        let request = json!([blocks, self.api("dividends")["treasury"]]);
        wait_for("blocks", || {
            self.http(self.mint()).call("generatetoaddress", request.clone()).ok()
        });
    }

    pub(crate) fn transaction(&self, txid: &Value) -> Transaction {
        let hex = wait_for("a transaction", || {
            self.http(RELAY).call("getrawtransaction", json!([txid])).ok()
        });
        deserialize(&const_hex::decode(hex.as_str().unwrap()).unwrap()).unwrap()
    }

    /// Runs a command on the data folder of the node at `at`.
    pub(crate) fn command(&self, at: usize, words: &[&str]) -> Result<String, String> {
        coopmint([words, &["--data-dir", self.hosts()[at].data_dir.to_str().unwrap()]].concat())
    }

    pub(crate) fn sign(&self, key: &SigningKey, deed: Deed) -> Vec<u8> {
        deed.sign(key, self.chain().id(), Timestamp::now())
    }

    /// Requires that the mint rejects a deed of the node at `at`, and returns the cause.
    #[track_caller]
    pub(crate) fn refusal(&self, at: usize, deed: Deed) -> String {
        let record = self.sign(&self.hosts()[at].secret().unwrap(), deed);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let cause = runtime.block_on(calls::rehearse(
            self.hosts()[RELAY].listen,
            self.chain().id(),
            &record,
        ));
        assert_eq!(
            reason(&self.client(RELAY, Level::Final).submit(&record).unwrap()),
            Some(Reason::Refused)
        );
        cause.unwrap().unwrap()
    }

    /// Every deed on record from entry `from` on, with its signer's place.
    pub(crate) fn deeds(&self, mut from: u64) -> Vec<(usize, Deed)> {
        let mut deeds = Vec::new();
        loop {
            let page = self.api(&format!("log?from={from}&limit=1000"));
            deeds.extend(self.deeds_in(&page));
            from = page["next"].as_u64().unwrap();
            if Some(from) >= page["size"].as_u64() {
                return deeds;
            }
        }
    }

    /// Does `work` while payments go through the relay, and then finds each where its receipt said.
    pub(crate) fn under_load(&mut self, work: impl FnOnce(&mut Network)) {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let (coin, client) = (self.coins(1).remove(0), self.client(RELAY, Level::Final));
        let stop = AtomicBool::new(false);
        let (receipts, trust) = thread::scope(|scope| {
            let (paying, stopping) =
                (scope.spawn(|| keep_paying(client, coin, &stop)), Stop(&stop));
            work(self);
            drop(stopping);
            paying.join().unwrap()
        });
        let mint = self.mint();
        assert!(receipts.len() >= 10, "only {} payments were made", receipts.len());
        for receipt in receipts {
            let kept = wait_for("a receipt", || {
                self.http(mint).get(&format!("/api/log/{}", receipt.index)).ok()
            });
            assert_eq!((receipt.check(&trust), &kept["entry"]), (Ok(()), &json!(receipt.entry)));
        }
    }
}

fn keep_paying(mut client: Client, mut coin: Coin, stop: &AtomicBool) -> (Vec<Receipt>, Trust) {
    let mut receipts = Vec::new();
    while !stop.load(Relaxed) {
        let payment = spend(&[coin.clone()], vec![coin.key.output(coin.output.value - Coin::FEE)]);
        coin = Coin::find(&payment, &coin.key).unwrap();
        receipts.push(client.submit(&serialize(&payment)).unwrap());
        // It sets the pace, and waits for nothing.
        thread::sleep(Duration::from_millis(150));
    }
    assert_accepted(&receipts);
    (receipts, client.trust().clone())
}

pub(crate) fn reason(receipt: &Receipt) -> Option<Reason> {
    if let Event::Rejected { reason, .. } = receipt.entry.event { Some(reason) } else { None }
}
