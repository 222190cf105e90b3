//! Peers that are greedy, broken or gone.

use std::fs;
use std::io::Write;

use bitcoin::p2p::message::{CommandString, NetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use serde_json::json;

use crate::peer::{Peer, encode};
use crate::site::{Site, pay, wait_until};

/// Memory of its own, which leaves out the pages of the log.
fn heap_kib(site: &Site) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", site.node.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

fn sockets(site: &Site) -> usize {
    let open = fs::read_dir(format!("/proc/{}/fd", site.node.pid())).unwrap();
    let targets = open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
}

fn raw(command: &'static str, payload: &[u8]) -> NetworkMessage {
    let command = CommandString::try_from_static(command).unwrap();
    NetworkMessage::Unknown { command, payload: payload.to_vec() }
}

#[test]
fn peers_that_ask_for_much_and_never_read_cost_little_and_delay_no_one() {
    const GREEDY: u64 = 8;
    let site = Site::new();
    let (coins, large) = (site.coins(1), site.seal_large());
    let before = heap_kib(&site);
    // Each request is for over twenty gigabytes.
    let request = encode(NetworkMessage::GetData(vec![Inventory::WitnessBlock(large); 50_000]));
    let greedy: Vec<_> = (0..GREEDY).map(|_| Peer::quiet(&site)).collect();
    for mut socket in greedy.iter().map(Peer::socket) {
        socket.write_all(&request).unwrap();
        assert_eq!(socket.peek(&mut [0]).unwrap(), 1);
        socket.set_nonblocking(true).unwrap();
        wait_until("the node stops reading", || {
            (0..10).any(|_| socket.write_all(&request).is_err())
        });
    }

    let (mut peer, (payment, _)) = (Peer::quiet(&site), pay(&coins[0]));
    let modest = NetworkMessage::GetData(vec![Inventory::WitnessBlock(large); 20]);
    assert_eq!(peer.exchange(&[NetworkMessage::Tx(payment.clone()), modest]).len(), 20);
    assert!(site.is_unsealed(&payment));
    let sealed = site.seal(1);
    assert_eq!(peer.receive(), NetworkMessage::Inv(vec![Inventory::Block(sealed)]));
    let grown = heap_kib(&site).saturating_sub(before);
    assert!(grown < GREEDY * 8 * 1024, "{grown} KiB");
}

#[test]
fn a_broken_message_ends_only_its_own_connection() {
    let site = Site::new();
    let mut bystander = Peer::quiet(&site);
    let with = |at: usize, bytes: &[u8]| {
        let mut message = encode(NetworkMessage::Ping(1));
        message[at..at + bytes.len()].copy_from_slice(bytes);
        message
    };
    let huge_count = [0xfe, 0xff, 0xff, 0xff, 0x7f];
    let broken = [
        with(0, b"main"),
        with(16, &u32::MAX.to_le_bytes()),
        with(16, &3_000_000u32.to_le_bytes()),
        with(20, b"sum?"),
        encode(raw("inv", &huge_count)),
        encode(raw("getdata", &[0xff; 9])),
        encode(raw("getheaders", &[&[0; 4][..], &huge_count].concat())),
    ];
    for message in broken {
        let peer = Peer::quiet(&site);
        peer.socket().write_all(&message).unwrap();
        peer.expect_end();
    }
    let mut rude = Peer::silent(&site);
    rude.send(NetworkMessage::MemPool);
    rude.expect_end();

    // These are whole messages, so the peer stays. The transaction gets its rejection.
    let size = site.log_size();
    let harmless =
        [raw("novelty", &[1; 100_000]), raw("tx", &[&[2, 0, 0, 0][..], &huge_count].concat())];
    assert_eq!(bystander.exchange(&harmless), []);
    assert_eq!(site.log_size(), size + 1);
}

#[test]
fn a_thousand_connections_that_time_out_or_vanish_leave_nothing_behind() {
    let mut site = Site::with(&["--idle-timeout", "3s"]);
    let baseline = sockets(&site);
    let lingering: Vec<_> = (0..50).map(|_| Peer::quiet(&site)).collect();
    let silent: Vec<_> = (0..450).map(|_| Peer::silent(&site)).collect();
    for _ in 0..500 {
        let _it_may_have_been_turned_away = Peer::silent(&site).socket().write(&[0xfa, 0xbf]);
    }
    lingering.into_iter().chain(silent).for_each(Peer::expect_end);
    wait_until("the sockets are closed", || sockets(&site) <= baseline);
    wait_until("no peer is counted", || site.call("getnetworkinfo", json!([]))["connections"] == 0);

    let last = Peer::quiet(&site);
    site.node.stop().unwrap();
    last.expect_end();
}
