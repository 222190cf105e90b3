//! All that is binary and comes from a socket: frames, entries, checkpoints, proofs,
//! the messages of links, activity records, and Bitcoin's P2P messages.

#![no_main]

#[path = "../../gateway/src/p2p/wire.rs"]
#[allow(dead_code, reason = "only reading is fuzzed")]
mod p2p;

use std::time::Duration;

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::p2p::Magic;
use coopmint_log::leaf_hash;
use coopmint_protocol::frame::{Frame, MAX_PAYLOAD_LEN};
use coopmint_protocol::{Checkpoint, Entry, ReceiptRun, Trust};
use coopmint_relay::Record;
use coopmint_relay::link::Message;

/// What [`p2p`] needs of the module that it lives in.
#[allow(dead_code, reason = "the cause is of no interest")]
enum End {
    Closed,
    Idle,
    Breach(&'static str),
}

impl From<std::io::Error> for End {
    fn from(_: std::io::Error) -> End {
        End::Closed
    }
}

fn frame(bytes: &[u8]) {
    let Ok(frame) = Frame::decode(bytes) else { return };
    assert!(Frame::measure(bytes, MAX_PAYLOAD_LEN).unwrap().unwrap() <= bytes.len());
    let mut again = Vec::new();
    frame.encode(&mut again);
    assert_eq!(Frame::decode(&again).as_ref(), Ok(&frame));
    if let Frame::Receipts(run) = frame {
        receipts(&run);
    }
}

/// A run holds just if each of its receipts does. Proofs are tried whatever the signature.
fn receipts(run: &ReceiptRun) {
    let trust = Trust::lone_mint(run.checkpoint.chain_id, run.checkpoint.signer);
    let (holds, head) = (run.check(&trust).is_ok(), run.checkpoint.head());
    let leaves: Vec<_> =
        run.entries.iter().map(|(entry, body)| leaf_hash(&entry.encode(), body)).collect();
    let is_proved = run.proof.verify(run.first, &leaves, &head).is_ok();
    let Ok(receipts) = run.receipts() else { return assert!(!is_proved) };
    for (receipt, leaf) in receipts.iter().zip(&leaves) {
        assert_eq!(receipt.proof.verify(receipt.index, leaf, &head).is_ok(), is_proved);
        assert_eq!(receipt.check(&trust).is_ok(), holds);
    }
}

/// `bytes` are a command and its payload, which get a good header, and then follow it bare.
fn bitcoin_messages(bytes: &[u8]) {
    let Some((command, payload)) = bytes.split_at_checked(12) else { return };
    let (len, checksum) = ((payload.len() as u32).to_le_bytes(), sha256d::Hash::hash(payload));
    let magic = &Magic::REGTEST.to_bytes();
    let stream = [magic, command, &len, &checksum[..4], payload, magic, bytes].concat();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let mut inbox = p2p::Inbox::new(&stream[..], Magic::REGTEST);
        let deadline = tokio::time::Instant::now() + Duration::from_secs(3600);
        while inbox.receive(deadline).await.is_ok() {}
    });
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    frame(bytes);
    bitcoin_messages(bytes);
    if let Ok(checkpoint) = Checkpoint::decode(bytes) {
        assert!(bytes.starts_with(&checkpoint.encode()));
    }
    if let Some((header, body)) = bytes.split_first_chunk() {
        assert!(Entry::decode(header).ok().is_none_or(|entry| entry.encode() == *header));
        let _ = Record::decode(header, body);
    }
    // The kinds of a link's messages.
    for kind in 40..=47 {
        let _ = Message::decode(kind, bytes);
    }
});
