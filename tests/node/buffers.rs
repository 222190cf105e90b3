//! Long messages on their way in: the room that they get, and who keeps it.

use std::io::ErrorKind::WouldBlock;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use coopmint_devnet::NodeProcess;
use coopmint_protocol::frame::MAX_PAYLOAD_LEN;
use serde_json::Value;

use crate::budgets::neighbour;
use crate::files::wait_until;
use crate::home::{DATA, Home};
use crate::peers::{measured, memory};
use crate::toy;
use crate::user::{User, verdict};
use crate::wire::{NEIGHBOUR, Wire, claim, hello, submit};

/// The bytes that the node has read for `purpose`.
fn received(node: &NodeProcess, purpose: &str) -> usize {
    let mut metrics = String::new();
    node.http().stream("/metrics").unwrap().read_to_string(&mut metrics).unwrap();
    let labels = format!(r#"{{purpose="{purpose}",direction="received"}} "#);
    let (_, value) = metrics.lines().find_map(|line| line.split_once(&labels)).unwrap();
    value.parse::<f64>().unwrap() as usize
}

fn p2p_listen(home: &Home) -> SocketAddr {
    let running: Value = serde_json::from_str(&home.read(&format!("{DATA}/node.json"))).unwrap();
    running["p2p_listen"].as_str().unwrap().parse().unwrap()
}

fn p2p(message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(Magic::REGTEST, message))
}

/// Sends each of `uploads` at 20 kB a second, on a connection of its own and all at once.
fn upload_slowly(node: SocketAddr, uploads: impl Iterator<Item = Vec<u8>>) -> Vec<Wire> {
    let upload = move |bytes: Vec<u8>| {
        let mut wire = Wire::open(node, []);
        for piece in bytes.chunks(2000) {
            wire.0.write_all(piece).expect("the node has hung up");
            thread::sleep(Duration::from_millis(100));
        }
        wire
    };
    let threads: Vec<_> = uploads.map(|bytes| thread::spawn(move || upload(bytes))).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

#[test]
fn steady_uploads_keep_their_room_while_others_wait_for_it() {
    let home = Home::new();
    let node = home.start("--max-block-weight 100000000");
    let frame = |coin| [hello(), submit(&toy::pay_with_data(coin, &[0; 90_000]))].concat();
    for mut wire in upload_slowly(node.listen(), node.fund(40).into_iter().map(frame)) {
        assert!(verdict(&wire.receive(1).receipts[0]).is_ok());
    }
}

#[test]
fn a_peers_steady_uploads_keep_their_room_too() {
    let home = Home::new();
    let node = home.start("--max-block-weight 100000000 --p2p-listen 127.0.0.1:0");
    let (coins, before) = (node.fund(40), node.status::<u64>("accepted"));
    let (none, listen) = (ServiceFlags::NONE, p2p_listen(&home));
    let address = Address::new(&listen, none);
    let version = VersionMessage::new(none, 0, address.clone(), address, 0, String::new(), 0);
    let messages = |coin| {
        let payment = NetworkMessage::Tx(toy::pay_with_data(coin, &[0; 90_000]));
        [NetworkMessage::Version(version.clone()), NetworkMessage::Verack, payment]
            .map(p2p)
            .concat()
    };
    let _peers = upload_slowly(listen, coins.into_iter().map(messages));
    wait_until(|| node.status::<u64>("accepted") == before + 40);
}

#[test]
fn long_payments_that_wait_for_a_relays_window_keep_their_room() {
    let home = Home::new();
    let mint = home.start("--max-block-weight 100000000 --max-rejections 15");
    let coins = mint.fund(40);
    let frame = |coin| [hello(), submit(&toy::pay_with_data(coin, &[0; 90_000]))].concat();
    let frames: Vec<_> = coins.into_iter().map(frame).collect();
    // Repeats can take only open slots, which junk now holds for seconds at a time.
    frames.iter().for_each(|frame| drop(Wire::open(mint.listen(), frame).receive(1)));
    let flags = format!("--upstream {} --max-block-weight 100000000", mint.listen());
    let relay = home.start_in("relay", &flags).unwrap();
    wait_until(|| relay.status::<u64>("log_size") == mint.status::<u64>("log_size"));
    let junk = [hello(), claim(0).repeat(42)].concat();
    let _junk: Vec<_> =
        (0..10).map(|at| Wire::open_from(neighbour(at), relay.listen(), &junk)).collect();
    wait_until(|| mint.status::<u64>("rejected") >= 300);
    thread::scope(|scope| {
        for frame in &frames {
            scope.spawn(|| {
                let receipts = Wire::open(relay.listen(), &frame[..]).receive(1).receipts;
                assert_eq!(receipts.len(), 1, "the relay has hung up");
            });
        }
    });
}

#[test]
fn a_long_frame_that_was_read_ahead_still_waits_for_room() {
    let home = Home::new();
    let node = home.start("--max-rejections 100");
    let open = |bytes: &[u8]| Wire::open_from(NEIGHBOUR, node.listen(), [&hello(), bytes].concat());
    let mut wires: Vec<_> = (0..40).map(|_| open(&[])).collect();
    // With the address's entries spent, all read ahead behind their junk before any asks for room.
    let _junk = open(&claim(0).repeat(1300));
    wait_until(|| node.status::<u64>("rejected") >= 1256);
    let start = [claim(0), claim(MAX_PAYLOAD_LEN), vec![0; 8200]].concat();
    wires.iter_mut().for_each(|wire| wire.0.write_all(&start).unwrap());
    wires.iter_mut().for_each(|wire| drop(wire.receive(1)));

    // Whoever has room takes these bytes at once, and keeps them until it is closed as stalled.
    let before = received(&node, "clients");
    wires.iter_mut().for_each(|wire| drop(wire.0.write_all(&[0; 50_000])));
    wires.iter().for_each(|wire| wire.0.set_nonblocking(true).unwrap());
    let is_closed = |wire: &Wire| !wire.0.peek(&mut [0]).is_err_and(|it| it.kind() == WouldBlock);
    wait_until(|| {
        let given_room = (received(&node, "clients") - before) / 50_000;
        let closed = wires.iter().filter(|wire| is_closed(wire)).count();
        assert!(given_room <= closed + 8, "{given_room} had room, and {closed} are closed");
        closed >= 8
    });
}

#[test]
fn a_length_that_a_peer_claims_is_not_written_to() {
    let home = Home::new();
    let node = measured(&home, "--cores 8 --p2p-listen 127.0.0.1:0");
    let mut start = p2p(NetworkMessage::Inv(Vec::new()));
    start[4..7].copy_from_slice(b"tx\0");
    start[16..20].copy_from_slice(&400_000_u32.to_le_bytes());
    let before = memory(&node);
    let open = |at| Wire::open_from(neighbour(at), p2p_listen(&home), &start);
    let mut peers: Vec<_> = (0..40).map(open).collect();
    wait_until(|| received(&node, "p2p") == 40 * start.len());
    peers.iter_mut().for_each(|peer| peer.0.write_all(&[0]).unwrap());
    wait_until(|| received(&node, "p2p") == 40 * (start.len() + 1));
    let growth = memory(&node).saturating_sub(before);
    assert!(growth < 8 << 20, "memory grew by {} MiB", growth >> 20);
}
