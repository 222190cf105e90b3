//! The limits on what peers may ask, and what a peer is told at each.

use std::io::Write;

use coopmint_protocol::ClientError;
use coopmint_protocol::frame::Cause;

use crate::files::wait_until;
use crate::home::Home;
use crate::toy;
use crate::user::{User, verdict};
use crate::wire::{NEIGHBOUR, Wire, claim, hello, rpc_head, submit};

const STATUS: &str = "GET /api/status HTTP/1.1\r\n\r\n";

#[test]
fn a_connection_over_the_limit_is_told_so_and_gets_in_when_another_leaves() {
    let home = Home::new();
    let node = home.start("--max-connections 2 --max-http-connections 1");
    let admitted = [0; 2].map(|_| node.client().unwrap());
    let refusal = node.client().unwrap_err();
    assert!(matches!(refusal.downcast(), Ok(ClientError::Refused { cause: Cause::FULL, .. })));
    drop(admitted);
    wait_until(|| node.client().is_ok());

    let mut admitted = Wire::open(node.rpc_listen(), STATUS);
    assert_eq!(admitted.http_status(), 200);
    assert_eq!(Wire::open(node.rpc_listen(), STATUS).http_status(), 503);
    drop(admitted);
    wait_until(|| Wire::open(node.rpc_listen(), STATUS).http_status() == 200);
}

#[test]
fn a_connection_that_sends_no_whole_frame_is_closed_as_idle() {
    let home = Home::new();
    let node = home.start("--idle-timeout 500ms");
    let openings = [vec![], hello(), [hello(), claim(100)].concat()];
    for wire in openings.map(|opening| Wire::open(node.listen(), opening)) {
        assert_eq!(wire.ending().cause, Some(Cause::IDLE));
    }
    assert_eq!(Wire::open(node.rpc_listen(), rpc_head(&node, 100)).http_status(), 408);
}

#[test]
fn only_addresses_on_the_allow_list_get_in() {
    let home = Home::new();
    let node = home.start("--allow 127.0.0.2/31 --allow 127.0.0.9");
    assert_eq!(Wire::open(node.listen(), hello()).ending().cause, Some(Cause::NOT_ALLOWED));
    assert_eq!(Wire::open(node.rpc_listen(), STATUS).http_status(), 403);

    let mut allowed = Wire::open_from(NEIGHBOUR, node.listen(), [hello(), claim(0)].concat());
    assert_eq!(allowed.receive(1).receipts.len(), 1);
    assert_eq!(Wire::open_from(NEIGHBOUR, node.rpc_listen(), STATUS).http_status(), 200);
}

#[test]
fn an_address_that_causes_many_rejections_is_slowed_and_others_are_not() {
    const BATCH: usize = 256;
    let home = Home::new();
    let mut node = home.start("--max-rejections 1 --cores 1");
    let payments = toy::chain(node.fund(1)[0]).take(20);
    let mut honest = Wire::open(node.listen(), hello());
    let mut noisy = Wire::open_from(NEIGHBOUR, node.listen(), hello());
    noisy.0.write_all(&claim(0).repeat(BATCH)).unwrap();
    assert_eq!(noisy.receive(BATCH).receipts.len(), BATCH);

    // It now owes minutes. The batch that the node was waiting for may still pass, but a new
    // connection brings no new allowance.
    noisy.0.write_all(&claim(0).repeat(10 * BATCH)).unwrap();
    let _again =
        Wire::open_from(NEIGHBOUR, node.listen(), [hello(), claim(0).repeat(2 * BATCH)].concat());
    for payment in payments {
        honest.0.write_all(&submit(&payment)).unwrap();
        assert!(verdict(&honest.receive(1).receipts[0]).is_ok());
    }
    assert!(node.status::<usize>("rejected") <= 2 * BATCH);
    node.stop().unwrap();
}

#[test]
fn a_request_over_the_limit_is_refused_before_it_is_read() {
    let home = Home::new();
    let node = home.start("");
    for len in [(64 << 20) + 1, 1 << 60] {
        assert_eq!(Wire::open(node.rpc_listen(), rpc_head(&node, len)).http_status(), 413);
    }
    let endless_head = format!("GET /api/status HTTP/1.1\r\nX: {}", "x".repeat(70_000));
    assert_eq!(Wire::open(node.rpc_listen(), endless_head).http_status(), 431);
}
