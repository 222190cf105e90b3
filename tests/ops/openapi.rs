//! `/api/openapi.json` names exactly the routes in the source, and describes what they answer.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use bitcoin::Transaction;
use bitcoin::consensus::deserialize;
use coopmint_devnet::{Layout, NodeProcess};
use coopmint_protocol::Level;
use serde_json::{Value, json};

use crate::rig::{BINARY, payments, wait_for};
use crate::tools::{self, check, get, request};

/// A router cannot be asked for its routes, so they are read from the files that add them.
const SOURCES: [&str; 3] = ["relay/src/http/api.rs", "relay/src/http/auxpow.rs", "backbone/src"];

fn routes_in(path: &Path) -> Vec<String> {
    if path.is_dir() {
        let files = fs::read_dir(path).unwrap();
        return files.flat_map(|file| routes_in(&file.unwrap().path())).collect();
    }
    let source = fs::read_to_string(path).unwrap();
    let calls = source.split(".route(").skip(1);
    calls.filter_map(|call| Some(format!("/api{}", call.split('"').nth(1)?))).collect()
}

fn answer(node: SocketAddr, route: &str, path: &str) -> Value {
    let mut response = request(node, path);
    let kind = response.body().mime_type().unwrap_or_default().to_owned();
    let body = (kind == "application/json")
        .then(|| serde_json::from_reader::<_, Value>(response.body_mut().as_reader()).unwrap());
    json!({ "route": route, "path": path, "status": response.status().as_u16(), "kind": kind, "body": body })
}

#[test]
fn the_description_is_true_of_every_route_on_every_role() {
    let mut network = tools::network(&Layout::new(4, 1), 4);
    let sent = payments(&network.coins(1));
    let index = network.pay(4, &sent)[0].index;
    network.client(4, Level::Final).submit_all(&[vec![0]]).unwrap();
    let (mint, txid) =
        (network.mint(), deserialize::<Transaction>(&sent[0]).unwrap().compute_txid());
    network.http(mint).call("offerauxblock", json!([7, txid])).unwrap();
    network.http(mint).call("generatetoaddress", json!([1, network.name(mint)])).unwrap();
    // An outage, so that the lists of outages and alerts have something to describe.
    let (gone, relay) = (network.founders_but(mint)[0], network.hosts()[4].rpc_listen);
    network.hosts_mut()[gone].kill();
    wait_for("it", || network.http(4).get("/api/operations").ok()?["outages"].get(0).cloned());
    network.mint();
    let lone = NodeProcess::spawn(BINARY, network.dir.path().join("lone"), &[]).unwrap();

    let description: Value = serde_json::from_str(&get(relay, "/api/openapi.json").1).unwrap();
    let described: BTreeSet<_> =
        description["paths"].as_object().unwrap().keys().cloned().collect();
    let served = SOURCES.iter().flat_map(|source| routes_in(&tools::root().join(source)));
    assert_eq!(described, served.collect());
    let manual = fs::read_to_string(tools::root().join("docs/api.md")).unwrap();

    let mut answers = Vec::new();
    for route in &described {
        let start = route["/api/".len()..].split('{').next().unwrap();
        assert!(manual.contains(&format!("| `{start}")), "docs/api.md lacks {route}");
        let (txid, index) = (txid.to_string(), index.to_string());
        let good =
            route.replace("{txid}", &txid).replace("{index}", &index).replace("{height}", "1");
        let good = good.replace("{chain_id}", "7").replace("{hash}", &txid);
        let query = match route.as_str() {
            "/api/proof/inclusion" => "?index=0".into(),
            "/api/proof/consistency" => "?from=1".into(),
            "/api/log" => "?limit=1000".into(),
            _ => String::new(),
        };
        for node in [relay, network.hosts()[mint].rpc_listen, lone.rpc_listen()] {
            answers.push(answer(node, route, &format!("{good}{query}")));
        }
        let bad = route.replace(['{', '}'], "");
        answers.push(answer(relay, route, &format!("{bad}?unheard-of=1")));
    }
    let input = json!({ "description": description, "answers": answers });
    check("node", &["tests/ops/browser/openapi.js"], &input.to_string());
}
