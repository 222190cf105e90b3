//! Bad input gets a typed answer, and never disturbs the valid payments around it.

use std::net::Shutdown;

use bitcoin::consensus::serialize;
use coopmint_protocol::frame::{Cause, Frame, MAX_PAYLOAD_LEN};
use coopmint_protocol::{ChainId, Hash, Level, Reason};
use serde_json::json;

use crate::cases::{Case, cases};
use crate::home::{Home, assert_says};
use crate::toy;
use crate::user::{User, verdict};
use crate::wire::{Wire, claim, encode, hello, submit};

/// Every case, each followed by a payment that spends the payment before it.
fn cases_among_payments(node: &impl User) -> Vec<(&'static str, Vec<u8>, Result<(), Reason>)> {
    let coins = node.fund(2);
    let (funding, cases) = cases(coins[0]);
    node.accept(&funding);
    node.seal(1);
    let pair = |(Case { name, bytes, verdict, .. }, payment)| {
        [(name, bytes, verdict), ("a payment", serialize(&payment), Ok(()))]
    };
    cases.into_iter().zip(toy::chain(coins[1])).flat_map(pair).collect()
}

#[test]
fn each_bad_transaction_on_a_connection_gets_a_signed_reason() {
    let home = Home::new();
    let node = home.start("");
    let mut sent = cases_among_payments(&node);
    sent.insert(2, ("the largest frame", vec![0; MAX_PAYLOAD_LEN], Err(Reason::TooLarge)));
    let batch: Vec<_> = sent.iter().map(|(_, bytes, _)| bytes).collect();
    let receipts = node.client().unwrap().submit_all(&batch).unwrap();
    for ((name, _, expected), receipt) in sent.iter().zip(&receipts) {
        assert_eq!(verdict(receipt).map(drop), *expected, "{name}");
    }
    home.verify();
}

#[test]
fn each_bad_call_in_an_rpc_batch_fails_alone() {
    let home = Home::new();
    let node = home.start("");
    let call = |(name, bytes, verdict): (_, _, Result<_, _>)| {
        (name, json!([const_hex::encode(bytes)]), verdict.is_ok())
    };
    let mut sent: Vec<_> = cases_among_payments(&node).into_iter().map(call).collect();
    sent.insert(2, ("not hex", json!(["xyz"]), false));
    sent.insert(5, ("not a string", json!([7]), false));
    let calls = sent.iter().map(|(_, params, _)| ("sendrawtransaction", params.clone()));
    for ((name, _, valid), answer) in sent.iter().zip(node.http().batch(calls).unwrap()) {
        assert_eq!(answer.is_ok(), *valid, "{name}: {answer:?}");
    }
}

#[test]
fn a_bad_frame_ends_its_connection_after_the_payments_before_it_are_answered() {
    for transport in ["", "--epoll"] {
        let home = Home::new();
        let node = home.start(transport);
        let mut payments = toy::chain(node.fund(1)[0]).peekable();
        for (bad, words) in [
            (vec![0xa5; 100], "format version 165"),
            ([&[2], &claim(0)[1..]].concat(), "format version 2 is not supported"),
            (claim(MAX_PAYLOAD_LEN + 1), "over the limit"),
            (claim(u32::MAX as usize), "over the limit"),
            (encode(&Frame::Unknown(99)), "not a submission"),
            (hello(), "not a submission"),
        ] {
            let (before, after) = (payments.next().unwrap(), payments.peek().unwrap());
            let bytes = [hello(), submit(&before), bad, submit(after)].concat();
            let ending = Wire::open(node.listen(), bytes).ending();
            assert_eq!(ending.cause, Some(Cause::BAD_FRAME));
            assert_says(&ending.message, words);
            assert!(matches!(&ending.receipts[..], [only] if verdict(only).is_ok()), "{ending:?}");
        }
    }
}

#[test]
fn a_sender_that_closes_its_side_in_mid_frame_still_gets_its_receipts() {
    for transport in ["", "--epoll"] {
        let home = Home::new();
        let node = home.start(transport);
        let payments = toy::chain(node.fund(1)[0]).take(3);
        let frames: Vec<_> = payments.flat_map(|payment| submit(&payment)).collect();
        let wire = Wire::open(node.listen(), [&hello(), &frames[..frames.len() - 1]].concat());
        wire.0.shutdown(Shutdown::Write).unwrap();
        assert_eq!(wire.ending().receipts.iter().flat_map(verdict).count(), 2);
    }
}

#[test]
fn a_bad_opening_is_refused_with_its_cause() {
    let home = Home::new();
    let node = home.start("");
    let elsewhere = Frame::Hello { chain_id: Some(ChainId(Hash([7; 32]))), level: Level::Final };
    for (opening, cause, words) in [
        (encode(&elsewhere), Cause::WRONG_CHAIN, "this node is on regtest"),
        (claim(0), Cause::BAD_FRAME, "must be a hello"),
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), Cause::BAD_FRAME, "format version"),
    ] {
        let ending = Wire::open(node.listen(), [opening, claim(0)].concat()).ending();
        assert_eq!((ending.cause, ending.receipts.len()), (Some(cause), 0));
        assert_says(&ending.message, words);
    }
    assert_eq!(Wire::open(node.rpc_listen(), hello()).http_status(), 400);
    assert_eq!(node.status::<u64>("log_size"), 1);
}
