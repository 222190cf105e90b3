//! A data folder that format version 1 wrote. `tests/golden/README.md` has the rules.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bitcoin::Transaction;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use coopmint_log::{Options, Writer};
use coopmint_protocol::{Height, Receipt};

use crate::files::{self, copy_all, wait_until};
use crate::home::{DATA, Home, assert_says};
use crate::toy;
use crate::user::User;

const NEWER: &str = "format version 2";

fn golden() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1")
}

/// A copy of the golden folder, and each payment in its ledger with its receipt.
fn copy() -> (Home, Vec<Transaction>, Vec<Receipt>) {
    let home = Home::new();
    copy_all(&golden(), &home.path(""));
    let payments =
        home.read("payments.hex").lines().map(|line| deserialize_hex(line).unwrap()).collect();
    let receipts =
        home.read("receipts.jsonl").lines().map(|line| Receipt::from_json(line).unwrap()).collect();
    (home, payments, receipts)
}

/// Sets the low byte of the version that follows a file's magic.
fn make_newer(path: &Path, magic_len: u64) {
    File::options().write(true).open(path).unwrap().write_all_at(&[2], magic_len).unwrap();
}

#[test]
fn a_node_opens_serves_and_continues_the_golden_folder() {
    let (home, payments, receipts) = copy();
    assert_eq!(home.ok(&format!("verify {DATA}")), home.read("verified.txt"));
    let mut node = home.start("");
    assert_says(&node.stderr(), "loaded the snapshot");
    assert_eq!(node.accept(&payments), receipts);
    assert_eq!(node.block(Height(102)).txdata[1..], payments[..2]);

    let next = toy::pay(toy::coins(&payments[2])[0]);
    node.accept(std::slice::from_ref(&next));
    node.seal(1);
    assert_eq!(node.block(Height(103)).txdata[1..], [payments[2].clone(), next]);
    node.stop().unwrap();
    assert!(!node.stderr().contains("rebuilding"), "{}", node.stderr());
    home.verify();
}

#[test]
fn a_newer_ledger_chain_or_key_is_refused_and_left_as_it_is() {
    for name in ["ledger/mark", "ledger/000000000000.seg", "chain.toml", "node.key"] {
        let (home, ..) = copy();
        let path = home.path(DATA).join(name);
        match fs::read_to_string(&path) {
            Ok(text) => fs::write(&path, text.replace("format = 1", "format = 2")).unwrap(),
            Err(_) => make_newer(&path, 8),
        }
        // Without a snapshot, the node reads the first segment too.
        fs::remove_dir_all(home.path(DATA).join("snapshots")).unwrap();
        let newer = fs::read(&path).unwrap();
        let complaint = home.refuses_to_start("");
        assert_says(&complaint, NEWER);
        assert_says(&complaint, name);
        assert!(fs::read(&path).unwrap() == newer, "{name}");
    }
}

#[test]
fn a_newer_snapshot_is_named_and_the_log_is_replayed_instead() {
    let (home, payments, receipts) = copy();
    files::list(&home.path(DATA).join("snapshots")).iter().for_each(|path| make_newer(path, 12));
    let node = home.start("");
    assert_says(&node.stderr(), NEWER);
    assert_eq!(node.accept(&payments), receipts);
}

#[test]
#[ignore = "writes into the source tree, and only a version that is not there yet"]
fn write_the_golden_folder() {
    assert!(!golden().exists(), "{} is never written again", golden().display());
    let home = Home::new();
    fs::create_dir(home.path(DATA)).unwrap();
    home.write("coopmint-data/node.key", format!("format = 1\nsecret = \"{}\"\n", "01".repeat(32)));
    let mut node = home.start("--segment-size 32KiB");
    let payments: Vec<_> = toy::chain(node.fund(2)[0]).take(3).collect();
    let mut receipts = node.accept(&payments[..1]);
    node.stop().unwrap();

    // The snapshot and the index end within block 102, so that replay must carry on from them.
    let mut node = home.start("--snapshot-after 1 --index-batch 104");
    wait_until(|| node.stderr().contains("wrote a snapshot"));
    receipts.extend(node.accept(&payments[1..2]));
    node.seal(1);
    node.client().unwrap().submit(b"a rejection").unwrap();
    receipts.extend(node.accept(&payments[2..]));
    node.stop().unwrap();

    // Closing a log gives back the space that it has reserved.
    Writer::open(&home.path(DATA).join("activity"), Options::default()).unwrap().close().unwrap();
    let line = |receipt| serde_json::to_string(receipt).unwrap() + "\n";
    home.write("receipts.jsonl", receipts.iter().map(line).collect::<String>());
    home.write(
        "payments.hex",
        payments.iter().map(|tx| serialize_hex(tx) + "\n").collect::<String>(),
    );
    home.write("verified.txt", home.ok(&format!("verify {DATA}")));
    copy_all(&home.path(""), &golden());
}
