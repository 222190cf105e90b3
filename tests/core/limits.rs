//! Where the node differs from Core on purpose, and what pruning takes away.

use bitcoin::consensus::encode::serialize_hex as hex;
use bitcoin::p2p::message::NetworkMessage::{Block, GetData, NotFound};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, Transaction};
use serde_json::json;

use crate::peer::Peer;
use crate::site::{Site, answer, pay, pay_fee};

#[test]
fn a_chain_of_any_depth_goes_in_one_batch_and_is_added_up() {
    const DEPTH: usize = 600;
    let site = Site::new();
    let mut coin = site.coins(1).remove(0);
    let next = |_| {
        let payment;
        (payment, coin) = pay_fee(&coin, 200);
        payment
    };
    let chain: Vec<_> = (0..DEPTH).map(next).collect();
    let calls = chain.iter().map(|payment| ("sendrawtransaction", json!([hex(payment)])));
    let results = site.node.http().batch(calls).unwrap().into_iter().map(answer);
    let txids: Vec<_> = chain.iter().map(Transaction::compute_txid).collect();
    assert!(results.eq(txids.iter().map(|txid| json!(txid))));

    let entry = site.call("getmempoolentry", json!([txids[99]]));
    assert_eq!([&entry["ancestorcount"], &entry["descendantcount"]], [100, DEPTH - 99]);
    assert_eq!(entry, site.call("getrawmempool", json!([true]))[txids[99].to_string()]);
}

#[test]
fn the_first_payment_stands_whatever_a_second_offers() {
    let site = Site::new();
    let coin = site.coins(1).remove(0);
    site.send(&pay_fee(&coin, 200).0);
    let rival = hex(&pay_fee(&coin, 100_000).0);
    let refusal = answer(site.node.http().call("sendrawtransaction", json!([rival])));
    assert_eq!(refusal, json!({ "code": -25, "message": "bad-txns-inputs-missingorspent" }));
    let tried = site.call("testmempoolaccept", json!([[rival]]));
    assert_eq!(tried[0]["reject-reason"], "missing-inputs");
}

#[test]
fn dust_and_free_payments_are_taken() {
    let site = Site::new();
    let coins = site.coins(2);
    for payment in [coins[0].pay(&coins[0].key, Amount::ONE_SAT), pay_fee(&coins[1], 0).0] {
        assert_eq!(site.call("testmempoolaccept", json!([[hex(&payment)]]))[0]["allowed"], true);
        site.send(&payment);
    }
}

#[test]
fn a_sealed_payment_is_known_even_when_all_its_outputs_are_spent() {
    let site = Site::new();
    let (payment, coin) = pay_fee(&site.coins(1)[0], 200);
    site.send(&payment);
    site.send(&pay(&coin).0);
    site.seal(1);
    let again = answer(site.node.http().call("sendrawtransaction", json!([hex(&payment)])));
    assert_eq!(again["code"], -27);
}

#[test]
fn a_pruned_node_says_what_it_lacks() {
    let site = Site::with(&["--prune", "1", "--segment-size", "4KiB"]);
    assert_eq!(site.call("getblockchaininfo", json!([]))["pruned"], false);
    let old = site.seal_large();
    let height = site.call("getblockcount", json!([])).as_u64().unwrap();
    // Pruning stays behind the older of two snapshots.
    for _ in 0..2 {
        site.send(&pay(&site.coins(1)[0]).0);
        site.call("writesnapshot", json!([]));
    }
    let kept = site.seal(1);

    let from = site.call("getblockchaininfo", json!([]))["pruneheight"].as_u64().unwrap();
    assert_eq!(from, height + 1);
    assert_eq!(site.call("getnetworkinfo", json!([]))["localservicesnames"], json!(["WITNESS"]));
    for verbosity in [0, 2] {
        let refusal = answer(site.node.http().call("getblock", json!([old, verbosity])));
        assert_eq!(refusal, json!({ "code": -1, "message": "Block not available (pruned data)" }));
    }
    let [old, kept] = [old, kept].map(Inventory::WitnessBlock);
    let answers = Peer::quiet(&site).exchange(&[GetData(vec![old, kept])]);
    assert!(matches!(&answers[..], [Block(_), NotFound(missing)] if *missing == [old]));
}

#[test]
fn only_the_mint_logs_a_payment_that_cannot_be_priced() {
    let site = Site::new();
    let (_, unknown) = pay(&site.coins(1)[0]);
    let (orphan, size) = (hex(&pay(&unknown).0), site.log_size());
    let relay = site.node.http();
    for (http, max_fee_rate, logged) in [(relay, 0.1, 0), (relay, 0.0, 1), (site.mint(), 0.1, 2)] {
        let refusal = answer(http.call("sendrawtransaction", json!([orphan, max_fee_rate])));
        assert_eq!(refusal["message"], "bad-txns-inputs-missingorspent");
        assert_eq!(site.log_size(), size + logged);
    }
}
