//! A mint that signs nothing false, looks busy and makes nothing final is replaced all the same.

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use coopmint_devnet::Layout;
use coopmint_protocol::{Event, Level, Reason, Receipt, Timestamp};

use crate::liar::{Claims, Conduct, Liar, Proposes};
use crate::rig::{Network, payment, wait_for};

/// Requires that another mint takes over from one of such conduct, once `pay` has a final receipt.
fn is_replaced(conduct: Conduct, pay: impl FnOnce(&Network, &Liar, &Transaction) -> Receipt) {
    let mut network = Network::start(&Layout::new(4, 0));
    let payment = payment(&network.coins(1)[0]);
    let liar = Liar::usurp(&mut network, conduct);
    let receipt = pay(&network, &liar, &payment);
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
fn a_mint_that_is_busy_for_every_payment_is_replaced() {
    let conduct = Conduct { rejects: Some(Reason::Busy), ..Conduct::MINT };
    is_replaced(conduct, |network, liar, payment| {
        let mut client = network.client(liar.peers[0], Level::Final);
        wait_for("the payment to be accepted", || {
            let answer = client.submit(&serialize(payment)).unwrap();
            let is_accepted = matches!(answer.entry.event, Event::Accepted { .. });
            // It sets the pace of the retries, and waits for nothing.
            std::thread::sleep(std::time::Duration::from_millis(200));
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
