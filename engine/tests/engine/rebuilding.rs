//! Snapshots and the index only save time: whatever befalls them, the log has the truth.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use coopmint_engine::Error;
use coopmint_protocol::{Event, Hash, Receipt};

use crate::files::{self, flip_bit, wait_until};
use crate::rig::Site;
use crate::toy;

/// A stopped mint with two snapshots, ten entries after each, and an index on disk.
struct History {
    site: Site,
    receipts: Vec<Receipt>,
    digest: Hash,
}

impl History {
    /// Histories of different `width` share only their first blocks.
    fn new(width: usize) -> History {
        let (mut site, coins) = Site::funded(width);
        site.storage.index_run_len = 55;
        let (mint, mut payments, mut receipts) = (site.start(), toy::chain(coins[0]), Vec::new());
        for _ in 0..2 {
            receipts.extend(mint.accept(&[payments.next().unwrap()]));
            mint.upkeep().write_snapshot().unwrap();
            receipts.extend(mint.accept(&payments.by_ref().take(9).collect::<Vec<_>>()));
            mint.seal();
        }
        let digest = mint.digest();
        drop(mint);
        assert_eq!(site.start().replayed, 10);
        History { site, receipts, digest }
    }

    /// Starts a copy that `harm` has been at. Returns how many entries it replayed.
    fn survives(&self, harm: impl FnOnce(&Path)) -> u64 {
        let site = self.site.copy();
        harm(site.path());
        let mint = site.start().with(|ledger| ledger.upkeep().keep_indexed());
        assert_eq!(mint.digest(), self.digest);
        for receipt in &self.receipts {
            let Event::Accepted { txid, .. } = receipt.entry.event else { unreachable!() };
            wait_until(|| match mint.find(txid) {
                Err(Error::Reindexing) => false,
                found => {
                    assert_eq!(found.unwrap(), Some(receipt.index));
                    true
                }
            });
        }
        mint.replayed
    }
}

fn snapshots(dir: &Path) -> Vec<PathBuf> {
    files::list(&dir.join("snapshots"))
}

type Corruption = Box<dyn Fn(&Path)>;

/// Ways to harm a file, each with a name.
fn harms() -> Vec<(String, Corruption)> {
    let len = |path: &Path| fs::metadata(path).unwrap().len();
    let cut = |path: &Path, len| File::options().write(true).open(path).unwrap().set_len(len);
    let mut harms: Vec<(String, Corruption)> = vec![
        ("removed".into(), Box::new(|path| fs::remove_file(path).unwrap())),
        ("emptied".into(), Box::new(move |path| cut(path, 0).unwrap())),
        ("halved".into(), Box::new(move |path| cut(path, len(path) / 2).unwrap())),
        ("a byte short".into(), Box::new(move |path| cut(path, len(path) - 1).unwrap())),
    ];
    for tenth in 0..=10 {
        let flip = move |path: &Path| flip_bit(path, (len(path) - 1) * tenth / 10);
        harms.push((format!("a bit flipped {tenth} tenths in"), Box::new(flip)));
    }
    harms
}

#[test]
fn a_damaged_snapshot_gives_way_to_the_one_before() {
    let history = History::new(20);
    for (name, harm) in harms() {
        assert_eq!(history.survives(|dir| harm(&snapshots(dir)[1])), 21, "{name}");
    }
}

#[test]
fn without_a_good_snapshot_the_whole_log_is_replayed() {
    let history = History::new(20);
    let replayed =
        history.survives(|dir| snapshots(dir).iter().for_each(|path| flip_bit(path, 99)));
    assert_eq!(replayed, history.site.audit().unwrap().head.size.0);
}

#[test]
fn the_snapshots_and_index_of_another_history_are_not_believed() {
    let (history, other) = (History::new(20), History::new(21));
    let replayed = history.survives(|dir| {
        for part in ["snapshots", "index"] {
            fs::remove_dir_all(dir.join(part)).unwrap();
            files::copy_all(&other.site.path().join(part), &dir.join(part));
        }
    });
    assert_eq!(replayed, history.site.audit().unwrap().head.size.0);
}

#[test]
fn harm_to_any_file_of_the_index_hides_no_transaction() {
    let history = History::new(20);
    let home = history.site.path();
    let mut parts = files::list(&home.join("index"));
    parts.retain(|path| fs::metadata(path).unwrap().len() > 0);
    assert!(parts.len() > 2);
    for part in parts.iter().map(|path| path.strip_prefix(home).unwrap()) {
        for (name, harm) in harms() {
            println!("{}: {name}", part.display());
            history.survives(|dir| harm(&dir.join(part)));
        }
    }
}

#[test]
fn snapshots_are_written_as_the_ledger_grows_and_two_are_kept() {
    let (mut site, coins) = Site::funded(1);
    site.storage.snapshot_after = 1;
    let (mint, mut payments) =
        (site.start().with(|ledger| ledger.upkeep().keep_archived()), toy::chain(coins[0]));
    let is_whole = |path: &PathBuf| path.extension().is_some_and(|end| end == "snapshot");
    let whole = || snapshots(site.path()).into_iter().filter(is_whole).collect::<Vec<_>>();
    wait_until(|| whole().len() == 1);
    let first = whole().remove(0);
    for _ in 0..2 {
        mint.accept(&[payments.next().unwrap()]);
        mint.upkeep().write_snapshot().unwrap();
    }
    assert_eq!(whole().len(), 2);
    assert!(!first.exists());
}
