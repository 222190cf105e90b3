//! Format version 1, pinned by the files in `golden/v1`. `tests/golden/README.md` has the rules.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, BlockHash, Network, Txid, Wtxid};
use coopmint_log::{Frontier, RangeProof, body_hash, leaf_hash};
use coopmint_protocol::frame::{Cause, Frame, MAX_PAYLOAD_LEN, Welcome};
use coopmint_protocol::{
    Chain, Checkpoint, Entry, Epoch, Event, Founder, Height, Level, LogIndex, Reason, Receipt,
    ReceiptRun, SigningKey, Timestamp, Trust,
};

const NEWER: &str = "format version 2 is not supported";

/// Requires the golden file `name` to hold `text`.
#[track_caller]
fn pin(name: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1").join(name);
    if std::env::var_os("COOPMINT_ADD_GOLDEN").is_some() && !path.exists() {
        File::create_new(&path).unwrap().write_all(text.as_bytes()).unwrap();
    }
    assert_eq!(fs::read_to_string(path).unwrap(), text, "{name}");
}

#[track_caller]
fn pin_bytes(name: &str, bytes: &[u8]) {
    pin(&format!("{name}.hex"), &(const_hex::encode(bytes) + "\n"));
}

fn newer(bytes: &[u8]) -> Vec<u8> {
    [&[2], &bytes[1..]].concat()
}

fn key(digits: &str) -> SigningKey {
    digits.repeat(32).parse().unwrap()
}

/// Bytes that all differ, so that a change of order shows.
fn pattern() -> [u8; 32] {
    std::array::from_fn(|at| at as u8)
}

