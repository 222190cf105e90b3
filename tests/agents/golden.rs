//! A super peer's data folder that format version 1 wrote. `tests/golden/README.md` has the rules.
//!
//! Its ledger holds the agents' deeds, which every node recomputes. So it pins their rules too.

use std::fs;
use std::path::{Path, PathBuf};

use coopmint_devnet::NodeProcess;
use coopmint_log::{Options, Writer};
use coopmint_protocol::HttpClient;
use serde_json::{Value, json};

use crate::files::copy_all;
use crate::public::{RELAY, brisk, offer};
use crate::rig::{BINARY, Network, coopmint, wait_for};

const DATA: &str = "coopmint-data";

fn golden() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1-backbone")
}

/// Starts the folder in `dir`, which has no peers to find, and asks what the ledger has settled.
fn state(dir: &Path) -> Value {
    let chain = format!("--chain={}", dir.join(DATA).join("chain.toml").display());
    let node = NodeProcess::spawn(BINARY, dir.join(DATA), &["--no-pin", &chain]).unwrap();
    assert!(node.stderr().contains("loaded the snapshot"), "{}", node.stderr());
    let ask = |http: &HttpClient, path: &str| http.get(&format!("/api/{path}")).unwrap();
    let paths = ["rosters", "certificate", "stakes", "dividends", "votes", "audits"];
    let mut state: Value = paths.map(|path| (path, ask(node.http(), path))).into_iter().collect();
    let _it_follows_the_clock = state["stakes"]["offers_close"].take();
    state
}

/// Whether `now` has all that `then` has. A later release may add fields.
fn includes(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| includes(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| includes(now, then))
        }
        _ => now == then,
    }
}

fn verify(dir: &Path) -> String {
    let [data, receipt, chain, rosters] =
        [DATA, "receipt.json", "coopmint-data/chain.toml", "rosters.json"]
            .map(|name| dir.join(name).display().to_string());
    let folder = coopmint(["verify", &data]).unwrap().replace(&data, DATA);
    folder + &coopmint(["verify", &receipt, "--chain", &chain, "--rosters", &rosters]).unwrap()
}

#[test]
fn a_node_opens_the_golden_folder_and_works_out_the_same_agents_state() {
    let dir = tempfile::tempdir().unwrap();
    copy_all(&golden(), dir.path());
    let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    assert_eq!(verify(dir.path()), read("verified.txt"));
    let (now, then) = (state(dir.path()), read("state.json").parse().unwrap());
    assert!(includes(&now, &then), "{now:#}");
}

#[test]
#[ignore = "writes into the source tree, and only a version that is not there yet"]
fn write_the_golden_folder() {
    assert!(!golden().exists(), "{} is never written again", golden().display());
    let mut layout = brisk(4);
    layout.flags = ["--segment-size=32KiB", "--snapshot-after=64KiB"].map(String::from).into();
    let mut network = Network::start(&layout);
    let offer = offer(&network.coins(1)[0], network.hosts()[RELAY].key).0;
    network.pay(RELAY, std::slice::from_ref(&offer));
    for at in 0..3 {
        network.command(at, &["vote", "free-quota", "7"]).unwrap();
    }
    network.fill_treasury(100);
    network.api_once("dividends", |it| !it["dividends"][0].is_null());
    wait_for("its seat", || (network.status(RELAY)["voting"] == true).then_some(()));
    network.fill_treasury(1);
    let (receipt, rosters) = (network.pay(0, &[offer]).remove(0), network.api("rosters"));
    network.set_bootstrap(Vec::new()).unwrap();
    network.stop_and_verify();

    let (made, data) = (tempfile::tempdir().unwrap(), &network.hosts()[0].data_dir);
    fs::copy(network.chain_file(), data.join("chain.toml")).unwrap();
    // The index is rebuilt, and its journal is large.
    fs::remove_dir_all(data.join("index")).unwrap();
    // Closing a log gives back the space that it has reserved.
    Writer::open(&data.join("activity"), Options::default()).unwrap().close().unwrap();
    copy_all(data, &made.path().join(DATA));
    let write = |dir: &Path, name, text: String| fs::write(dir.join(name), text).unwrap();
    write(made.path(), "receipt.json", receipt.to_json());
    write(made.path(), "rosters.json", json!(rosters).to_string());
    write(made.path(), "verified.txt", verify(made.path()));
    copy_all(made.path(), &golden());
    write(&golden(), "state.json", format!("{:#}\n", state(made.path())));
}
