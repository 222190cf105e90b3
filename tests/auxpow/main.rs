//! Merged mining, as an auxiliary chain sees it: real processes, and a checker of its own.

#[path = "../../engine/tests/engine/toy.rs"]
#[expect(dead_code, reason = "these tests only need to fill a block")]
mod toy;

mod backbone;
mod checker;
#[path = "../shared/core_programs.rs"]
mod core_programs;
mod lone_mint;
#[allow(dead_code, reason = "the backbone's own tests use the rest")]
#[path = "../backbone/rig.rs"]
mod rig;

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use coopmint_protocol::{HttpClient, HttpError};
use serde_json::{Value, json};

use checker::{EASIEST, Proven};

const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
const PATIENCE: Duration = Duration::from_secs(60);

/// A block of an auxiliary chain.
#[derive(Clone)]
struct Aux {
    chain_id: u32,
    hash: String,
}

impl Aux {
    fn new(chain_id: u32, name: &str) -> Aux {
        Aux { chain_id, hash: BlockHash::hash(format!("{chain_id} {name}").as_bytes()).to_string() }
    }

    fn offer(&self, node: &HttpClient) -> Result<Value, HttpError> {
        node.call("offerauxblock", json!([self.chain_id, self.hash]))
    }

    fn ask(&self, node: &HttpClient) -> Result<Value, HttpError> {
        node.call("getauxpow", json!([self.chain_id, self.hash]))
    }

    /// Waits for the proof, which both interfaces must give alike, and checks it.
    #[track_caller]
    fn prove(&self, node: &HttpClient) -> Proven {
        let answer = wait_for("a proof", || self.ask(node).ok());
        let path = format!("/api/auxpow/{}/{}", self.chain_id, self.hash);
        assert_eq!(node.get(&path).unwrap(), answer);
        assert_eq!(node.get(&format!("{path}?height={}", answer["height"])).unwrap(), answer);
        let proven = checker::check(&bytes(&answer["auxpow"]), self.chain_id, &self.hash, EASIEST);
        let proven = proven.unwrap();
        assert_eq!(answer["block"], proven.parent);
        assert_eq!(node.call("getblockhash", json!([answer["height"]])).unwrap(), proven.parent);
        proven
    }
}

fn bytes(hex: &Value) -> Vec<u8> {
    const_hex::decode(hex.as_str().unwrap()).unwrap()
}

/// Seals `count` blocks, and returns the first one's hash.
fn seal(mint: &HttpClient, count: u32) -> String {
    let hashes = mint.call("generatetoaddress", json!([count, toy::address()])).unwrap();
    hashes[0].as_str().unwrap().into()
}

#[track_caller]
fn assert_verifies(data_dir: &Path) {
    let output = Command::new(BINARY).arg("verify").arg(data_dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[track_caller]
fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
