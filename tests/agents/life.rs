//! A node's whole career, from a chain file to a seat.

use std::fs;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use bdk_wallet::template::Bip84;
use bdk_wallet::{KeychainKind, SignOptions, Wallet};
use bitcoin::bip32::Xpriv;
use bitcoin::consensus::serialize;
use bitcoin::{Amount, Network as Addresses, OutPoint, Psbt, TxOut};
use coopmint_devnet::{Bitcoind, Key, Kind, spend};
use coopmint_protocol::{Event, Level};
use serde_json::json;

use crate::core_programs::core_program;
use crate::public::{RELAY, brisk};
use crate::rig::{Network, coopmint, wait_for};

#[test]
fn a_fresh_node_joins_stakes_is_paid_and_is_seated() {
    let mut network = Network::start(&brisk(4));
    let coins = network.coins(1);
    // It is told of one bootstrap node, which is not even a super peer.
    let entrance = network.hosts()[RELAY].listen;
    let founders: Vec<_> = network.hosts()[..4].iter().map(|host| host.listen).collect();
    network.set_bootstrap(vec![entrance]).unwrap();
    let fresh = network.add_relay().unwrap();
    network.launch([fresh]).unwrap();
    let upstreams = wait_for("three upstreams", || {
        network.status(fresh)["upstreams"].as_array().cloned().filter(|all| all.len() == 3)
    });
    assert!(
        upstreams
            .iter()
            .all(|each| founders.iter().any(|address| each["address"] == json!(address)))
    );

    // The coins are in a wallet that the node never sees the key of.
    let secret = Xpriv::new_master(Addresses::Regtest, &rand::random::<[u8; 32]>()).unwrap();
    let keychains =
        [KeychainKind::External, KeychainKind::Internal].map(|kind| Bip84(secret, kind));
    let [external, internal] = keychains;
    let mut cold = Wallet::create(external, internal)
        .network(Addresses::Regtest)
        .create_wallet_no_persist()
        .unwrap();
    let script_pubkey = cold.reveal_next_address(KeychainKind::External).script_pubkey();
    let funding = spend(
        &coins,
        vec![TxOut { value: Amount::from_int_btc(49), script_pubkey: script_pubkey.clone() }],
    );
    network.pay(fresh, &[serialize(&funding)]);
    let coin = OutPoint::new(funding.compute_txid(), 0).to_string();
    let printed = network.command(fresh, &["stake", "--coin", &coin, "--amount", "40"]).unwrap();
    let (mut psbt, file) = (
        Psbt::deserialize(&BASE64.decode(printed.trim()).unwrap()).unwrap(),
        network.dir.path().join("offer.psbt"),
    );
    let send = |psbt: &Psbt| {
        fs::write(&file, BASE64.encode(psbt.serialize()) + "\r\n").unwrap();
        network.command(fresh, &["stake", "--signed", file.to_str().unwrap()])
    };
    assert!(send(&psbt).unwrap_err().contains("input 0 is not signed"));
    cold.apply_unconfirmed_txs([(funding.clone(), 0)]);
    let known = cold.get_psbt_input(cold.list_unspent().next().unwrap(), None, false).unwrap();
    psbt.inputs[0].combine(known);
    psbt.sign(&secret, cold.secp_ctx()).unwrap();
    assert!(send(&psbt).unwrap().contains("Staked 40 BTC"));

    let name = network.name(fresh);
    network.api_once(&format!("audits?key={name}"), |audits| audits[0]["passed"] == true);
    assert_eq!(network.stake_of(fresh), 40_0000_0000);
    let (dividend, account) = wait_for("a dividend that pays the wallet", || {
        let before = network.api("dividends")["dividends"][0].clone();
        network.fill_treasury(if before.is_null() { 100 } else { 1 });
        let paid = network.api_once("dividends", |now| {
            now["dividends"][0] != before && now["unpaid"] == json!([])
        });
        let dividend = network.transaction(&paid["dividends"][0]["txids"][0]);
        dividend
            .output
            .iter()
            .any(|output| output.script_pubkey == script_pubkey)
            .then(|| (dividend, paid["dividends"][0].clone()))
    });
    let sat = |field: &str| account[field].as_u64().unwrap();
    let parts = ["nodes_sat", "stake_sat", "super_peers_sat", "grants_sat", "kept_sat"].map(sat);
    assert_eq!(
        dividend.output.iter().map(|output| output.value.to_sat()).sum::<u64>(),
        parts.iter().sum::<u64>()
    );
    assert_eq!(parts.iter().sum::<u64>() + sat("fees_sat"), sat("pot_sat"));

    cold.apply_unconfirmed_txs([(dividend.clone(), 0)]);
    let earned =
        cold.list_unspent().find(|coin| coin.outpoint.txid == dividend.compute_txid()).unwrap();
    assert_eq!(earned.txout.value.to_sat(), sat("stake_sat"));
    let mut sweep = cold.build_tx();
    sweep
        .add_utxo(earned.outpoint)
        .unwrap()
        .manually_selected_only()
        .drain_to(Key::random(Kind::P2tr).script());
    let mut sweep = sweep.finish().unwrap();
    sweep.sign(&secret, cold.secp_ctx()).unwrap();
    assert!(cold.finalize_psbt(&mut sweep, SignOptions::default()).unwrap());
    let receipts =
        network.pay(fresh, &[serialize(&dividend), serialize(&sweep.extract_tx().unwrap())]);
    let heights = receipts.iter().filter_map(|receipt| {
        if let Event::Accepted { height, .. } = receipt.entry.event { Some(height) } else { None }
    });
    assert_eq!(heights.clone().min(), heights.max(), "it is spent in the block that pays it");

    // Its fixed share has gone to the node's own address, which the node can stake by itself.
    let own = dividend
        .output
        .iter()
        .position(|output| output.script_pubkey == network.hosts()[fresh].key.script());
    let own = format!("{}:{}", dividend.compute_txid(), own.unwrap());
    assert!(network.command(fresh, &["stake", "--coin", &own]).unwrap().contains("Staked"));

    wait_for("its seat", || (network.status(fresh)["voting"] == true).then_some(()));
    // The node that gives the receipt is asked, since any other may be ahead of it or behind.
    let ask = |path: &str| network.http(fresh).get(&format!("/api/{path}")).unwrap();
    wait_for("its vote in a certificate", || {
        ask("certificate")["voters"].as_array()?.contains(&json!(name)).then_some(())
    });
    let receipt = network.client(fresh, Level::Final).submit(&serialize(&funding)).unwrap();
    let [file, rosters, chain] = ["receipt.json", "rosters.json", "chain.toml"]
        .map(|name| network.dir.path().join(name).display().to_string());
    fs::write(&file, receipt.to_json())
        .and(fs::write(&rosters, ask("rosters").to_string()))
        .unwrap();
    assert!(coopmint(["verify", &file, "--chain", &chain]).unwrap_err().contains("--rosters"));
    assert!(
        coopmint(["verify", &file, "--chain", &chain, "--rosters", &rosters])
            .unwrap()
            .contains("valid and final")
    );

    network.fill_treasury(1);
    let traced = network.command(fresh, &["trace", &funding.compute_txid().to_string()]).unwrap();
    assert!(traced.contains("issued it") && traced.ends_with("Every proof above holds.\n"));
    let core =
        Bitcoind::spawn(core_program("bitcoind"), network.dir.path().join("core"), &[]).unwrap();
    let mint = network.mint();
    core.follow(network.http(mint)).unwrap();
    assert_eq!(
        core.http().call("getbestblockhash", json!([])).unwrap(),
        network.status(mint)["tip"]
    );
    network.stop_and_verify();
}
