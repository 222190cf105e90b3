//! What an address gets without paying, and what all of them get together.
//!
//! Each bound is a rate, so it is held against the time that the test has really taken.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use bitcoin::consensus::serialize;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use coopmint_devnet::NodeProcess;
use coopmint_protocol::frame::Cause;
use serde_json::{Value, json};

use crate::files::wait_until;
use crate::home::{DATA, Home};
use crate::toy;
use crate::user::{User, verdict};
use crate::wire::{NEIGHBOUR, Wire, claim, hello, rpc_head, submit};

const BATCH: usize = 256;

pub(crate) fn neighbour(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, 2 + number)
}

/// The most entries that a budget of `rate` has given since `start`.
fn most_entries(rate: f64, start: Instant) -> f64 {
    rate * (10.0 + start.elapsed().as_secs_f64()) + BATCH as f64
}

/// Sends junk from each of `sources` on a connection of its own, and hangs up without reading.
fn send_junk(node: SocketAddr, sources: impl Iterator<Item = Ipv4Addr>) {
    for source in sources {
        let mut wire =
            Wire::open_from(source, node, [hello(), claim(0).repeat(4 * BATCH)].concat());
        wire.0.read_exact(&mut [0]).unwrap();
    }
}

#[test]
fn junk_gets_no_more_by_hanging_up_and_coming_again() {
    let home = Home::new();
    let (start, node) = (Instant::now(), home.start("--max-rejections 10"));
    let coins = node.fund(1);
    let mut waiting: Vec<_> =
        (0..50).map(|_| Wire::open_from(NEIGHBOUR, node.listen(), hello())).collect();
    waiting.iter_mut().for_each(|wire| wire.0.read_exact(&mut [0]).unwrap());
    waiting.into_iter().for_each(|mut wire| wire.0.write_all(&claim(0).repeat(4 * BATCH)).unwrap());
    send_junk(node.listen(), [NEIGHBOUR; 50].into_iter());
    wait_until(|| node.status::<f64>("rejected") >= 356.0);

    // Even the address that is spent can pay.
    let paid = [hello(), submit(&toy::pay(coins[0]))].concat();
    assert!(
        verdict(&Wire::open_from(NEIGHBOUR, node.listen(), paid).receive(1).receipts[0]).is_ok()
    );
    assert!(node.status::<f64>("rejected") <= most_entries(10.0, start) + 1.0);
}

#[test]
fn all_addresses_together_have_a_bound_and_a_newcomer_still_gets_its_rejection() {
    let home = Home::new();
    let (start, node) = (Instant::now(), home.start(""));
    let junk = [hello(), claim(0).repeat(20 * BATCH)].concat();
    let _many: Vec<_> =
        (0..20).map(|at| Wire::open_from(neighbour(at), node.listen(), &junk)).collect();
    wait_until(|| node.status::<f64>("rejected") >= 5256.0);
    assert_eq!(
        Wire::open(node.listen(), [hello(), claim(0)].concat()).receive(1).receipts.len(),
        1
    );
    node.accept(&[toy::pay(node.fund(1)[0])]);
    assert!(node.status::<f64>("rejected") <= most_entries(500.0, start) + 2.0);
}

#[test]
fn a_relay_charges_for_junk_before_it_forwards_it_and_payers_go_past() {
    let home = Home::new();
    let (start, mint) = (Instant::now(), home.start("--max-rejections 100000"));
    let coins = mint.fund(1);
    let flags =
        format!("--upstream {} --max-rejections 10 --max-total-rejections 20", mint.listen());
    let relay = home.start_in("relay", &flags).unwrap();
    wait_until(|| relay.status::<u32>("height") == 101);
    let junk = [hello(), claim(0).repeat(20 * BATCH)].concat();
    let _many: Vec<_> =
        (0..5).map(|at| Wire::open_from(neighbour(at), relay.listen(), &junk)).collect();
    wait_until(|| mint.status::<f64>("rejected") >= 300.0);

    // Each payment earns a place for another, so these need little of the budget that is gone.
    relay.accept(&toy::chain(coins[0]).take(3000).collect::<Vec<_>>());
    assert!(mint.status::<f64>("rejected") <= most_entries(20.0, start));
}

