//! Stock `bitcoind` with our node as its only peer.

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use coopmint_devnet::Bitcoind;
use serde_json::json;

use crate::site::{Site, call, pay, wait_until};

fn follower(site: &Site) -> Bitcoind {
    let core = site.bitcoind(&[&format!("-connect={}", site.p2p_listen())]);
    site.catch_up(core.http());
    core
}

fn holds(core: &Bitcoind, transaction: &Transaction) -> bool {
    core.http().call("getmempoolentry", json!([transaction.compute_txid()])).is_ok()
}

#[test]
fn bitcoind_syncs_follows_and_relays_payments_that_get_sealed() {
    let site = Site::new();
    let coins = site.coins(2);
    site.seal_large();
    // More headers than one message holds.
    site.seal(2000);
    let core = follower(&site);
    let peer = call(core.http(), "getpeerinfo", json!([]))[0].take();
    assert_eq!(peer["subver"], site.call("getnetworkinfo", json!([]))["subversion"]);
    assert_eq!(site.call("getnetworkinfo", json!([]))["connections"], 1);
    // A few blocks are announced by their headers, and many by a hash.
    for count in [1, 3, 40] {
        site.seal(count);
        site.catch_up(core.http());
    }

    let (parent, coin) = pay(&coins[0]);
    let (child, _) = pay(&coin);
    let package = json!([[serialize_hex(&parent), serialize_hex(&child)]]);
    assert_eq!(call(core.http(), "submitpackage", package)["package_msg"], "success");
    wait_until("Core has relayed both", || site.is_unsealed(&child));

    let block = site.seal(1);
    site.catch_up(core.http());
    let sealed = call(core.http(), "getblock", json!([block]))["tx"].take();
    assert_eq!(
        [&sealed[1], &sealed[2]],
        [parent, child].map(|it| json!(it.compute_txid())).each_ref()
    );
    assert_eq!(call(core.http(), "getpeerinfo", json!([]))[0]["id"], peer["id"]);

    let muhash = |http| call(http, "gettxoutsetinfo", json!(["muhash"]))["muhash"].take();
    assert!(muhash(core.http()).is_string());
    assert_eq!(muhash(site.node.http()), muhash(core.http()));
}

#[test]
fn bitcoind_hears_of_accepted_payments() {
    let site = Site::new();
    let coins = site.coins(1);
    // With the blocks in hand it is not syncing, and so asks for transactions from the start.
    let core = site.bitcoind(&[]);
    core.follow(site.node.http()).unwrap();
    call(core.http(), "addnode", json!([site.p2p_listen(), "onetry", false]));
    wait_until("Core is connected", || site.call("getnetworkinfo", json!([]))["connections"] == 1);
    let (payment, _) = pay(&coins[0]);
    site.send(&payment);
    wait_until("Core has the payment", || holds(&core, &payment));
}
