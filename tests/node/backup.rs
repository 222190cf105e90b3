//! Backing up a running node, and restoring the copy.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use coopmint_protocol::{Epoch, LogIndex};

use crate::files::wait_until;
use crate::home::{Home, assert_says};
use crate::toy;
use crate::user::User;

#[test]
fn a_backup_taken_under_load_restores_in_a_new_epoch_with_every_earlier_receipt() {
    let home = Home::new();
    let mut node = home.start("--segment-size 16KiB --snapshot-after 1");
    let coins = node.fund(3);
    let early: Vec<_> = toy::chain(coins[0]).take(100).collect();
    let receipts = node.accept(&early);
    wait_until(|| node.stderr().contains("wrote a snapshot"));

    let copied = AtomicBool::new(false);
    thread::scope(|scope| {
        let load = toy::chain(coins[1]).take(5000).take_while(|_| !copied.load(SeqCst));
        scope.spawn(|| load.for_each(|payment| drop(node.accept(&[payment]))));
        assert_says(&home.ok("backup copy"), "Copied");
        copied.store(true, SeqCst);
    });
    let late = [toy::pay(coins[2])];
    node.accept(&late);
    node.stop().unwrap();
    assert_says(&home.ok("verify copy"), "The ledger is valid");

    assert_says(&home.start_in("copy", "").unwrap_err(), "--new-epoch");
    assert_says(&home.start_in("copy", "--new-epoch 0").unwrap_err(), "a higher number");
    let mut restored = home.start_in("copy", "--new-epoch 1").unwrap();
    assert_says(&restored.stderr(), "loaded the snapshot");
    assert!(restored.accept(&early) == receipts);
    let size: LogIndex = restored.status("log_size");
    let again = restored.accept(&late).remove(0);
    assert_eq!((again.index, again.checkpoint.epoch), (size, Epoch(1)));
    restored.stop().unwrap();

    assert_eq!(home.start_in("copy", "").unwrap().status::<Epoch>("epoch"), Epoch(1));
    assert_says(&home.ok("verify copy"), "The ledger is valid");
}

#[test]
fn a_backup_overwrites_nothing_and_needs_a_ledger() {
    let home = Home::new();
    assert_says(&home.fails("backup copy"), "not a data folder");
    assert!(!home.path("copy").exists());
    home.start("").stop().unwrap();
    home.ok("backup copy");
    for target in ["copy", "coopmint-data"] {
        assert_says(&home.fails(&format!("backup {target}")), "is not empty");
    }
}
