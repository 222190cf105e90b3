//! The mint changing hosts: on request, by the clock, and because it has failed.

use std::collections::BTreeSet;
use std::fs;

use coopmint_devnet::{Key, Kind, Layout};
use coopmint_protocol::{Event, Level, Receipt};
use serde_json::json;

use crate::rig::{Network, assert_accepted, coopmint, payments, wait_for};

fn final_receipt(network: &Network, at: usize, promised: &Receipt) -> Receipt {
    let path = format!("/api/log/{}", promised.index);
    serde_json::from_value(wait_for("a final receipt", || network.http(at).get(&path).ok()))
        .unwrap()
}

#[test]
fn a_move_on_request_carries_the_open_block_over_and_breaks_no_receipt() {
    let mut network = Network::start(&Layout::new(4, 1));
    let (all, old) = (payments(&network.coins(40)), network.mint());
    let heir = network.founders_but(old)[1];
    let mut clients = [old, 4].map(|at| network.client(at, Level::Accepted));
    let mut promised = clients[0].submit_all(&all[..10]).unwrap();
    promised.extend(clients[1].submit_all(&all[10..20]).unwrap());

    let dir = network.hosts()[old].data_dir.to_str().unwrap();
    let said = coopmint(["handover", &network.name(heir), "--data-dir", dir]).unwrap();
    assert!(said.contains(&network.name(heir)), "{said}");
    promised.extend(clients[0].submit_all(&all[20..30]).unwrap());
    promised.extend(clients[1].submit_all(&all[30..]).unwrap());
    assert_accepted(&promised);
    assert_eq!(network.mint(), heir);
    let signers: BTreeSet<_> = promised.iter().map(|receipt| receipt.checkpoint.signer).collect();
    assert_eq!(signers, [old, heir].map(|at| network.hosts()[at].key).into());
    promised
        .iter()
        .for_each(|receipt| assert_eq!(final_receipt(&network, 4, receipt).entry, receipt.entry));

    let address = Key::random(Kind::P2wpkh).address();
    let refusal = network.http(old).call("generatetoaddress", json!([1, address])).unwrap_err();
    assert!(refusal.to_string().contains(&network.name(heir)), "{refusal}");
    let hash = network.http(heir).call("generatetoaddress", json!([1, address])).unwrap();
    let block = network.http(heir).call("getblock", json!([hash[0]])).unwrap();
    assert_eq!(block["nTx"], 1 + 1 + 40, "a coinbase, the split, and the payments of both terms");
    let file = network.hosts()[heir].data_dir.join("mint-handover.json");
    let handed = wait_for("the heir to keep what it was handed", || fs::read(&file).ok());
    let handed: serde_json::Value = serde_json::from_slice(&handed).unwrap();
    assert_eq!(handed["statement"]["open_blocks"][0]["transactions"], 21);

    // A mint that is asked to stop hands over first.
    network.hosts_mut()[heir].process_mut().unwrap().stop().unwrap();
    network.hosts_mut()[heir].kill();
    let next = network.mint();
    assert_eq!(
        network.http(next).get("/api/certificate").map(|it| it["term"]["epoch"].clone()).unwrap(),
        network.status(next)["epoch"]
    );
    assert!(network.hosts().iter().all(|host| !host.data_dir.join("set-aside").exists()));
    network.stop_and_verify();
}

#[test]
fn the_mint_moves_by_the_schedule_that_every_node_publishes() {
    let mut layout = Layout::new(3, 1);
    (layout.backbone.term_seconds, layout.flags) = (2, vec!["--block-interval=2s".into()]);
    let mut network = Network::start(&layout);
    let terms = network.http(3).get("/api/roster").unwrap()["terms"].clone();
    let mut kept = BTreeSet::new();
    wait_for("every host to have had its turn", || {
        let term = network.http(3).get("/api/certificate").unwrap()["term"].clone();
        let since = term["since"].as_u64()? / 1_000_000;
        let listed = terms.as_array()?.iter().find(|each| each["from"] == since - since % 2)?;
        let at = (0..3).find(|&at| json!(network.hosts()[at].key) == term["mint"])?;
        kept.extend((listed["mint"] == network.name(at)).then_some(at));
        (kept.len() == 3 && network.status(3)["height"].as_u64()? >= 3).then_some(())
    });
    network.stop_and_verify();
}

#[test]
fn a_block_that_was_not_final_is_rolled_back_and_its_payments_go_into_the_next() {
    let mut network = Network::start(&Layout::new(4, 0));
    let (all, old) = (payments(&network.coins(5)), network.mint());
    let (others, height) =
        (network.founders_but(old), network.status(old)["height"].as_u64().unwrap());
    others.iter().for_each(|&at| network.hosts_mut()[at].kill());
    let promised = network.client(old, Level::Accepted).submit_all(&all).unwrap();
    let (http, address) = (network.http(old).clone(), Key::random(Kind::P2wpkh).address());
    let sealing = std::thread::spawn(move || http.call("generatetoaddress", json!([1, address])));
    let end = promised[4].index.0 + 2;
    wait_for("the seal", || {
        let status = network.status(old);
        (status["unsealed"] == 0 && status["log_size"].as_u64() >= Some(end)).then_some(())
    });
    assert_eq!(network.status(old)["height"], height, "a block is shown only once it is final");
    network.hosts_mut()[old].process_mut().unwrap().pause().unwrap();

    network.launch(others.clone()).unwrap();
    let new = wait_for("a new mint", || {
        others.iter().copied().find(|&at| network.status(at)["role"] == "mint")
    });
    network.hosts_mut()[old].process_mut().unwrap().resume().unwrap();
    assert!(sealing.join().unwrap().is_err());
    for receipt in &promised {
        let Event::Accepted { txid, .. } = receipt.entry.event else { panic!("{receipt:?}") };
        wait_for("a salvaged payment", || {
            network.http(new).get(&format!("/api/receipt/{txid}")).ok()
        });
    }
    let hash = network
        .http(new)
        .call("generatetoaddress", json!([1, Key::random(Kind::P2tr).address()]))
        .unwrap();
    let block = network.http(new).call("getblock", json!([hash[0]])).unwrap();
    assert_eq!((&block["height"], &block["nTx"]), (&json!(height + 1), &json!(1 + 1 + 5)));

    let mut kept = fs::read_dir(network.hosts()[old].data_dir.join("set-aside")).unwrap();
    let tail = coopmint_log::Reader::open(&kept.next().unwrap().unwrap().path()).unwrap();
    assert_eq!(tail.head_at(promised[4].checkpoint.size).unwrap(), promised[4].checkpoint.head());
    assert_eq!(network.mint(), new);
    assert_eq!(network.status(old)["coins"], network.status(new)["coins"]);
    network.stop_and_verify();
}

#[test]
fn a_mint_that_restarts_goes_on_in_a_new_epoch_with_all_that_it_accepted() {
    let mut network = Network::start(&Layout::new(2, 0));
    let (all, mint) = (payments(&network.coins(3)), network.mint());
    let epoch = network.status(mint)["epoch"].as_u64().unwrap();
    network.hosts_mut()[1 - mint].kill();
    let promised = network.client(mint, Level::Accepted).submit_all(&all).unwrap();
    network.hosts_mut()[mint].kill();
    network.launch([mint, 1 - mint]).unwrap();
    assert!(network.status(network.mint())["epoch"].as_u64().unwrap() > epoch);
    let again = network.pay(1 - mint, &all);
    assert!(
        promised
            .iter()
            .zip(&again)
            .all(|(first, last)| (first.index, first.entry) == (last.index, last.entry))
    );
    network.stop_and_verify();
}
