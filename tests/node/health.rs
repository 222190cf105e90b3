//! A clock that goes wrong, and a thread that dies.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use coopmint_devnet::NodeProcess;
use coopmint_protocol::{Height, HttpError, Timestamp};
use serde_json::json;

use crate::files::wait_until;
use crate::home::{DATA, Home, assert_says, launch};
use crate::toy;
use crate::user::User;
use crate::wire::Wire;

const OFFSET_FILE: &str = "offset";
const DAY: u32 = 86_400;

/// A node whose system clock is off by whatever [`set_clock`] has last said.
fn start_with_clock(home: &Home, flags: &str) -> NodeProcess {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let library: Option<PathBuf> =
        folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    let mut command = home.command();
    command.env("LD_PRELOAD", library.expect("scripts/test installs libfaketime"));
    command.env("FAKETIME_TIMESTAMP_FILE", home.path(OFFSET_FILE));
    command.envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1")));
    launch(command, &home.path(DATA), flags).unwrap()
}

fn set_clock(home: &Home, offset: &str) {
    home.write("next", offset);
    fs::rename(home.path("next"), home.path(OFFSET_FILE)).unwrap();
}

/// The status of `/health`, and all that it says.
fn health(node: &NodeProcess) -> (u16, String) {
    let mut wire =
        Wire::open(node.rpc_listen(), "GET /health HTTP/1.1\r\nConnection: close\r\n\r\n");
    let (status, mut rest) = (wire.http_status(), String::new());
    wire.0.read_to_string(&mut rest).unwrap();
    (status, rest)
}

fn warnings(node: &NodeProcess) -> String {
    node.http().call("getblockchaininfo", json!([])).unwrap()["warnings"].to_string()
}

/// How far a new payment's entry and a new block are from the true time, in days.
fn days_off(node: &NodeProcess, coin: toy::Coin) -> [u32; 2] {
    let entry = node.accept(&[toy::pay(coin)])[0].entry.time.seconds();
    node.seal(1);
    let block = node.block(node.status("height")).header.time;
    [entry, block].map(|time| (time.abs_diff(Timestamp::now().seconds()) + DAY / 2) / DAY)
}

#[test]
fn a_jump_of_the_clock_is_reported_and_not_written() {
    let home = Home::new();
    set_clock(&home, "+0");
    let mut node = start_with_clock(&home, "");
    let coins = node.fund(4);
    set_clock(&home, "+365d");
    assert_eq!(days_off(&node, coins[0]), [0, 0]);
    assert_eq!(health(&node).0, 503);
    [health(&node).1, warnings(&node)]
        .iter()
        .for_each(|text| assert_says(text, "clock has jumped"));

    // A supervisor's restart does not let it in.
    wait_until(|| node.stderr().contains("clock has jumped"));
    node.stop().unwrap();
    let mut node = start_with_clock(&home, "");
    assert_eq!(days_off(&node, coins[1]), [0, 0]);
    set_clock(&home, "+0");
    assert_eq!((health(&node).0, warnings(&node)), (200, "[]".into()));
    assert_eq!(days_off(&node, coins[2]), [0, 0]);

    // Its operator's word does.
    set_clock(&home, "+30d");
    wait_until(|| home.path(DATA).join("clock").exists());
    node.stop().unwrap();
    let mut node = start_with_clock(&home, "--trust-clock");
    assert_eq!((days_off(&node, coins[3]), health(&node).0), ([30, 30], 200));
    node.stop().unwrap();
    assert_says(&warnings(&home.start("")), "behind the ledger's time");
}

#[test]
fn a_step_that_lasts_is_believed_however_often_the_node_restarts() {
    let home = Home::new();
    set_clock(&home, "+0");
    let mut node = start_with_clock(&home, "");
    set_clock(&home, "+4");
    wait_until(|| home.path(DATA).join("clock").exists() || node.stderr().contains("follows"));
    wait_until(|| {
        node.stop().unwrap();
        node = start_with_clock(&home, "");
        health(&node).0 == 200
    });
}

#[test]
fn blocks_on_request_are_never_dated_two_hours_ahead() {
    let home = Home::new();
    let node = home.start("--segment-size 64MiB");
    let generate = |count| node.http().call("generatetoaddress", json!([count, toy::address()]));
    let Err(HttpError::Rpc { code: -8, message }) = generate(50_000) else { panic!("it went on") };
    assert_says(&message, "two hours ahead");
    assert_eq!(node.status::<Height>("height"), Height(0));

    generate(42_000).unwrap();
    while generate(600).is_ok() {}
    let ahead = node.block(node.status("height")).header.time - Timestamp::now().seconds();
    assert!((6000..7200).contains(&ahead), "{ahead}");
}

#[test]
fn the_death_of_the_thread_that_compacts_the_index_shows_in_health() {
    let home = Home::new();
    let node = home.start("--index-batch 200");
    let mut payments = toy::chain(node.fund(1)[0]);
    let tables = home.path(DATA).join("index/keyspaces/1/tables");
    wait_until(|| {
        node.accept(&payments.by_ref().take(200).collect::<Vec<_>>());
        // Nothing but a compaction reads them, as long as no payment lacks its coins.
        for table in fs::read_dir(&tables).unwrap() {
            let opened = fs::File::options().write(true).open(table.unwrap().path());
            drop(opened.and_then(|file| file.write_all_at(&[0xff; 16], 100)));
        }
        health(&node).1.contains("has died")
    });
    assert_eq!(health(&node).0, 503);
    assert_says(&warnings(&node), "the thread that compacts the index has died");
}
