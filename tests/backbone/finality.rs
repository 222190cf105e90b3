//! What accepted and final mean, with a quorum and without.

use std::fs;

use coopmint_bench::Layout;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Level, Receipt, ReceiptError};
use serde_json::json;

use crate::rig::{Network, assert_accepted, chain, coopmint, payments, wait_for};

#[test]
fn a_payment_to_any_node_gets_an_accepted_receipt_and_then_a_final_one() {
    let mut network = Network::start(&Layout::new(4, 1));
    let (all, trust) = (payments(&network.coins(6)), network.trust());
    for (at, payment) in all.iter().take(5).enumerate() {
        let (mut sender, mut receiver) = network.client(at, Level::Accepted).split();
        sender.submit(payment).and(sender.flush()).unwrap();
        let runs = [(); 2].map(|()| receiver.receive_any().unwrap());
        assert_eq!(runs.each_ref().map(|run| run.level), [Level::Accepted, Level::Final]);
        assert_eq!((runs[0].first, &runs[0].entries), (runs[1].first, &runs[1].entries));
        runs.iter().for_each(|run| run.check(&trust).unwrap());
        assert_accepted(&runs[1].receipts().unwrap());
    }
    let txid =
        network.http(4).call("sendrawtransaction", json!([const_hex::encode(&all[5])])).unwrap();
    let receipt = network.http(4).get(&format!("/api/receipt/{}", txid.as_str().unwrap())).unwrap();
    let receipt: Receipt = serde_json::from_value(receipt).unwrap();
    assert_eq!((receipt.level, receipt.check(&trust)), (Level::Final, Ok(())));
    network.stop_and_verify();

    let (file, chain) = (network.dir.path().join("receipt.json"), network.chain_file());
    let verify = |receipt: &Receipt| {
        fs::write(&file, receipt.to_json()).unwrap();
        coopmint(["verify", file.to_str().unwrap(), "--chain", chain.to_str().unwrap()])
    };
    assert!(verify(&receipt).unwrap().contains("valid and final"));
    let whole = Certificate::decode(&receipt.certificate).unwrap();
    let (mut short, mut doubled, mut moved) = (whole.clone(), whole.clone(), whole.clone());
    short.votes.truncate(2);
    doubled.votes = vec![whole.votes[0]; 3];
    moved.round += 1;
    for certificate in [short.encode(), doubled.encode(), moved.encode(), Vec::new()] {
        let mut forged = receipt.clone();
        forged.certificate = certificate;
        assert_eq!(forged.check(&trust), Err(ReceiptError::NotFinal));
        assert!(verify(&forged).unwrap_err().contains("without a valid certificate"));
    }
}

#[test]
fn without_a_quorum_the_tail_is_bounded_and_nothing_becomes_final() {
    let mut layout = Layout::new(4, 0);
    layout.flags = vec!["--max-tail=20".into()];
    let mut network = Network::start(&layout);
    let (all, mint) = (payments(&network.coins(30)), network.mint());
    let gone = network.founders_but(mint)[..2].to_vec();
    gone.iter().for_each(|&at| network.hosts_mut()[at].kill());
    let before = network.status(mint)["final_size"].as_u64().unwrap();

    let mut client = network.client(mint, Level::Accepted);
    let promised: Vec<_> =
        all[..20].iter().map(|payment| client.submit(payment).unwrap()).collect();
    let (mut sender, mut receiver) = client.split();
    all[20..].iter().try_for_each(|payment| sender.submit(payment)).and(sender.flush()).unwrap();
    let status = wait_for("the mint to say why it has stopped", || {
        Some(network.status(mint)).filter(|status| {
            status["stalled"].as_str().is_some_and(|why| why.starts_with("no quorum"))
        })
    });
    assert!(status["stalled"].as_str().unwrap().contains("takes no more payments"), "{status}");
    assert_eq!((&status["final_size"], &status["log_size"]), (&json!(before), &json!(before + 20)));
    assert!(network.http(mint).get(&format!("/api/log/{}", promised[0].index)).is_err());

    network.launch([gone[0]]).unwrap();
    let mut finals = Vec::new();
    while finals.len() < all.len() {
        let run = receiver.receive_any().unwrap();
        run.check(&network.trust()).unwrap();
        finals.extend(
            run.receipts().unwrap().into_iter().filter(|receipt| receipt.level == Level::Final),
        );
    }
    assert_accepted(&finals);
    assert!(
        promised
            .iter()
            .zip(&finals)
            .all(|(first, last)| (first.index, first.entry) == (last.index, last.entry))
    );
    network.stop_and_verify();
}

#[test]
fn three_small_holders_cannot_outvote_one_with_over_a_third_of_the_stake() {
    let mut layout = Layout::new(4, 0);
    layout.stakes = vec![21, 21, 21, 37];
    let mut network = Network::start(&layout);
    let all = payments(&network.coins(2));
    if network.mint() == 3 {
        network.http(3).call("handover", json!([])).unwrap();
    }
    let mint = network.mint();
    network.hosts_mut()[3].kill();
    let promised = network.client(mint, Level::Accepted).submit(&all[0]).unwrap();
    for at in 0..3 {
        let status = wait_for("all three to hold the payment, and to give up on it", || {
            let holds =
                |status: &serde_json::Value| status["log_size"].as_u64() > Some(promised.index.0);
            Some(network.status(at)).filter(|status| {
                holds(status) && status["stalled"].as_str().is_some_and(|why| why.contains("63%"))
            })
        });
        assert_eq!(status["final_size"], json!(promised.index));
    }

    // With two of them, the large holder has 79%.
    let spare = network.founders_but(mint)[0];
    network.hosts_mut()[spare].kill();
    network.launch([3]).unwrap();
    let receipts = network.pay(mint, &all);
    let certificate = Certificate::decode(&receipts[0].certificate).unwrap();
    assert!(certificate.votes.iter().any(|vote| vote.0 == 3));
}

#[test]
fn a_chain_of_payments_survives_the_mint_that_it_was_sent_to() {
    let mut network = Network::start(&Layout::new(4, 1));
    let (chain, mint) = (chain(network.coins(1).remove(0), 300), network.mint());
    let (mut sender, mut receiver) = network.client(4, Level::Final).split();
    for (number, payment) in chain.iter().enumerate() {
        sender.submit(payment).and(sender.flush()).unwrap();
        if number == 100 {
            assert_accepted(&receiver.receive().unwrap().receipts().unwrap());
            network.hosts_mut()[mint].kill();
        }
    }
    let last = loop {
        let receipts = receiver.receive().unwrap().receipts().unwrap();
        assert_accepted(&receipts);
        if let Some(last) = receipts.into_iter().find(|receipt| receipt.is_for(&chain[299])) {
            break last;
        }
    };
    last.check(&network.trust()).unwrap();
    assert_ne!(network.mint(), mint);
    network.stop_and_verify();
}
