//! A mint and its relays on loopback.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::consensus::serialize;
use bitcoin::{Amount, Transaction};
use coopmint_devnet::{Coin, Key, Kind, NodeProcess, Scratch, Target, Wallet};
use coopmint_protocol::{Event, Receipt};
use serde_json::Value;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
const PATIENCE: Duration = Duration::from_secs(120);
const SMALL: [&str; 5] = ["--cores", "1", "--no-pin", "--segment-size", "256KiB"];

pub(crate) struct Network {
    scratch: Scratch,
}

impl Network {
    pub(crate) fn new() -> Network {
        Network { scratch: Scratch::new(None).unwrap() }
    }

    pub(crate) fn dir(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub(crate) fn node(&self, name: &str, flags: &[&str]) -> NodeProcess {
        NodeProcess::spawn(BINARY, self.dir(name), &[&SMALL, flags].concat()).unwrap()
    }

    pub(crate) fn mint(&self) -> NodeProcess {
        self.node("mint", &[])
    }

    /// A relay of `upstreams`, once it has caught up with the first.
    pub(crate) fn relay(&self, name: &str, upstreams: &[&NodeProcess]) -> NodeProcess {
        let flags: Vec<_> =
            upstreams.iter().map(|up| format!("--upstream={}", up.listen())).collect();
        let relay = self.node(name, &flags.iter().map(String::as_str).collect::<Vec<_>>());
        catch_up(&relay, upstreams[0]);
        relay
    }
}

pub(crate) fn status(node: &NodeProcess) -> Value {
    node.http().get("/api/status").unwrap()
}

pub(crate) fn catch_up(relay: &NodeProcess, with: &NodeProcess) {
    let target = |node| Target::of(node).unwrap();
    target(relay)
        .catch_up_with(&target(with))
        .unwrap_or_else(|e| panic!("{e}: {}", relay.stderr()));
}

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until the relay's upstream of `rank` is in `state`, and returns its last error.
#[track_caller]
pub(crate) fn upstream_is(relay: &NodeProcess, rank: usize, state: &str) -> String {
    wait_for(&format!("upstream {rank} to be {state}"), || {
        let upstream = status(relay)["upstreams"][rank].take();
        (upstream["state"] == state).then(|| upstream["error"].as_str().unwrap_or_default().into())
    })
}

pub(crate) fn coins(mint: &NodeProcess, count: usize) -> Vec<Coin> {
    Wallet::new(mint.http()).mature_coins(count).unwrap()
}

/// A payment from `coin` to a stranger.
pub(crate) fn payment(coin: &Coin) -> Transaction {
    coin.pay(&Key::random(Kind::P2tr), Amount::ONE_BTC)
}

#[track_caller]
pub(crate) fn pay(node: &NodeProcess, transaction: &Transaction) -> Receipt {
    let receipt = node.client().unwrap().submit(&serialize(transaction)).unwrap();
    assert!(matches!(receipt.entry.event, Event::Accepted { .. }), "{:?}", receipt.entry);
    receipt
}

/// Runs the program. Returns what it printed if it succeeds, and its complaint if not.
pub(crate) fn coopmint(words: &[&str]) -> Result<String, String> {
    let output = Command::new(BINARY).args(words).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

pub(crate) fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
