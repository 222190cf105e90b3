//! A real disk that fills, and damage to a real folder.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use coopmint_protocol::{LogIndex, Receipt};

use crate::files::{self, flip_bit, wait_until};
use crate::home::{DATA, Home, assert_says, launch, skipped};
use crate::toy;
use crate::user::{User, verdict};
use crate::wire::{Wire, hello, submit};

/// A small tmpfs in a mount namespace of its own, which ends with this process however that ends.
struct SmallDisk {
    keeper: Child,
    root: PathBuf,
}

impl SmallDisk {
    fn mount(at: &Path) -> Option<SmallDisk> {
        let script = r#"mount -t tmpfs -o size=8m tmpfs "$0" && echo && read -r _"#;
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user", "--mount", "sh", "-c", script]).arg(at);
        let keeper = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
        let root = format!("/proc/{}/root{}", keeper.id(), at.display()).into();
        let mut disk = SmallDisk { keeper, root };
        disk.keeper.stdout.take()?.read_exact(&mut [0]).ok().map(|()| disk)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Waiting closes its input.
        self.keeper.wait().unwrap();
    }
}

#[test]
fn a_full_disk_stops_acks_with_a_clear_message_until_there_is_room() {
    let home = Home::new();
    let Some(disk) = SmallDisk::mount(&home.path("")) else {
        return skipped("this system does not allow a tmpfs to be mounted");
    };
    let (data, ballast) = (disk.root.join(DATA), disk.root.join("ballast"));
    let mut node = launch(home.command(), &data, "--segment-size 64KiB").unwrap();
    let bulky = |&coin| toy::pay_with_data(coin, &[0; 20_000]);
    let payments: Vec<_> = node.fund(40).iter().map(bulky).collect();
    let filled = io::copy(&mut io::repeat(1), &mut File::create(&ballast).unwrap());
    assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);

    let mut wire = Wire::open(node.listen(), hello());
    wire.0.write_all(&payments.iter().flat_map(submit).collect::<Vec<_>>()).unwrap();
    wait_until(|| node.status::<Option<String>>("stalled").is_some());
    assert_says(&node.status::<String>("stalled"), "the disk is full");
    wait_until(|| node.stderr().contains("the disk is full"));
    assert_eq!(node.get_error(&format!("/api/receipt/{}", payments[39].compute_txid())), 404);

    fs::remove_file(ballast).unwrap();
    let receipts = wire.receive(40).receipts;
    assert_eq!(receipts.iter().flat_map(verdict).count(), 40);
    assert_eq!(node.status::<Option<String>>("stalled"), None);
    drop(wire);
    node.stop().unwrap();
    assert_says(&home.ok(&format!("verify {}", data.display())), "The ledger is valid");
}

/// A stopped node whose ledger has several segments, and the payments in it.
fn history() -> (Home, Vec<(Transaction, Receipt)>) {
    let home = Home::new();
    let mut node = home.start("--segment-size 16KiB");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(200).collect();
    let receipts = node.accept(&chain);
    node.stop().unwrap();
    (home, chain.into_iter().zip(receipts).collect())
}

/// The segment that holds `transaction`, and the offset of its end.
fn locate(home: &Home, transaction: &Transaction) -> (PathBuf, u64) {
    let bytes = serialize(transaction);
    let search = |path: PathBuf| {
        let at =
            fs::read(&path).unwrap().windows(bytes.len()).position(|window| window == bytes)?;
        Some((path, (at + bytes.len()) as u64))
    };
    files::list(&home.path(DATA).join("ledger")).into_iter().find_map(search).unwrap()
}

#[test]
fn a_flipped_bit_in_signed_history_is_named_by_file_and_entry_and_nothing_is_cut_off() {
    let (home, payments) = history();
    for (payment, receipt) in [&payments[0], &payments[199]] {
        let (segment, end) = locate(&home, payment);
        flip_bit(&segment, end - 1);
        let name = segment.file_name().unwrap().display();
        let words = format!("{name} is damaged at entry {}", receipt.index);
        assert_says(&home.refuses_to_start(""), &words);
        assert_says(&home.fails(&format!("verify {DATA}")), &words);

        flip_bit(&segment, end - 1);
        let mut node = home.start("");
        assert_eq!(node.status::<LogIndex>("log_size"), payments[199].1.index.next());
        node.stop().unwrap();
    }
}

#[test]
fn a_missing_segment_is_named() {
    let (home, payments) = history();
    let (segment, _) = locate(&home, &payments[100].0);
    fs::remove_file(&segment).unwrap();
    let words = format!("{} is missing", segment.file_name().unwrap().display());
    assert_says(&home.refuses_to_start(""), &words);
    assert_says(&home.fails(&format!("verify {DATA}")), &words);
}

#[test]
fn a_zero_page_in_the_unsynced_tail_drops_only_what_was_never_signed() {
    let home = Home::new();
    let mut node = home.start("");
    let chain: Vec<_> = toy::chain(node.fund(1)[0]).take(101).collect();
    let signed = node.accept(&chain[..1]);
    // The mark says how much is durable. Putting it back makes all later records an unsynced tail.
    let mark = home.path(DATA).join("ledger/mark");
    let earlier_mark = fs::read(&mark).unwrap();
    node.accept(&chain[1..]);
    node.kill().unwrap();
    fs::write(&mark, earlier_mark).unwrap();
    let (segment, end) = locate(&home, &chain[10]);
    File::options().write(true).open(segment).unwrap().write_all_at(&[0; 4096], end).unwrap();

    let node = home.start("");
    assert_eq!(node.status::<u64>("log_size"), signed[0].index.0 + 11);
    assert_eq!(node.accept(&chain)[0], signed[0]);
    home.verify();
}

#[test]
fn a_damaged_snapshot_and_index_are_rebuilt_with_a_word_in_the_log() {
    let (home, payments) = history();
    let mut node = home.start("--snapshot-after 1 --index-batch 100");
    wait_until(|| node.stderr().contains("wrote a snapshot"));
    node.stop().unwrap();
    for file in
        ["snapshots", "index"].iter().flat_map(|part| files::list(&home.path(DATA).join(part)))
    {
        fs::write(file, "not what it was").unwrap();
    }
    let node = home.start("--index-batch 100");
    assert_says(&node.stderr(), "it is not a snapshot");
    assert_says(&node.stderr(), "rebuilding the index");
    let (chain, receipts): (Vec<_>, Vec<_>) = payments.into_iter().unzip();
    assert!(node.accept(&chain) == receipts);
}
