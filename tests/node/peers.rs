//! Peers that take and never read, claim and never send, or vanish.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use coopmint_bench::Memory;
use coopmint_devnet::NodeProcess;
use coopmint_protocol::frame::MAX_PAYLOAD_LEN;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::SockRef;

use crate::files::wait_until;
use crate::home::{DATA, Home, launch};
use crate::toy;
use crate::user::User;
use crate::wire::{Wire, claim, hello, rpc_head, submit};

/// A small part of what each of these peers asks for.
const MEMORY_BOUND: u64 = 64 << 20;

/// A node whose memory shows what it holds. Huge pages would add megabytes for each thread.
pub(crate) fn measured(home: &Home, flags: &str) -> NodeProcess {
    let mut command = home.command();
    command.env("MIMALLOC_ALLOW_THP", "0");
    launch(command, &home.path(DATA), flags).unwrap()
}

pub(crate) fn memory(node: &NodeProcess) -> u64 {
    Memory::of(node.pid()).unwrap().anonymous
}

#[track_caller]
fn assert_bounded(node: &NodeProcess, before: u64) {
    let growth = memory(node).saturating_sub(before);
    assert!(growth < MEMORY_BOUND, "memory grew by {} MiB", growth >> 20);
}

pub(crate) fn allow_many_connections() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

#[test]
fn a_sender_that_never_reads_is_held_back_while_others_are_served() {
    for flags in ["--cores 1", "--cores 1 --epoll"] {
        let home = Home::new();
        let mut node = measured(&home, flags);
        let coins = node.fund(2);
        let (before, mut hog) = (memory(&node), Wire::open(node.listen(), hello()));
        // Each repeat earns a receipt of some 500 bytes, and costs the ledger nothing.
        let repeats = submit(&toy::pay(coins[0])).repeat(10_000);
        hog.0.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
        let blocked = (0..100).find_map(|_| hog.0.write_all(&repeats).err());
        assert_eq!(blocked.map(|error| error.kind()), Some(ErrorKind::WouldBlock));

        node.accept(&[toy::pay(coins[1])]);
        assert_bounded(&node, before);
        node.stop().unwrap();
    }
}

#[test]
fn readers_of_large_blocks_who_never_read_hold_little_memory() {
    let home = Home::new();
    let mut node = measured(&home, "--max-block-weight 40000000");
    let coins = node.fund(101);
    let bulk = coins[1..].iter().map(|&coin| toy::pay_with_data(coin, &[0; 90_000]));
    node.accept(&bulk.collect::<Vec<_>>());
    node.seal(1);
    let (before, requests) = (memory(&node), "GET /api/block/102 HTTP/1.1\r\n\r\n".repeat(50));
    let mut hogs: Vec<_> = (0..20).map(|_| Wire::open(node.rpc_listen(), &requests)).collect();
    assert!(hogs.iter_mut().all(|hog| hog.http_status() == 200));

    node.accept(&[toy::pay(coins[0])]);
    assert_eq!(node.block(node.status("height")).txdata.len(), 101);
    assert_bounded(&node, before);
    node.stop().unwrap();
}

#[test]
fn lengths_that_are_only_claimed_take_no_memory() {
    allow_many_connections();
    let home = Home::new();
    let node = measured(&home, "");
    let coins = node.fund(2);
    let before = memory(&node);
    // The receipt shows that the node has read as far as the claim behind it.
    let claims = [hello(), submit(&toy::pay(coins[0])), claim(MAX_PAYLOAD_LEN)].concat();
    let mut liars: Vec<_> = (0..500).map(|_| Wire::open(node.listen(), &claims)).collect();
    assert!(liars.iter_mut().all(|liar| liar.receive(1).receipts.len() == 1));
    let _liar = Wire::open(node.rpc_listen(), rpc_head(&node, 60 << 20));

    node.accept(&[toy::pay(coins[1])]);
    node.seal(1);
    assert_bounded(&node, before);
}

