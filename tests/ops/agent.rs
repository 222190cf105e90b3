//! The network operations agent on real nodes: every node serves it, and it outlives its host.

use coopmint_devnet::Layout;
use serde_json::Value;

use crate::rig::{Network, wait_for};
use crate::tools::{self, ODD_NAME};

const RELAY: usize = 4;

/// The overview at a node, once `is_it` holds of it.
#[track_caller]
fn overview(network: &Network, at: usize, what: &str, is_it: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || Some(network.http(at).get("/api/operations").unwrap()).filter(&is_it))
}

fn find<'a>(list: &'a Value, field: &str, value: &str) -> &'a Value {
    list.as_array().unwrap().iter().find(|item| item[field] == value).unwrap_or(&Value::Null)
}

#[test]
fn a_killed_mint_raises_an_alert_though_it_was_the_agents_host() {
    let mut network = tools::network(&Layout::new(4, 1), RELAY);
    let relay = network.name(RELAY);
    for at in 0..=RELAY {
        let seen = overview(&network, at, "every node's report", |it| it["churn"]["up"] == 5);
        assert_eq!(find(&seen["nodes"], "key", &relay)["name"], ODD_NAME);
    }
    // The first cycle moves every agent, so the host to kill is the one that its calendar names.
    let is_first_cycle = |calendar: &Value| calendar["cycle"] == 1 && calendar["closed"] == false;
    let calendar = wait_for("the first cycle", || {
        network.http(RELAY).get("/api/calendar").ok().filter(is_first_cycle)
    });
    let before = overview(&network, RELAY, "the calendar's host to have rates", |it| {
        it["host"] == find(&calendar["hosts"], "agent", "operations")["host"]
            && it["bandwidth"]["feed"]["sent"].as_u64() > Some(0)
    });
    let (name, host) = (0..RELAY)
        .map(|at| (network.name(at), at))
        .find(|(name, _)| before["host"] == name.as_str())
        .unwrap();
    network.move_mint(host);
    let others = network.founders_but(host);
    for &at in &others {
        overview(&network, at, "the host to say that it mints", |it| {
            it["host"] == name.as_str() && find(&it["nodes"], "key", &name)["minting"] == true
        });
    }

    network.hosts_mut()[host].kill();
    for at in others.into_iter().chain([RELAY]) {
        let after = overview(&network, at, "the alert", |it| {
            find(&it["alerts"], "kind", "mint-down")["subject"] == name.as_str()
        });
        assert!(after["host"] != before["host"] && after["stale"] == false);
        let first_seen = |it: &Value| find(&it["nodes"], "key", &relay)["first_seen_us"].clone();
        assert_eq!(first_seen(&after), first_seen(&before), "the state was handed on");
        assert!(network.status(at)["alerts"].as_u64() >= Some(1));
    }

    // It comes back knowing nothing, and may be given the agent again.
    network.launch([host]).unwrap();
    overview(&network, host, "the outage to be over and remembered", |it| {
        find(&it["outages"], "key", &name)["until_us"].is_u64()
            && find(&it["alerts"], "kind", "mint-down")["cleared_us"].is_u64()
    });
}
