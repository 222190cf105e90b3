//! A relay whose primary fails goes on with a backup, and loses or doubles nothing.

use std::collections::HashMap;
use std::thread;

use coopmint_devnet::{Load, Mix, NodeProcess, Pace, Target};
use serde_json::Value;

use crate::network::*;

const PAYMENTS: usize = 3000;

/// Sends payments through an edge relay, and does `fault` to its primary once they are flowing.
fn survives(fault: fn(&mut NodeProcess)) {
    let network = Network::new();
    let mint = network.mint();
    let target = Target::of(&mint).unwrap();
    let workload = target.prepare(Mix::P2wpkh, PAYMENTS).unwrap();
    let (mut primary, backup) =
        (network.relay("primary", &[&mint]), network.relay("backup", &[&mint]));
    let edge = network.relay("edge", &[&primary, &backup]);
    upstream_is(&edge, 0, "primary");
    upstream_is(&edge, 1, "backup");

    let start = status(&mint)["log_size"].as_u64().unwrap();
    let load = Load {
        node: edge.listen(),
        connections: 3.try_into().unwrap(),
        pace: Pace::Open { per_second: 1000.0 },
    };
    let recording = thread::scope(|scope| {
        let sending = scope.spawn(|| load.run(workload.payments()).unwrap());
        wait_for("payments to flow", || {
            (status(&mint)["log_size"].as_u64()? > start + 100).then_some(())
        });
        fault(&mut primary);
        sending.join().unwrap()
    });
    assert_eq!(recording.check(target.trust()).unwrap().acked(), PAYMENTS as u64);
    upstream_is(&edge, 1, "primary");

    let (from, dir) = (start.to_string(), network.dir("mint"));
    let log = coopmint(&["log", "--data-dir", text(&dir), "--from", &from, "--json"]).unwrap();
    let mut entries = HashMap::new();
    for line in log.lines() {
        let entry: Value = serde_json::from_str(line).unwrap();
        assert_eq!(entry["kind"], "accepted");
        *entries.entry(entry["txid"].to_string()).or_insert(0) += 1;
    }
    assert_eq!(entries.len(), PAYMENTS);
    assert!(entries.values().all(|&count| count == 1));
    assert_eq!(target.audit(&[&recording]).unwrap().lost, 0);
}

#[test]
fn with_the_primary_killed_under_load_each_payment_gets_one_entry_and_its_receipt() {
    survives(|primary| primary.kill().unwrap());
}

#[test]
fn with_the_primary_frozen_under_load_each_payment_gets_one_entry_and_its_receipt() {
    survives(|primary| primary.pause().unwrap());
}

#[test]
fn a_primary_that_lives_but_is_cut_off_from_the_mint_makes_way() {
    let network = Network::new();
    let mint = network.mint();
    let coin = coins(&mint, 1).remove(0);
    let mut bridge = network.relay("bridge", &[&mint]);
    let primary = network.relay("primary", &[&bridge]);
    let edge = network.relay("edge", &[&primary, &mint]);
    upstream_is(&edge, 0, "primary");

    bridge.kill().unwrap();
    pay(&edge, &payment(&coin));
    upstream_is(&edge, 1, "primary");
    assert!(edge.stderr().contains("withholding"), "{}", edge.stderr());
}

#[test]
fn a_lost_mint_is_restored_from_a_relay_which_then_follows_the_new_epoch() {
    let network = Network::new();
    let mut mint = network.mint();
    let coins = coins(&mint, 2);
    let (relay, first) = (network.relay("relay", &[&mint]), payment(&coins[0]));
    let (receipt, listen) = (pay(&relay, &first), mint.listen().to_string());
    mint.kill().unwrap();

    let restored = network.dir("restored");
    coopmint(&["backup", text(&restored), "--data-dir", text(relay.data_dir())]).unwrap();
    std::fs::copy(mint.data_dir().join("node.key"), restored.join("node.key")).unwrap();
    let mint = network.node("restored", &["--listen", &listen, "--new-epoch", "1"]);
    assert_eq!(pay(&mint, &first), receipt);
    assert_eq!(pay(&relay, &payment(&coins[1])).checkpoint.epoch.0, 1);
}