fn entries() -> [(&'static str, Entry); 4] {
    let entry = |event| Entry { epoch: Epoch(3), time: Timestamp(1_700_000_000_123_456), event };
    let (txid, height) = (Txid::from_byte_array(pattern()), Height(70_000));
    let (fee, hash) = (Amount::from_sat(5_000_000_001), Wtxid::from_byte_array(pattern()));
    [
        ("epoch-start", entry(Event::EpochStart { mint: key("01").public() })),
        ("rejected", entry(Event::Rejected { hash, reason: Reason::MissingOrSpent })),
        ("accepted", entry(Event::Accepted { txid, height, fee, weight: 561, sigops: 260 })),
        ("seal", entry(Event::Seal { hash: BlockHash::from_byte_array(pattern()), height })),
    ]
}

/// The receipts of the middle two of those entries. Each entry's body is its name.
fn run() -> ReceiptRun {
    let entries = entries().map(|(name, entry)| (entry, body_hash(name.as_bytes())));
    let leaves = entries.map(|(entry, body)| leaf_hash(&entry.encode(), &body));
    let mut tree = Frontier::default();
    leaves.iter().for_each(|&leaf| tree.push(leaf));
    ReceiptRun {
        level: Level::Final,
        first: LogIndex(1),
        entries: entries[1..3].into(),
        proof: RangeProof(vec![leaves[0], leaves[3]]),
        checkpoint: Checkpoint::sign(&key("01"), Chain::regtest().id(), Epoch(3), tree.head()),
        certificate: Vec::new(),
    }
}

#[test]
fn entries_are_pinned() {
    for (name, entry) in entries() {
        pin_bytes(&format!("entry-{name}"), &entry.encode());
        assert_eq!(Entry::decode(&entry.encode()), Ok(entry));
        let error = Entry::decode(&newer(&entry.encode()).try_into().unwrap()).unwrap_err();
        assert!(error.to_string().contains(NEWER));
    }
}

#[test]
fn an_entry_has_one_encoding() {
    for (_, entry) in entries() {
        for bit in 0..8 * entry.encode().len() {
            let mut header = entry.encode();
            header[bit / 8] ^= 1 << (bit % 8);
            assert!(Entry::decode(&header).ok().is_none_or(|read| read.encode() == header));
        }
    }
}

#[test]
fn the_codes_and_names_of_reasons_are_pinned() {
    let line = |code: u16| format!("{code} {}\n", Reason::try_from(code.to_string()).unwrap());
    pin("reasons.txt", &(1..=17).map(line).collect::<String>());
}

#[test]
fn a_checkpoint_is_pinned_and_every_bit_of_it_is_signed() {
    let (checkpoint, bytes) = (run().checkpoint, run().checkpoint.encode());
    pin_bytes("checkpoint", &bytes);
    assert_eq!(Checkpoint::decode(&bytes), Ok(checkpoint));
    assert!(checkpoint.is_signed());
    assert!(Checkpoint::decode(&newer(&bytes)).unwrap_err().to_string().contains(NEWER));
    for bit in 0..8 * bytes.len() {
        let mut altered = bytes.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(!Checkpoint::decode(&altered).is_ok_and(|read| read.is_signed()), "bit {bit}");
    }
}

#[test]
fn frames_are_pinned() {
    let chain_id = Chain::regtest().id();
    let welcome = Welcome { chain_id, node: key("02").public(), mint: key("01").public() };
    for (name, frame) in [
        ("hello", Frame::Hello { chain_id: Some(chain_id), level: Level::Final }),
        ("hello-any-chain", Frame::Hello { chain_id: None, level: Level::Accepted }),
        ("welcome", Frame::Welcome(welcome.into())),
        ("submit", Frame::Submit(&pattern())),
        ("receipts", Frame::Receipts(run().into())),
        ("goodbye", Frame::Goodbye { cause: Cause::STOPPING, message: "the node is stopping" }),
    ] {
        let mut bytes = Vec::new();
        frame.encode(&mut bytes);
        pin_bytes(&format!("frame-{name}"), &bytes);
        assert_eq!(Frame::measure(&bytes, MAX_PAYLOAD_LEN), Ok(Some(bytes.len())));
        assert_eq!(Frame::decode(&bytes), Ok(frame));
        assert!((0..bytes.len()).all(|len| Frame::decode(&bytes[..len]).is_err()));
        let error = Frame::measure(&newer(&bytes)[..1], MAX_PAYLOAD_LEN).unwrap_err();
        assert!(error.to_string().contains(NEWER));
    }
}

#[test]
fn receipts_are_pinned() {
    let trust = Trust::lone_mint(Chain::regtest().id(), key("01").public());
    for (name, receipt) in ["rejected", "accepted"].into_iter().zip(run().receipts().unwrap()) {
        let text = receipt.to_json() + "\n";
        pin(&format!("receipt-{name}.json"), &text);
        assert_eq!(Receipt::from_json(&text).as_ref(), Ok(&receipt));
        assert_eq!(receipt.check(&trust), Ok(()));
    }
    let error = Receipt::from_json(r#"{"format": 2, "all": "else differs"}"#).unwrap_err();
    assert!(error.to_string().contains(NEWER));
}

#[test]
fn a_chain_file_and_the_ids_of_chains_are_pinned() {
    let mut rules = Chain::regtest().rules().clone();
    (rules.name, rules.magic, rules.addresses) = ("village".into(), *b"mint", Network::Bitcoin);
    (rules.halving_interval, rules.max_block_weight) = (210_000, 34_000_000_000);
    rules.founders = vec![
        Founder { key: key("01").public(), stake: 3 },
        Founder { key: key("02").public(), stake: 1 },
    ];
    let chain = Chain::new(rules).unwrap();
    pin("chain.toml", &chain.to_toml());
    pin("chain-ids.txt", &format!("regtest {}\nvillage {}\n", Chain::regtest().id(), chain.id()));
    assert_eq!(Chain::from_toml(&chain.to_toml()).unwrap(), chain);
    let error = Chain::from_toml("format = 2\nall = 'else differs'").unwrap_err();
    assert!(error.to_string().contains(NEWER));
}