/// A node whose open block holds many payments, and a sealed coin that one of them has spent.
fn with_a_large_open_block(home: &Home) -> (NodeProcess, toy::Coin) {
    let node =
        home.start("--max-block-weight 400000000 --p2p-listen 127.0.0.1:0 --segment-size 64MiB");
    let coin = node.fund(1)[0];
    node.accept(&toy::chain(coin).take(10_000).collect::<Vec<_>>());
    (node, coin)
}

/// Has four callers do `call` for some seconds. Requires that the node's CPU stays in the budget.
fn assert_metered(node: &NodeProcess, share: f64, call: impl Fn() + Sync) {
    const BURST_AND_SLACK_SECONDS: f64 = 2.0 + 1.5;
    let cpu = || node.status::<f64>("cpu_us") / 1e6;
    let (start, before, done) = (Instant::now(), cpu(), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    call();
                }
            });
        }
        thread::sleep(Duration::from_secs(6));
        done.store(true, Relaxed);
    });
    let (used, most) =
        (cpu() - before, BURST_AND_SLACK_SECONDS + share * start.elapsed().as_secs_f64());
    assert!(used < most, "it used {used} s of {most}");
}

#[test]
fn calls_that_read_the_open_block_are_metered() {
    let home = Home::new();
    let (node, spent) = with_a_large_open_block(&home);
    let params = json!([spent.outpoint.txid, spent.outpoint.vout, false]);
    assert_metered(&node, 0.25, || {
        assert!(node.http().call("gettxout", params.clone()).unwrap().is_object());
    });
}

#[test]
fn a_peer_that_asks_for_the_mempool_is_metered() {
    let home = Home::new();
    let node = with_a_large_open_block(&home).0;
    let running: Value = serde_json::from_str(&home.read(&format!("{DATA}/node.json"))).unwrap();
    let p2p: SocketAddr = running["p2p_listen"].as_str().unwrap().parse().unwrap();
    let (none, address) = (ServiceFlags::NONE, Address::new(&p2p, ServiceFlags::NONE));
    let version = VersionMessage::new(none, 0, address.clone(), address, 0, String::new(), 0);
    let messages =
        [NetworkMessage::Version(version), NetworkMessage::Verack, NetworkMessage::MemPool];
    let messages =
        messages.map(|message| serialize(&RawNetworkMessage::new(Magic::REGTEST, message)));
    assert_metered(&node, 0.5, || {
        Wire::open_from(NEIGHBOUR, p2p, messages.concat())
            .0
            .read_exact(&mut vec![0; 36 * 10_000])
            .unwrap();
    });
}

#[test]
fn the_mempools_totals_read_no_payment_twice() {
    let home = Home::new();
    let node = home.start("");
    let (coins, mark) = (node.fund(2), b"only this payment holds these words");
    let info = || node.http().call("getmempoolinfo", json!([])).unwrap();
    node.accept(&[toy::pay_with_data(coins[0], mark)]);
    assert_eq!(info()["size"], 1);

    let segment = home.path(DATA).join("ledger/000000000000.seg");
    let at =
        fs::read(&segment).unwrap().windows(mark.len()).position(|bytes| bytes == mark).unwrap();
    fs::File::options().write(true).open(segment).unwrap().write_all_at(b"?", at as u64).unwrap();
    node.accept(&[toy::pay(coins[1])]);
    assert_eq!(info()["size"], 2);
}

#[test]
fn requests_whose_bodies_never_finish_hold_no_others_up() {
    let home = Home::new();
    let node = home.start("");
    let unfinished =
        |len, sent| Wire::open(node.rpc_listen(), rpc_head(&node, len) + &" ".repeat(sent));
    let _small: Vec<_> = (0..20).map(|_| unfinished(100, 99)).collect();
    let _large: Vec<_> = (0..4).map(|_| unfinished(60 << 20, 1_100_000)).collect();
    for padding in [0, 10 << 20] {
        let call = " ".repeat(padding) + r#"{"method":"getblockcount"}"#;
        let mut wire = Wire::open(node.rpc_listen(), rpc_head(&node, call.len() as u64) + &call);
        assert_eq!(wire.http_status(), 200);
    }
}

