//! Activity logs are entangled, and `trace` follows a payment through them.

use coopmint_devnet::{NodeProcess, Wallet};
use coopmint_protocol::{Chain, Checkpoint, NodeKey, Trust};
use coopmint_relay::{ProvenRecord, activity_id};
use serde_json::Value;

use crate::network::*;

fn name(node: &NodeProcess) -> String {
    status(node)["key"].as_str().unwrap().into()
}

fn key(node: &NodeProcess) -> NodeKey {
    name(node).parse().unwrap()
}

fn records(node: &NodeProcess, kind: &str) -> Vec<Value> {
    let page = node.http().get("/api/activity?limit=1000").unwrap();
    page["records"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|record| record["kind"] == kind)
        .cloned()
        .collect()
}

#[test]
fn a_payment_is_traced_from_its_issuer_to_its_block_starting_at_any_node() {
    let network = Network::new();
    let mint = network.mint();
    let coins = coins(&mint, 3);
    let inner = network.relay("inner", &[&mint]);
    let mut outer = network.relay("outer", &[&inner]);
    let payments = coins.iter().map(payment).collect::<Vec<_>>();
    payments.iter().for_each(|payment| drop(pay(&outer, payment)));
    let txid = payments[1].compute_txid().to_string();
    let trace = |node: &NodeProcess| {
        coopmint(&["trace", &txid, "--data-dir", text(node.data_dir())]).unwrap()
    };
    assert!(trace(&outer).contains("is not sealed yet"));
    Wallet::new(mint.http()).generate(1).unwrap();
    catch_up(&outer, &mint);

    let [o, i, m] = [&outer, &inner, &mint].map(name);
    let expected = [
        format!("{o} issued it"),
        format!("{o} forwarded it to {i}"),
        format!("{i} received it from {o}"),
        format!("{i} forwarded it to {m}"),
        format!("{m} received it from {i}"),
        format!("{m} accepted {txid}"),
        format!("block {}, {}", status(&mint)["height"], status(&mint)["tip"].as_str().unwrap()),
        "Every proof above holds".into(),
    ];
    for node in [&outer, &inner, &mint] {
        let said = trace(node);
        assert_eq!(said.lines().count(), expected.len(), "{said}");
        assert!(said.lines().zip(&expected).all(|(line, start)| line.starts_with(start)), "{said}");
    }

    // The inner relay's own record still proves what the issuer signed.
    outer.stop().unwrap();
    let said = trace(&mint);
    assert!(
        said.starts_with(&format!("{o} cannot be asked")) && said.contains(&expected[2]),
        "{said}"
    );
    let unknown = coopmint(&["trace", &"ab".repeat(32), "--data-dir", text(mint.data_dir())]);
    assert!(unknown.unwrap_err().contains("no such payment"));
}

#[test]
fn each_side_of_a_link_logs_the_others_signed_checkpoint() {
    let network = Network::new();
    let mint = network.mint();
    let payment = payment(&coins(&mint, 1)[0]);
    let relay = network.relay("relay", &[&mint]);
    pay(&relay, &payment);
    let (chain, keys) = (Chain::regtest().id(), [key(&relay), key(&mint)]);

    // The mint's record holds the relay's, and no altered batch or other receiver fits it.
    let path = format!("/api/activity/{}", payment.compute_txid());
    let [proven]: [ProvenRecord; 1] =
        serde_json::from_value(mint.http().get(&path).unwrap()).unwrap();
    let record = proven.stamp.open(&proven.body, keys[1], chain).unwrap();
    let coopmint_relay::Action::Received { txids, stamp, .. } = record.action else {
        panic!("{record:?}")
    };
    assert!(stamp.forwards(&txids, keys, chain));
    assert!(!stamp.forwards(&[txids[0], txids[0]], keys, chain));
    assert!(!stamp.forwards(&txids, [keys[0], keys[0]], chain));
    assert!(proven.stamp.open(&proven.body, keys[0], chain).is_none());

    // The relay in turn holds a checkpoint that covers the mint's record.
    let heard = wait_for("the mint's checkpoint", || {
        let heard = records(&relay, "heard").pop()?["activity"].take();
        serde_json::from_value(heard)
            .ok()
            .filter(|heard: &Checkpoint| heard.size > proven.stamp.index)
    });
    Trust::lone_mint(activity_id(chain), keys[1]).check(&heard).unwrap();
    assert!(Trust::lone_mint(chain, keys[1]).check(&heard).is_err(), "it passes for the ledger's");
    assert_eq!(records(&relay, "issued")[0]["txids"][0], payment.compute_txid().to_string());
}
