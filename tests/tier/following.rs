//! Relays copy, check and serve the mint's ledger, and pass payments up to it.

use bitcoin::Amount;
use bitcoin::consensus::encode::{serialize, serialize_hex};
use coopmint_devnet::{Coin, Mix, Target, Wallet};
use coopmint_protocol::{Event, Reason};
use serde_json::json;

use crate::network::*;

#[test]
fn a_second_ring_catches_up_from_far_behind_and_serves_the_mints_own_receipts() {
    let network = Network::new();
    let mint = network.mint();
    let workload = Target::of(&mint).unwrap().prepare(Mix::Mixed, 1500).unwrap();
    let payments: Vec<_> = workload.payments().iter().collect();
    let receipts = mint.client().unwrap().submit_all(&payments).unwrap();
    Wallet::new(mint.http()).generate(2).unwrap();

    let inner = network.relay("inner", &[&mint]);
    let mut outer = network.relay("outer", &[&inner]);
    for field in ["mint", "epoch", "height", "tip", "log_size", "final_size", "coins"] {
        assert_eq!(status(&outer)[field], status(&mint)[field], "{field}");
    }
    assert_eq!(status(&outer)["role"], "relay");
    assert_eq!(outer.client().unwrap().submit_all(&payments).unwrap(), receipts);
    let Event::Accepted { txid, .. } = receipts[700].entry.event else { panic!("it was rejected") };
    for path in [format!("/api/receipt/{txid}"), format!("/api/proof/block/{txid}")] {
        assert_eq!(outer.http().get(&path).unwrap(), mint.http().get(&path).unwrap());
    }
    outer.stop().unwrap();
    assert!(coopmint(&["verify", text(&network.dir("outer"))]).unwrap().contains("is valid"));
}

#[test]
fn payments_through_two_relays_keep_their_order_and_their_verdicts() {
    let network = Network::new();
    let mint = network.mint();
    let mut coin = coins(&mint, 1).remove(0);
    let inner = network.relay("inner", &[&mint]);
    let outer = network.relay("outer", &[&inner]);

    let (double_spend, payee) =
        (payment(&coin), coopmint_devnet::Key::random(coopmint_devnet::Kind::P2pkh));
    let mut chain = Vec::new();
    for _ in 0..1500 {
        let link = coin.pay(&payee, Amount::from_sat(1000));
        coin = Coin::find(&link, &coin.key).unwrap();
        chain.push(serialize(&link));
    }
    chain.insert(700, b"not a transaction".to_vec());
    chain.insert(900, serialize(&double_spend));
    let receipts = outer.client().unwrap().submit_all(&chain).unwrap();
    let rejections =
        receipts.iter().enumerate().filter_map(|(at, receipt)| match receipt.entry.event {
            Event::Rejected { reason, .. } => Some((at, reason)),
            _ => None,
        });
    assert_eq!(
        rejections.collect::<Vec<_>>(),
        [(700, Reason::Malformed), (900, Reason::MissingOrSpent)]
    );

    let last = payment(&coin);
    let sent = outer.http().call("sendrawtransaction", json!([serialize_hex(&last)])).unwrap();
    assert_eq!(sent, json!(last.compute_txid()));
    assert!(outer.http().call("generatetoaddress", json!([1, payee.address()])).is_err());
}

#[test]
fn a_killed_relay_goes_on_from_where_it_was_and_outlasts_a_restart_of_the_mint() {
    let network = Network::new();
    let mut mint = network.mint();
    let coins = coins(&mint, 3);
    let mut relay = network.relay("relay", &[&mint]);
    pay(&relay, &payment(&coins[0]));
    relay.kill().unwrap();
    pay(&mint, &payment(&coins[1]));
    let relay = network.relay("relay", &[&mint]);

    let listen = mint.listen().to_string();
    mint.kill().unwrap();
    upstream_is(&relay, 0, "down");
    assert_eq!(status(&relay)["stalled"], "no upstream is being followed");
    let (mut sender, mut receiver) = relay.client().unwrap().split();
    sender.submit(&serialize(&payment(&coins[2]))).and(sender.flush()).unwrap();
    let mint = network.node("mint", &["--listen", &listen]);
    let run = receiver.receive().unwrap();
    run.check(mint.client().unwrap().trust()).unwrap();
    assert!(matches!(run.entries[0].0.event, Event::Accepted { .. }));
}

#[test]
fn a_follower_that_reads_nothing_does_not_hold_up_the_mint() {
    let network = Network::new();
    let mint = network.node("mint", &["--max-block-weight", "1000000000"]);
    let mut coin = coins(&mint, 1).remove(0);
    let upstream = format!("--upstream={}", mint.listen());
    let mut relay = network.node("relay", &[&upstream, "--max-block-weight", "1000000000"]);
    catch_up(&relay, &mint);

    relay.pause().unwrap();
    // Far more than the sockets between them can hold.
    let ballast = bitcoin::ScriptBuf::from_bytes(vec![0x6a; 90_000]);
    for _ in 0..150 {
        let change = coin.key.output(coin.output.value - Amount::from_sat(20_000));
        let ballast = bitcoin::TxOut { value: Amount::ZERO, script_pubkey: ballast.clone() };
        let transaction =
            coopmint_devnet::spend(std::slice::from_ref(&coin), vec![change, ballast]);
        pay(&mint, &transaction);
        coin = Coin::find(&transaction, &coin.key).unwrap();
    }
    relay.resume().unwrap();
    catch_up(&relay, &mint);
}
