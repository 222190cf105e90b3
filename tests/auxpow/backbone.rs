//! A backbone: an offer outlasts a move of the mint, and a block that is rolled back.

use std::thread;

use coopmint_devnet::Layout;
use serde_json::json;

use crate::rig::Network;
use crate::{Aux, assert_verifies, seal, toy, wait_for};

#[test]
fn an_offer_waits_until_its_node_is_the_mint() {
    let mut network = Network::start(&Layout::new(2, 0));
    let (mint, aux) = (network.mint(), Aux::new(1, ""));
    let heir = 1 - mint;
    let answer = aux.offer(network.http(heir)).unwrap();
    assert_eq!(answer, json!({ "minting": false, "mint": network.status(mint)["key"] }));
    seal(network.http(mint), 1);
    assert!(aux.ask(network.http(mint)).is_err());

    network.move_mint(heir);
    let parent = seal(network.http(heir), 1);
    assert_eq!(aux.prove(network.http(mint)).parent, parent);
    network.stop().unwrap();
    network.hosts().iter().for_each(|host| assert_verifies(&host.data_dir));
}

#[test]
fn a_block_that_is_rolled_back_gives_no_proof_and_its_offer_waits_again() {
    let mut network = Network::start(&Layout::new(4, 0));
    let (old, aux) = (network.mint(), Aux::new(1, ""));
    let (node, others) = (network.http(old).clone(), (0..4).filter(|&at| at != old));
    others.clone().for_each(|at| network.hosts_mut()[at].kill());
    aux.offer(&node).unwrap();
    let held = || network.status(old)["log_size"].as_u64();
    let (before, sealer) = (held(), node.clone());
    let sealing =
        thread::spawn(move || sealer.call("generatetoaddress", json!([1, toy::address()])));
    wait_for("the seal", || (held() > before).then_some(()));
    assert!(aux.ask(&node).is_err(), "the block is not final");

    network.hosts_mut()[old].process_mut().unwrap().pause().unwrap();
    network.launch(others.clone()).unwrap();
    wait_for("a new mint", || others.clone().find(|&at| network.status(at)["role"] == "mint"));
    network.hosts_mut()[old].process_mut().unwrap().resume().unwrap();
    assert!(sealing.join().unwrap().is_err());
    let new = network.mint();
    seal(network.http(new), 1);
    network.move_mint(old);
    assert!(aux.ask(&node).is_err(), "the block was rolled back");

    let parent = seal(&node, 1);
    assert_eq!(aux.prove(network.http(new)).parent, parent);
}
