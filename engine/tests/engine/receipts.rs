//! A transaction has one receipt, however often and whenever it is sent.

use bitcoin::{ScriptBuf, Witness};
use coopmint_engine::Error;
use coopmint_protocol::{Epoch, LogIndex};

use crate::files::{self, wait_until};
use crate::rig::Site;
use crate::toy;

#[test]
fn a_chain_of_five_thousand_is_accepted_in_order_from_one_batch() {
    let (site, coins) = Site::funded(1);
    let (mint, chain) = (site.start(), toy::chain(coins[0]).take(5000).collect::<Vec<_>>());
    mint.accept(&chain);
    assert!(mint.read_block(&mint.seal()).txdata[1..] == chain);
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn a_repeat_within_a_batch_shares_the_first_receipt() {
    let (site, coins) = Site::funded(1);
    let (mint, chain) = (site.start(), toy::chain(coins[0]).take(2).collect::<Vec<_>>());
    let size = mint.size();
    let receipts = mint.accept(&[0, 0, 1, 0, 1].map(|at| chain[at].clone()));
    let places: Vec<_> = receipts.iter().map(|receipt| receipt.index.0 - size.0).collect();
    assert_eq!(places, [0, 0, 1, 0, 1]);
    assert_eq!(mint.size().0, size.0 + 2);
}

#[test]
fn the_same_transaction_with_another_witness_gets_the_first_receipt() {
    let (site, coins) = Site::funded(1);
    let (mint, mut payment) = (site.start(), [toy::pay(coins[0])]);
    let first = mint.accept(&payment);
    payment[0].input[0].witness = Witness::from_slice(&[ScriptBuf::new()]);
    assert_eq!(mint.submit(&payment), first);
}

#[test]
fn the_first_receipt_outlasts_seals_index_flushes_snapshots_and_restarts() {
    let (mut site, coins) = Site::funded(1);
    site.storage.index_run_len = 64;
    let chain: Vec<_> = toy::chain(coins[0]).take(200).collect();
    let mint = site.start();
    let first = mint.accept(&chain);
    let check = |mint: &crate::rig::Running| {
        let size = mint.size();
        assert!(mint.submit(&chain) == first);
        assert_eq!(mint.size(), size);
    };
    check(&mint);
    mint.seal();
    check(&mint);

    let index_files = || files::list(&site.path().join("index"));
    let unflushed = index_files();
    let mint = mint.with(|ledger| ledger.upkeep().keep_indexed());
    wait_until(|| {
        check(&mint);
        index_files() != unflushed
    });
    check(&mint);
    drop(mint);
    check(&site.start());
    site.start().upkeep().write_snapshot().unwrap();
    check(&site.start());
}

#[test]
fn a_new_epoch_must_be_later_and_leaves_old_receipts_as_they_were() {
    let (mut site, coins) = Site::funded(2);
    let [old, new] = [0, 1].map(|at| [toy::pay(coins[at])]);
    let first = site.start().accept(&old);
    site.options.new_epoch = Some(Epoch(0));
    assert!(matches!(site.open(), Err(Error::StaleEpoch(Epoch(0)))));

    site.options.new_epoch = Some(Epoch(5));
    let mint = site.start();
    assert_eq!(mint.submit(&old), first);
    let receipt = mint.accept(&new).remove(0);
    assert_eq!((receipt.entry.epoch, receipt.checkpoint.epoch), (Epoch(5), Epoch(5)));
    assert_eq!(site.audit().unwrap().digest, mint.digest());
}

#[test]
fn there_is_no_receipt_beyond_what_is_signed() {
    let site = Site::new();
    let mint = site.start();
    for index in [mint.size(), LogIndex(u64::MAX)] {
        assert!(matches!(mint.receipt(index), Err(Error::NoEntry(_))), "{index}");
    }
}
