//! A backbone: an offer outlasts a move of the mint, and a block that is rolled back.

use std::thread;

use coopmint_bench::{Devnet, Layout};
use coopmint_protocol::HttpClient;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::{Aux, BINARY, assert_verifies, seal, toy, wait_for};

fn start(dir: &TempDir, super_peers: usize) -> Devnet {
    let mut layout = Layout::new(super_peers, 0);
    // So that the clock hardly ever moves the mint during a test.
    layout.backbone.term_seconds = 86_400;
    let mut devnet = Devnet::lay_out(BINARY, dir.path(), &layout).unwrap();
    devnet.start().unwrap();
    devnet
}

fn http(devnet: &Devnet, at: usize) -> HttpClient {
    devnet.hosts()[at].process().unwrap().http().clone()
}

fn status(devnet: &Devnet, at: usize) -> Value {
    devnet.hosts()[at].status().unwrap()
}

fn move_mint(devnet: &Devnet, to: usize) {
    let from = devnet.settle().unwrap();
    http(devnet, from).call("handover", json!([status(devnet, to)["key"]])).unwrap();
    assert_eq!(devnet.settle().unwrap(), to);
}

#[test]
fn an_offer_waits_until_its_node_is_the_mint() {
    let dir = tempdir().unwrap();
    let mut devnet = start(&dir, 2);
    let (mint, aux) = (devnet.settle().unwrap(), Aux::new(1, ""));
    let heir = 1 - mint;
    let answer = aux.offer(&http(&devnet, heir)).unwrap();
    assert_eq!(answer, json!({ "minting": false, "mint": status(&devnet, mint)["key"] }));
    seal(&http(&devnet, mint), 1);
    assert!(aux.ask(&http(&devnet, mint)).is_err());

    move_mint(&devnet, heir);
    let parent = seal(&http(&devnet, heir), 1);
    assert_eq!(aux.prove(&http(&devnet, mint)).parent, parent);
    devnet.stop().unwrap();
    devnet.hosts().iter().for_each(|host| assert_verifies(&host.data_dir));
}

#[test]
fn a_block_that_is_rolled_back_gives_no_proof_and_its_offer_waits_again() {
    let dir = tempdir().unwrap();
    let mut devnet = start(&dir, 4);
    let (old, aux) = (devnet.settle().unwrap(), Aux::new(1, ""));
    let (node, others) = (http(&devnet, old), (0..4).filter(|&at| at != old));
    others.clone().for_each(|at| devnet.hosts_mut()[at].kill());
    aux.offer(&node).unwrap();
    let held = || status(&devnet, old)["log_size"].as_u64();
    let (before, sealer) = (held(), node.clone());
    let sealing =
        thread::spawn(move || sealer.call("generatetoaddress", json!([1, toy::address()])));
    wait_for("the seal", || (held() > before).then_some(()));
    assert!(aux.ask(&node).is_err(), "the block is not final");

    devnet.hosts_mut()[old].process_mut().unwrap().pause().unwrap();
    devnet.launch(others.clone()).unwrap();
    wait_for("a new mint", || others.clone().find(|&at| status(&devnet, at)["role"] == "mint"));
    devnet.hosts_mut()[old].process_mut().unwrap().resume().unwrap();
    assert!(sealing.join().unwrap().is_err());
    let new = devnet.settle().unwrap();
    seal(&http(&devnet, new), 1);
    move_mint(&devnet, old);
    assert!(aux.ask(&node).is_err(), "the block was rolled back");

    let parent = seal(&node, 1);
    assert_eq!(aux.prove(&http(&devnet, new)).parent, parent);
}
