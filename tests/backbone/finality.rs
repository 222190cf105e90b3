//! What accepted and final mean, with a quorum and without.

use std::sync::mpsc;
use std::{fs, thread};

use bitcoin::consensus::serialize;
use bitcoin::{Amount, TxOut};
use coopmint_devnet::{Layout, spend};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Level, Receipt, ReceiptError};
use serde_json::Value;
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

    // One at a time, until one has to wait. The agents' records count towards the tail too.
    let (mut sender, mut receiver) = network.client(mint, Level::Accepted).split();
    let (arrive, arrived) = mpsc::channel();
    thread::spawn(
        move || while receiver.receive_any().is_ok_and(|run| arrive.send(run).is_ok()) {},
    );
    let full = || {
        Some(network.status(mint)).filter(|status| {
            let why = status["stalled"].as_str().unwrap_or_default();
            why.starts_with("no quorum") && why.contains("takes no more payments")
        })
    };
    let mut promised = Vec::new();
    for payment in &all {
        sender.submit(payment).and(sender.flush()).unwrap();
        let answer = wait_for("a receipt, or word of why there is none", || {
            arrived.try_recv().ok().map(Some).or_else(|| full().map(|_| None))
        });
        promised.extend(answer.into_iter().flat_map(|run| run.receipts().unwrap()));
    }
    // The mint is full once it has ordered the last entry, and holds that only after a sync.
    let bound = full().unwrap()["final_size"].as_u64().unwrap() + 20;
    let status = wait_for("the whole tail to be held", || {
        full().filter(|status| status["log_size"].as_u64() >= Some(bound))
    });
    assert!(
        promised.iter().all(|receipt| receipt.level == Level::Accepted && receipt.index.0 < bound)
    );
    assert!(
        status["unsealed"].as_u64() <= Some(1 + 20),
        "the split, and no more than fit: {status}"
    );
    assert!(network.http(mint).get(&format!("/api/log/{}", promised[0].index)).is_err());

    network.launch([gone[0]]).unwrap();
    let mut finals = Vec::new();
    while finals.len() < all.len() {
        let run = arrived.recv().unwrap();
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
fn the_tail_is_bounded_in_bytes_too() {
    let mut layout = Layout::new(4, 0);
    layout.flags = vec!["--max-tail=20".into()];
    let mut network = Network::start(&layout);
    let (coins, mint) = (network.coins(12), network.mint());
    for at in network.founders_but(mint).into_iter().take(2) {
        network.hosts_mut()[at].kill();
    }
    let (mut sender, _receiver) = network.client(mint, Level::Accepted).split();
    thread::spawn(move || {
        for coin in coins {
            let data = TxOut { value: Amount::ZERO, script_pubkey: vec![0x6a; 30_000].into() };
            let change = coin.key.output(coin.output.value - Amount::from_sat(4000));
            let payment = serialize(&spend(&[coin], vec![change, data]));
            let _it_is_not_read_for_long = sender.submit(&payment).and(sender.flush());
        }
    });
    let is_full = |status: &Value| status["stalled"].to_string().contains("takes no more payments");
    let status = wait_for("the tail to be full", || Some(network.status(mint)).filter(is_full));
    assert!(status["unsealed"].as_u64() < Some(12), "{status}");
}

#[test]
fn three_small_holders_cannot_outvote_one_with_over_a_third_of_the_stake() {
    let mut layout = Layout::new(4, 0);
    layout.stakes = vec![21, 21, 21, 37];
    let mut network = Network::start(&layout);
    let all = payments(&network.coins(2));
    if network.mint() == 3 {
        network.move_mint(0);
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
        assert!(status["final_size"].as_u64() <= Some(promised.index.0), "{status}");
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