/// Connections that stop at each point of both protocols.
fn stalled(node: &NodeProcess, count: usize) -> Vec<Wire> {
    let openings = [
        (node.listen(), vec![]),
        (node.listen(), hello()[..3].to_vec()),
        (node.listen(), hello()),
        (node.listen(), [hello(), claim(100)].concat()),
        (node.listen(), [hello(), claim(0)].concat()),
        (node.rpc_listen(), b"GET /api/sta".to_vec()),
        (node.rpc_listen(), rpc_head(node, 100).into()),
    ];
    openings.iter().cycle().take(count).map(|(node, bytes)| Wire::open(*node, bytes)).collect()
}

fn descriptors_return_to_baseline(transport: &str) {
    allow_many_connections();
    let home = Home::new();
    let mut node = home.start(&format!("--idle-timeout 1s {transport}"));
    let descriptors =
        |node: &NodeProcess| fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
    // Once both cores have served, they have opened all that they keep.
    let both = [0; 2].map(|_| Wire::open(node.listen(), hello()));
    both.into_iter().for_each(|wire| drop(wire.ending()));
    let baseline = descriptors(&node);

    for (number, vanishing) in stalled(&node, 500).into_iter().enumerate() {
        let reset = (number % 2 == 0).then_some(Duration::ZERO);
        SockRef::from(&vanishing.0).set_linger(reset).unwrap();
    }
    let timing_out = stalled(&node, 500);
    for wire in &timing_out {
        let _an_end_or_a_reset = std::io::copy(&mut &wire.0, &mut std::io::sink());
    }
    wait_until(|| descriptors(&node) <= baseline);

    let _still_open = stalled(&node, 50);
    node.stop().unwrap();
}

#[test]
fn a_thousand_connections_that_vanish_or_time_out_leave_no_descriptor() {
    descriptors_return_to_baseline("");
}

#[test]
fn a_thousand_connections_that_vanish_or_time_out_leave_no_descriptor_on_epoll() {
    descriptors_return_to_baseline("--epoll");
}

#[test]
fn sigterm_does_not_wait_for_peers_that_stall() {
    for transport in ["", "--epoll"] {
        let home = Home::new();
        let mut node = home.start(&format!("--idle-timeout 1day {transport}"));
        let _stalled = stalled(&node, 70);
        node.seal(1);
        node.stop().unwrap();
    }
}

#[test]
fn events_that_are_never_read_hold_little_memory() {
    let home = Home::new();
    let node = measured(&home, "--max-block-weight 400000000 --segment-size 64MiB");
    let coins = node.fund(121);
    node.accept(&coins[1..].iter().map(|&coin| toy::spend(&[coin], 2000)).collect::<Vec<_>>());
    let request = format!("GET /api/events?from=0&address={} HTTP/1.1\r\n\r\n", toy::address());
    let before = memory(&node);
    let mut hogs: Vec<_> = (0..6).map(|_| Wire::open(node.rpc_listen(), &request)).collect();
    // Past the head and the coinbases, so the node has made its first piece of these payments.
    hogs.iter_mut().for_each(|hog| hog.0.read_exact(&mut vec![0; 100_000]).unwrap());

    node.accept(&[toy::pay(coins[0])]);
    assert_bounded(&node, before);
}

#[test]
fn frames_that_never_end_hold_little_memory_and_keep_no_large_payment_out() {
    allow_many_connections();
    let home = Home::new();
    let node = measured(&home, "");
    let (coins, before) = (node.fund(1), memory(&node));
    let unfinished = [hello(), claim(MAX_PAYLOAD_LEN), vec![0; MAX_PAYLOAD_LEN - 1]].concat();
    let open = |number: u32| {
        let wire = Wire::open_from([127, 0, 0, 2 + (number % 4) as u8].into(), node.listen(), []);
        wire.0.set_nonblocking(true).unwrap();
        let _as_much_as_the_kernel_takes = (&wire.0).write_all(&unfinished);
        wire
    };
    let _hogs: Vec<_> = (0..300).map(open).collect();

    node.accept(&[toy::pay_with_data(coins[0], &[0; 90_000])]);
    assert_bounded(&node, before);
}
