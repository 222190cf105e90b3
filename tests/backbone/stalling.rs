//! A mint that signs nothing false, looks busy and makes nothing final is replaced all the same.

use std::thread;
use std::time::{Duration, Instant};

use bitcoin::Transaction;
use bitcoin::consensus::{deserialize, serialize};
use coopmint_devnet::Layout;
use coopmint_protocol::{Event, Level, Reason, Receipt, Timestamp};

use crate::liar::{Claims, Conduct, Liar, Proposes};
use crate::rig::{Network, assert_accepted, chain, payment, payments, wait_for};

/// Requires that another mint takes over from one of such conduct, once `pay` has a final receipt.
fn is_replaced(conduct: Conduct, pay: impl FnOnce(&Network, &Liar, &Transaction) -> Receipt) {
    let mut network = Network::start(&Layout::new(4, 0));
    let payment = payment(&network.coins(1)[0]);
    let liar = Liar::usurp(&mut network, conduct);
    let (start, receipt) = (Instant::now(), pay(&network, &liar, &payment));
    println!("final after {:.1?}", start.elapsed());
    assert_ne!(network.mint(), liar.at);
    liar.peers.iter().for_each(|&at| network.assert_kept(at, std::slice::from_ref(&receipt)));
}

/// Pays through one super peer alone, so that the others have to learn of the wait from it.
fn pay_once(network: &Network, liar: &Liar, payment: &Transaction) -> Receipt {
    network.pay(liar.peers[0], &[serialize(payment)]).remove(0)
}

#[test]
fn a_mint_that_keeps_giving_itself_a_new_epoch_is_replaced() {
    is_replaced(Conduct { proposes: Proposes::NewEpochs, ..Conduct::MINT }, pay_once);
}

#[test]
fn a_mint_that_claims_to_wait_for_a_long_tail_is_replaced() {
    is_replaced(Conduct { claims: Claims::LongTail, ..Conduct::MINT }, pay_once);
}

#[test]
fn a_mint_that_is_busy_for_every_payment_is_replaced_though_junk_always_comes_first() {
    let conduct = Conduct { rejects: Some(Reason::Busy), ..Conduct::MINT };
    is_replaced(conduct, |network, liar, payment| {
        let mut client = network.client(liar.peers[0], Level::Final);
        wait_for("the payment to be accepted", || {
            let batch = [b"junk".to_vec(), serialize(payment)];
            let answer = client.submit_all(&batch).unwrap().remove(1);
            let is_accepted = matches!(answer.entry.event, Event::Accepted { .. });
            // It sets the pace of the retries, and waits for nothing.
            thread::sleep(Duration::from_millis(200));
            is_accepted.then_some(answer)
        })
    });
}

#[test]
fn a_mint_that_accepts_a_payment_and_proposes_only_empty_decisions_is_replaced() {
    let conduct = Conduct { proposes: Proposes::NoEntries, ..Conduct::MINT };
    is_replaced(conduct, |network, liar, payment| {
        liar.accept_for_all(payment, Timestamp::now());
        wait_for("the payment to be final", || network.receipt(liar.peers[0], payment))
    });
}

#[test]
fn a_client_is_answered_though_the_mint_takes_its_payments_only_from_a_complaint() {
    let mut network = Network::start(&Layout::new(4, 0));
    let sent = chain(network.coins(1).remove(0), 20);
    let liar = Liar::usurp(&mut network, Conduct::MINT);
    let (at, mut client) = (liar.peers[0], network.client(liar.peers[0], Level::Final));
    let receipts = thread::scope(|scope| {
        let payer = scope.spawn(|| client.submit_all(&sent).unwrap());
        wait_for("a complaint of them all", || (liar.complaint_of(at) == sent).then_some(()));
        for bytes in &sent {
            liar.accept_for_all(&deserialize(bytes).unwrap(), Timestamp::now());
        }
        payer.join().unwrap()
    });
    assert_accepted(&receipts);
    liar.peers.iter().for_each(|&at| network.assert_kept(at, &receipts));
}

#[test]
fn a_relay_is_lured_once_by_a_backup_that_claims_a_long_ledger_and_keeps_it_busy() {
    let mut network = Network::start(&Layout::new(4, 1));
    let (sent, others, relay) =
        (payments(&network.coins(1)), network.founders_but(network.mint()), 4);
    network.hosts_mut()[relay].kill();
    let upstreams = others.iter().map(|&at| format!("--upstream={}", network.hosts()[at].listen));
    let upstreams: Vec<_> = upstreams.collect();
    network.hosts_mut()[relay].flags.extend(upstreams);
    let conduct = Conduct { claims: Claims::LongTail, ..Conduct::IDLE };
    let liar = Liar::stand_in(&mut network, others[1], conduct);
    network.launch([relay]).unwrap();
    wait_for("the relay to try the liar", || liar.has_subscriber(relay).then_some(()));
    assert_accepted(&network.pay(relay, &sent));
    let liars = &network.status(relay)["upstreams"][1];
    assert!(liars["state"] != "primary" && liars["error"].is_string(), "{liars}");
}
