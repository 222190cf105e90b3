//! Starting, stopping, and refusing to start.

use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use coopmint_protocol::frame::Cause;
use coopmint_protocol::{HttpClient, HttpError, LogIndex};
use serde_json::{Value, json};

use crate::home::{DATA, Home, assert_says};
use crate::toy;
use crate::user::User;
use crate::wire::{Wire, hello, submit};

#[test]
fn on_sigterm_every_payment_that_was_taken_is_answered() {
    for transport in ["", "--epoll"] {
        let home = Home::new();
        let mut node = home.start(transport);
        let payments = toy::chain(node.fund(1)[0]).take(500).flat_map(|payment| submit(&payment));
        let mut wire = Wire::open(node.listen(), [hello(), payments.collect()].concat());
        let early = wire.receive(1).receipts;
        let reader = thread::spawn(|| wire.ending());
        node.stop().unwrap();
        let ending = reader.join().unwrap();
        assert_eq!(ending.cause, Some(Cause::STOPPING));
        assert!(!home.path(DATA).join(".cookie").exists());
        assert_says(&home.fails("status"), "no node is running");

        let last = ending.receipts.last().or(early.last()).unwrap();
        assert_eq!(home.start("").status::<LogIndex>("log_size"), last.index.next());
    }
}

#[test]
fn a_restart_keeps_the_key_the_blocks_and_the_unsealed_payments_but_not_the_cookie() {
    let home = Home::new();
    // An address of its own, so that no other test takes its ports in between.
    let mut node = home.start("--listen 127.0.0.3:0 --rpc-listen 127.0.0.3:0");
    node.accept(&[toy::pay(node.fund(1)[0])]);
    let fields = ["key", "mint", "epoch", "height", "tip", "log_size", "coins", "unsealed"];
    let before = fields.map(|field| node.status::<Value>(field));
    fs::copy(home.path(DATA).join(".cookie"), home.path("old")).unwrap();
    node.stop().unwrap();

    // The same ports, too, which the last run's connections may still linger on.
    let node =
        home.start(&format!("--listen {} --rpc-listen {}", node.listen(), node.rpc_listen()));
    assert_eq!(fields.map(|field| node.status::<Value>(field)), before);
    let stranger = HttpClient::new(node.rpc_listen());
    for client in [stranger.clone(), stranger.with_cookie(home.path("old")).unwrap()] {
        assert!(matches!(client.call("getblockcount", json!([])), Err(HttpError::Unauthorized)));
    }
}

#[test]
fn a_second_node_is_locked_out_and_does_not_disturb_the_first() {
    let home = Home::new();
    let node = home.start("");
    let cookie = home.read("coopmint-data/.cookie");
    assert_says(&home.refuses_to_start(""), "another node is using it");
    assert_eq!(home.read("coopmint-data/.cookie"), cookie);
    assert_says(&home.ok("status"), &node.pid().to_string());
}

#[test]
fn the_folder_the_key_and_the_cookie_are_private_to_their_owner() {
    let home = Home::new();
    let path = |name| home.path(DATA).join(name);
    let mode = |name| fs::metadata(path(name)).unwrap().permissions().mode() & 0o777;
    let mut node = home.start("");
    assert_eq!(["", "node.key", ".cookie"].map(mode), [0o700, 0o600, 0o600]);
    node.stop().unwrap();

    fs::set_permissions(path("node.key"), Permissions::from_mode(0o644)).unwrap();
    assert_says(&home.start("").stderr(), "others could read");
    assert_eq!(mode("node.key"), 0o600);
}

#[test]
fn a_port_in_use_is_named_even_when_another_node_holds_it() {
    let (home, other_home) = (Home::new(), Home::new());
    let (other, plain) =
        (other_home.start(""), TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    for taken in [other.listen(), other.rpc_listen(), plain.local_addr().unwrap()] {
        for flag in ["--listen", "--rpc-listen"] {
            let words = format!("cannot listen on {taken}: Address already in use");
            assert_says(&home.refuses_to_start(&format!("{flag} {taken}")), &words);
        }
    }
    home.start("").fund(1);
}

#[test]
fn a_bad_flag_is_named_with_what_is_wrong() {
    let home = Home::new();
    home.write("file", "");
    for (flags, words) in [
        ("--block-intervall 5s", "--block-interval"),
        ("--block-interval 0s", "whole seconds"),
        ("--block-interval 1500ms", "whole seconds"),
        ("--cores 0", "--cores"),
        ("--listen 127.0.0.1", "an address and a port"),
        ("--allow 127.0.0.1/33", "--allow"),
        ("--segment-size 1", "from 4KiB"),
        ("--snapshot-after 99999999999999GiB", "too large"),
        ("--idle-timeout 0s", "above zero"),
        ("--sigverify fast", "unknown signature back end"),
        ("--chain nowhere.toml", "nowhere.toml"),
        ("--max-block-weight 9999999999999", "max_block_weight must be"),
        ("--reward-address bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", "--reward-address"),
    ] {
        assert_says(&home.refuses_to_start(flags), words);
    }
    assert_says(&home.start_in("file", "").unwrap_err(), "as a data folder");
}

#[test]
fn a_ledger_is_never_run_with_another_chain_or_without_its_key() {
    let home = Home::new();
    home.start("").stop().unwrap();
    home.ok("init");
    assert_says(&home.refuses_to_start("--chain chain.toml --block-interval 10m"), "wrong chain");
    assert_says(&home.refuses_to_start("--max-block-weight 4000001"), "over this chain's limit");

    home.write("coopmint-data/node.key", "01".repeat(32));
    assert_says(&home.refuses_to_start(""), "not this node's key");
    fs::remove_file(home.path(DATA).join("node.key")).unwrap();
    assert_says(&home.refuses_to_start(""), "node.key");
    assert!(!home.path(DATA).join("node.key").exists());
}
