//! A disk that fails a sync, or fills.

use std::sync::Arc;

use bitcoin::consensus::serialize;
use coopmint_engine::Error;
use coopmint_log::sim::Disk;
use coopmint_protocol::LogIndex;

use crate::files::wait_until;
use crate::rig::{Running, Site};
use crate::toy::{self, Coin};

fn on_disk(seed: u64) -> (Site, Vec<Coin>, Arc<Disk>) {
    let ((mut site, coins), disk) = (Site::funded(10), Disk::new(seed));
    site.storage.log.storage = disk.clone();
    (site, coins, disk)
}

/// Sends large payments until the mint stalls. Returns the entry that is left waiting.
fn fill(mint: &Running, coins: &[Coin]) -> LogIndex {
    let send = |&coin| {
        let index = mint.admit(&[serialize(&toy::pay_with_data(coin, &[0; 50_000]))]).unwrap()[0];
        wait_until(|| mint.size() > index || mint.mint.stalled().is_some());
        index
    };
    coins.iter().map(send).find(|&index| mint.size() <= index).expect("the reserve runs out")
}

#[test]
fn after_one_failed_sync_nothing_is_acknowledged_though_the_next_would_succeed() {
    for seed in 0..10 {
        let (site, coins, disk) = on_disk(seed);
        let [before, during] = [0, 1].map(|at| [toy::pay(coins[at])]);
        let mut mint = site.start();
        let receipts = mint.accept(&before);

        disk.fail_next_sync();
        let index = mint.admit(&[serialize(&during[0])]).unwrap()[0];
        assert!(matches!(mint.await_receipt(index), Err(Error::Stopped)));
        assert!(matches!(mint.admit(&[serialize(&during[0])]), Err(Error::Stopped)));
        assert!(mint.stop().unwrap_err().to_string().contains("cannot sync"));
        assert_eq!((mint.size(), mint.find(during[0].compute_txid()).unwrap()), (index, None));
        drop(mint);

        // What the failed sync dropped still reads well. The restart must not rely on that.
        let late = site.start().accept(&during);
        disk.power_loss();
        let mint = site.start();
        assert_eq!((mint.submit(&before), mint.submit(&during)), (receipts, late));
    }
}

#[test]
fn a_full_disk_holds_payments_back_and_says_so_until_there_is_room() {
    let (site, coins, disk) = on_disk(0);
    let mint = site.start();
    disk.set_full(true);
    let waiting = fill(&mint, &coins);
    assert!(mint.mint.stalled().unwrap().contains("the disk is full"));
    let attempts = disk.operations();
    wait_until(|| disk.operations() > attempts + 2);
    assert_eq!(mint.size(), waiting);
    mint.await_receipt(LogIndex(waiting.0 - 1)).unwrap();

    disk.set_full(false);
    mint.await_receipt(waiting).unwrap();
    assert_eq!(mint.mint.stalled(), None);
    mint.read_block(&mint.seal());
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn a_mint_on_a_full_disk_can_be_stopped() {
    let (site, coins, disk) = on_disk(0);
    let mut mint = site.start();
    disk.set_full(true);
    let waiting = fill(&mint, &coins);
    assert!(matches!(mint.stop(), Err(Error::Log(error)) if error.is_disk_full()));
    assert!(matches!(mint.await_receipt(waiting), Err(Error::Stopped)));
    drop(mint);
    disk.set_full(false);
    assert!(site.start().size() >= waiting);
}
