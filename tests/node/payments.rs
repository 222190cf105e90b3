//! Payments in, receipts out, and blocks on the clock.

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use coopmint_devnet::{Coin, Key, Kind, NodeProcess, Wallet, spend};
use coopmint_protocol::Height;
use serde_json::json;

use crate::files::wait_until;
use crate::home::Home;
use crate::toy;
use crate::user::{User, verdict};

/// Five thousand signed payments, of which each spends the one before. They fit one block.
fn signed_chain(node: &NodeProcess) -> Vec<Transaction> {
    let keys = [Kind::P2wpkh, Kind::P2tr, Kind::P2pkh, Kind::P2shP2wpkh].map(Key::random);
    let mut coin = Wallet::new(node.http()).mature_coins(1).unwrap().remove(0);
    let pay = |key: &Key| {
        let output = key.output(coin.output.value - Coin::FEE);
        let payment = spend(std::slice::from_ref(&coin), vec![output]);
        coin = Coin::find(&payment, key).unwrap();
        payment
    };
    keys.iter().cycle().take(5000).map(pay).collect()
}

fn assert_sealed_in_order(node: &NodeProcess, chain: &[Transaction]) {
    node.seal(1);
    assert!(node.block(node.status("height")).txdata[1..] == *chain);
}

#[test]
fn five_thousand_dependent_payments_pass_on_one_connection() {
    for transport in ["", "--epoll"] {
        let home = Home::new();
        let node = home.start(transport);
        let chain = signed_chain(&node);
        node.accept(&chain);
        assert_sealed_in_order(&node, &chain);
        home.verify();
    }
}

#[test]
fn five_thousand_dependent_payments_pass_in_one_rpc_batch() {
    let home = Home::new();
    let node = home.start("");
    let chain = signed_chain(&node);
    let calls = chain.iter().map(|tx| ("sendrawtransaction", json!([serialize_hex(tx)])));
    for (answer, payment) in node.http().batch(calls).unwrap().into_iter().zip(&chain) {
        assert_eq!(answer.unwrap(), json!(payment.compute_txid()));
    }
    assert_sealed_in_order(&node, &chain);
}

#[test]
fn blocks_are_sealed_on_the_clock_empty_or_not() {
    let home = Home::new();
    let node = home.start(&format!("--block-interval 2s --reward-address {}", toy::address()));
    let reach = |height| wait_until(|| node.status::<Height>("height") >= height);
    reach(Height(2));
    let [first, second] = [1, 2].map(|height| node.block(Height(height)));
    assert!(first.header.time < second.header.time);
    assert_eq!((first.header.time % 2, second.header.time % 2), (0, 0));

    node.seal(100);
    let payment = [toy::pay(toy::coins(&first.txdata[0])[0])];
    let height = verdict(&node.accept(&payment)[0]).unwrap();
    reach(height);
    assert_eq!(node.block(height).txdata[1..], payment);
}
