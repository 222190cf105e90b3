//! `coopmint devnet`, used as a script uses it: through `devnet.json` alone.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, Command, Stdio};

use coopmint_devnet::{Key, Kind};
use coopmint_protocol::HttpClient;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::rig::{BINARY, wait_for};

#[derive(Deserialize)]
struct Listing {
    nodes: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    role: String,
    key: String,
    pid: i32,
    rpc_port: u16,
    cookie: String,
    argv: Vec<String>,
}

impl Listed {
    fn http(&self) -> HttpClient {
        HttpClient::new(SocketAddr::from((Ipv4Addr::LOCALHOST, self.rpc_port)))
    }

    fn status(&self) -> Option<Value> {
        self.http().get("/api/status").ok()
    }

    /// A process that is dead but not yet reaped has no executable.
    fn is_running(&self) -> bool {
        fs::read_link(format!("/proc/{}/exe", self.pid)).is_ok()
    }
}

/// A process that is killed if the test fails.
struct Started(Child);

impl Started {
    fn new(command: &mut Command) -> Started {
        Started(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }

    fn terminate(&mut self) {
        kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
        assert!(wait_for("it to exit", || self.0.try_wait().unwrap()).success());
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        let _it_may_have_exited = self.0.kill().and(self.0.wait());
    }
}

/// Has the mint among `nodes` seal a block, waits until all show it, and returns the mint.
fn seal<'a>(nodes: &[&'a Listed]) -> &'a Listed {
    let address = Key::random(Kind::P2wpkh).address();
    let (mint, hash) = wait_for("a mint that seals", || {
        let named = nodes[0].status()?["mint"].take();
        let mint = nodes.iter().find(|node| node.key == named)?;
        let http = mint.http().with_cookie(&mint.cookie).unwrap();
        Some((mint, http.call("generatetoaddress", json!([1, address])).ok()?[0].take()))
    });
    for node in nodes {
        wait_for("the block to spread", || node.status().filter(|status| status["tip"] == hash));
    }
    let relay = nodes.last().unwrap();
    let block = relay.http().with_cookie(&relay.cookie).unwrap().call("getblock", json!([hash, 2]));
    assert_eq!(block.unwrap()["tx"][0]["vout"][0]["scriptPubKey"]["address"], json!(address));
    mint
}

#[test]
fn a_devnet_lists_its_nodes_restarts_none_and_stops_them_all() {
    let dir = tempfile::tempdir().unwrap();
    let flags = "devnet --super-peers 4 --relays 1 --block-interval manual --dir";
    let mut devnet = Started::new(Command::new(BINARY).args(flags.split(' ')).arg(dir.path()));
    let listing = wait_for("devnet.json", || fs::read(dir.path().join("devnet.json")).ok());
    let Listing { nodes } = serde_json::from_slice(&listing).unwrap();
    let roles: Vec<_> = nodes.iter().map(|node| node.role.as_str()).collect();
    assert_eq!(roles, ["super-peer", "super-peer", "super-peer", "super-peer", "relay"]);
    for node in &nodes {
        let status = node.status().expect("a listed node is ready");
        let shown = ["name", "key", "pid"].map(|field| status[field].clone());
        assert_eq!(shown, [json!(node.name), json!(node.key), json!(node.pid)]);
    }

    let all: Vec<_> = nodes.iter().collect();
    let dead = seal(&all);
    kill_process(Pid::from_raw(dead.pid).unwrap(), Signal::KILL).unwrap();
    seal(&nodes.iter().filter(|node| node.pid != dead.pid).collect::<Vec<_>>());
    assert!(dead.status().is_none());
    let mut again = Started::new(Command::new(&dead.argv[0]).args(&dead.argv[1..]));
    assert_eq!(wait_for("the node to be back", || dead.status())["key"], dead.key);
    seal(&all);

    devnet.terminate();
    assert!(!nodes.iter().any(Listed::is_running));
    again.terminate();
}
