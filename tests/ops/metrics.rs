//! `/metrics` counts what was done, and `promtool` accepts it. Probes and JSON logs too.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use coopmint_devnet::{Layout, NodeProcess};
use coopmint_protocol::Level;
use serde_json::{Value, json};

use crate::rig::{BINARY, payments, wait_for};
use crate::tools::{self, check, get};

const RULES: &str = "packaging/prometheus/alerts.yml";
const ACCEPTED: &str = r#"payments_total{verdict="accepted"}"#;
const REJECTED: &str = r#"payments_total{verdict="rejected"}"#;

#[track_caller]
fn metric(node: SocketAddr, series: &str) -> usize {
    let (page, prefix) = (get(node, "/metrics").1, format!("coopmint_{series} "));
    let value = page.lines().find_map(|line| line.strip_prefix(&prefix)?.parse::<f64>().ok());
    value.unwrap_or_else(|| panic!("no {series} in\n{page}")) as usize
}

fn bytes(node: SocketAddr, purpose: &str, direction: &str) -> usize {
    metric(node, &format!(r#"network_bytes_total{{purpose="{purpose}",direction="{direction}"}}"#))
}

#[test]
fn every_role_counts_the_payments_once_across_mint_terms() {
    let mut layout = Layout::new(2, 1);
    layout.flags = vec!["--block-interval".into(), "24h".into()];
    let mut network = tools::network(&layout, 2);
    let nodes: Vec<_> = network.hosts().iter().map(|host| host.rpc_listen).collect();
    let (relay, sent) = (nodes[2], payments(&network.coins(40)));
    let len = sent.iter().map(Vec::len).sum::<usize>();

    network.pay(2, &sent[..20]);
    network.http(network.mint()).call("handover", json!([])).unwrap();
    network.mint();
    network.pay(2, &sent[20..]);
    network.client(2, Level::Final).submit_all(&[vec![1], vec![2], vec![3]]).unwrap();
    for &node in &nodes {
        // An agent's deed that has lost a race is a rejection too, so the ledger has the last word.
        wait_for("the rejections to be counted", || {
            let logged = get(node, "/api/log?limit=1000").1.matches(r#""kind":"rejected""#).count();
            (logged >= 3 && metric(node, REJECTED) == logged).then_some(())
        });
        // The payments, and the one that made their coins.
        wait_for("the payments to be counted", || (metric(node, ACCEPTED) >= 41).then_some(()));
        assert_eq!(metric(node, ACCEPTED), 41);
        assert_eq!(get(node, "/ready").0, 200);
        assert!(bytes(node, "backbone", "sent") > 0 && bytes(node, "http", "sent") > 0);
        check("promtool", &["check", "metrics"], &get(node, "/metrics").1);
    }
    assert_eq!(metric(relay, r#"answer_seconds_count{level="final"}"#), 43);
    assert!((len..2 * len).contains(&bytes(relay, "clients", "received")));
    assert!(bytes(relay, "forwarding", "sent") > len && bytes(relay, "feed", "received") > len);
    assert_eq!(bytes(relay, "p2p", "received"), 0);
    let mut peer = TcpStream::connect(network.hosts()[2].p2p_listen).unwrap();
    peer.write_all(&[0; 7]).unwrap();
    wait_for("the peer's bytes", || (bytes(relay, "p2p", "received") == 7).then_some(()));
    assert_eq!(metric(relay, r#"connections{listener="p2p"}"#), 1);
    drop(peer);
    wait_for("it to go", || (metric(relay, r#"connections{listener="p2p"}"#) == 0).then_some(()));

    let page = get(relay, "/metrics").1;
    assert!(
        page.contains(r#"name="<img src=x onerror=\"alert(1)\"><b>\\n</b>&amp;\n} 1""#),
        "{page}"
    );
    let rules = fs::read_to_string(tools::root().join(RULES)).unwrap();
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("coopmint_")) {
        let mut served = page.lines().filter_map(|line| line.split([' ', '{']).next());
        assert!(served.any(|it| it == name), "a rule reads {name}, which is not served");
    }

    network.hosts_mut()[0].kill();
    wait_for("the lost quorum to show", || {
        let (status, why) = get(nodes[1], "/ready");
        (status == 503 && why.contains("no quorum")).then_some(())
    });
    assert_eq!((get(nodes[1], "/health").0, metric(nodes[1], "stalled")), (200, 1));
}

#[test]
fn a_lone_mint_counts_whom_it_turns_away_and_slows_and_logs_json() {
    let dir = tempfile::tempdir().unwrap();
    let flags = ["--max-connections", "1", "--max-rejections", "1", "--log-format", "json"];
    let mut mint = NodeProcess::spawn(BINARY, dir.path(), &flags).unwrap();
    let (node, mut client) = (mint.rpc_listen(), mint.client().unwrap());
    assert!(mint.client().is_err());
    assert_eq!(metric(node, r#"connections_turned_away_total{listener="native"}"#), 1);

    client.submit_all(&[vec![0]]).unwrap();
    assert_eq!(metric(node, "throttled_rejections_total"), 0);
    client.submit_all(&(1..30).map(|byte| vec![byte]).collect::<Vec<_>>()).unwrap();
    assert!((1..30).contains(&metric(node, "throttled_rejections_total")));
    for level in ["accepted", "final"] {
        assert_eq!(metric(node, &format!(r#"answer_seconds_count{{level="{level}"}}"#)), 30);
    }
    check("promtool", &["check", "metrics"], &get(node, "/metrics").1);

    mint.stop().unwrap();
    let log = mint.stderr();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert!(lines.iter().any(|line| line["message"] == "stopping"), "{log}");
}

#[test]
fn promtool_accepts_the_rules_and_sees_them_fire() {
    check("promtool", &["check", "rules", RULES], "");
    check("promtool", &["test", "rules", "tests/ops/alerts.test.yml"], "");
}
