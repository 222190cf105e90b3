//! Pruning drops old transactions' bytes and nothing else. Backups, pruned or not, restore.

use std::fs;

use bitcoin::Transaction;
use coopmint_engine::{Error, back_up};
use coopmint_protocol::{LogIndex, Receipt};

use crate::files::{self, flip_bit};
use crate::rig::Site;
use crate::toy;

const BLOCK_LEN: usize = 60;

/// A stopped mint that keeps `keep_blocks`, after six blocks with a snapshot in the midst of each.
fn pruned(keep_blocks: u32) -> (Site, Vec<Transaction>, Vec<Receipt>) {
    let (mut site, coins) = Site::funded(1);
    site.storage.keep_blocks = Some(keep_blocks);
    site.storage.log.segment_bytes = 4 << 10;
    let chain: Vec<_> = toy::chain(coins[0]).take(6 * BLOCK_LEN).collect();
    let (mint, mut receipts) = (site.start(), Vec::new());
    for (early, late) in chain.chunks(BLOCK_LEN).map(|block| block.split_at(BLOCK_LEN / 2)) {
        receipts.extend(mint.accept(early));
        mint.upkeep().write_snapshot().unwrap();
        receipts.extend(mint.accept(late));
        mint.seal();
    }
    drop(mint);
    (site, chain, receipts)
}

/// The number of payments whose bytes are gone. They must be the oldest.
fn gone(site: &Site, receipts: &[Receipt]) -> usize {
    let mint = site.start();
    let kept: Vec<_> =
        receipts.iter().map(|it| mint.entry(it.index).unwrap().1.is_some()).collect();
    assert!(kept.is_sorted());
    kept.partition_point(|kept| !kept)
}

#[test]
fn pruning_stops_at_the_kept_blocks_and_at_what_the_older_snapshot_needs() {
    for (keep_blocks, prunable) in [(0, 4), (3, 2)] {
        let (site, _, receipts) = pruned(keep_blocks);
        assert_eq!(gone(&site, &receipts).div_ceil(BLOCK_LEN), prunable);
    }
}

#[test]
fn a_pruned_transaction_keeps_its_receipt_and_its_branch() {
    let (site, chain, receipts) = pruned(0);
    fs::remove_dir_all(site.path().join("index")).unwrap();
    let mint = site.start();
    assert!(mint.submit(&chain) == receipts);
    let block = mint.blocks().at(crate::rig::verdict(&receipts[5]).unwrap()).unwrap();
    assert_eq!(mint.entry(receipts[5].index).unwrap().1, None);
    assert_eq!(mint.blocks().merkle_branch(&block, receipts[5].index).unwrap().position, 6);

    let audit = site.audit().unwrap();
    assert_eq!(audit.digest, mint.digest());
    assert!(audit.replayed_from > LogIndex(0));
}

#[test]
fn a_pruned_ledger_restarts_from_either_snapshot_and_says_so_when_it_has_none() {
    let (site, ..) = pruned(0);
    let (digest, tip) = (site.start().digest(), site.copy().start().seal());
    let snapshots = files::list(&site.path().join("snapshots"));
    flip_bit(&snapshots[1], 99);
    assert_eq!(site.start().digest(), digest);
    assert_eq!(site.copy().start().seal(), tip);
    flip_bit(&snapshots[0], 99);
    assert!(matches!(site.open(), Err(Error::Unrecoverable(_))));
}

#[test]
fn the_backup_of_a_running_pruned_mint_restores() {
    let (site, chain, receipts) = pruned(0);
    let (mint, backup) = (site.start(), Site::new());
    assert_eq!(back_up(site.path(), backup.path()).unwrap(), mint.size());
    let restored = backup.start();
    assert_eq!(restored.digest(), mint.digest());
    assert!(restored.submit(&chain) == receipts);
}

#[test]
fn a_backup_that_could_not_be_restored_is_an_error() {
    let (site, ..) = pruned(0);
    fs::remove_dir_all(site.path().join("snapshots")).unwrap();
    let error = back_up(site.path(), Site::new().path()).unwrap_err();
    assert!(error.to_string().contains("pruned beyond"), "{error}");
}