#[test]
fn one_address_gives_way_to_others_on_a_full_listener() {
    let home = Home::new();
    let node = home.start("--max-connections 6 --max-http-connections 6");
    let connect = |_| {
        let mut wire = Wire::open_from(NEIGHBOUR, node.listen(), [hello(), claim(0)].concat());
        (wire.receive(1).cause, wire)
    };
    let hogs: Vec<_> = (0..7).map(connect).collect();
    assert_eq!([hogs[5].0, hogs[6].0], [None, Some(Cause::FULL)]);
    let get = |_| {
        let mut wire =
            Wire::open_from(NEIGHBOUR, node.rpc_listen(), "GET /health HTTP/1.1\r\n\r\n");
        (wire.http_status(), wire)
    };
    let hogs: Vec<_> = (0..7).map(get).collect();
    assert_eq!([hogs[5].0, hogs[6].0], [200, 503]);

    node.accept(&[toy::pay(node.fund(1)[0])]);
}

#[test]
fn a_known_follower_gets_in_though_its_own_address_holds_every_slot() {
    let home = Home::new();
    let key = home.ok("key --data-dir known");
    let mint = home.start(&format!("--max-connections 2 --max-followers 0 --known-follower {key}"));
    let _hogs = [0; 2].map(|_| mint.client().unwrap());
    let [known, stranger] = ["known", "stranger"]
        .map(|name| home.start_in(name, &format!("--upstream {}", mint.listen())).unwrap());
    mint.seal(3);
    wait_until(|| known.status::<u32>("height") == 3);
    wait_until(|| {
        stranger.status::<Value>("upstreams").to_string().contains("as many connections")
    });
}

#[test]
fn little_junk_is_ever_ahead_of_a_relays_payers_though_the_mint_is_slow_to_log_it() {
    let home = Home::new();
    let mint = home.start("--max-rejections 20");
    let coins = mint.fund(300);
    let relay = home.start_in("relay", &format!("--upstream {}", mint.listen())).unwrap();
    wait_until(|| relay.status::<u32>("height") == 101);
    let junk = [hello(), claim(0).repeat(16 * BATCH)].concat();
    let _many: Vec<_> =
        (0..50).map(|at| Wire::open_from(neighbour(at), relay.listen(), &junk)).collect();
    wait_until(|| mint.status::<u64>("rejected") >= 300);

    let before: u64 = mint.status("rejected");
    relay.accept(&coins.into_iter().map(toy::pay).collect::<Vec<_>>());
    // The relay's own budget would have let five thousand go first.
    assert!(mint.status::<u64>("rejected") - before < 500);
}

#[test]
fn a_thousand_payments_that_arrive_in_pieces_from_one_address_are_all_accepted() {
    crate::peers::allow_many_connections();
    let home = Home::new();
    let node = home.start("--max-block-weight 100000000 --segment-size 64MiB");
    let frame = |coin| [hello(), submit(&toy::pay_with_data(coin, &[0; 12_000]))].concat();
    let frames: Vec<_> = node.fund(1000).into_iter().map(frame).collect();
    let mut wires: Vec<_> =
        frames.iter().map(|bytes| Wire::open(node.listen(), &bytes[..3000])).collect();
    wires
        .iter_mut()
        .zip(&frames)
        .for_each(|(wire, bytes)| wire.0.write_all(&bytes[3000..]).unwrap());
    assert!(wires.iter_mut().all(|wire| verdict(&wire.receive(1).receipts[0]).is_ok()));
}

#[test]
fn large_batches_of_one_address_are_all_answered() {
    let home = Home::new();
    let node = home.start("");
    let payment = toy::pay_with_data(node.fund(1)[0], &[0; 90_000]);
    node.accept(std::slice::from_ref(&payment));
    let tip = node.http().call("getbestblockhash", json!([])).unwrap();
    let calls = (0..2).flat_map(|level| {
        vec![("getrawtransaction", json!([payment.compute_txid(), 2 * level])); 20]
    });
    let calls: Vec<_> = calls.chain([("getblock", json!([tip]))]).collect();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                assert!(node.http().batch(calls.clone()).unwrap().iter().all(Result::is_ok))
            });
        }
    });
}

#[test]
fn a_request_of_millions_of_values_is_refused_unparsed() {
    let home = Home::new();
    let node = home.start("");
    let call = format!(r#"{{"method":"help","params":[[{}0]]}}"#, "0,".repeat(1_000_000));
    let mut wire = Wire::open(node.rpc_listen(), rpc_head(&node, call.len() as u64) + &call);
    assert_eq!(wire.http_status(), 400);
}
