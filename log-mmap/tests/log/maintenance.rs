//! Pruning, copying, and setting a tail aside.

use std::{fs, path::Path};

use coopmint_log::{Error, Reader, Writer, set_aside, set_aside_with};

use crate::support::{History, Rig, at, is_precious, read, snapshot};
use crate::twin;

fn disk_use(dir: &Path) -> usize {
    snapshot(dir).values().map(Vec::len).sum()
}

fn bodies(reader: &Reader) -> Vec<bool> {
    let entries = read(reader, at(0)..reader.size()).unwrap();
    entries.iter().map(|(_, body)| body.is_some()).collect()
}

#[test]
fn pruning_frees_old_bodies_and_keeps_everything_else() {
    let mut rig = Rig::new(1, 16384);
    rig.body_lens = 1000..3000;
    let mut writer = rig.open();
    (0..20).for_each(|_| rig.commit(&mut writer, 10));
    let (reader, before) = (writer.reader(), disk_use(&rig.dir));
    rig.history.check(&reader);
    let held = reader.span(at(0)..at(5)).unwrap();
    let segment_of_150 = rig.locate(150).0;
    let boundary = (0..=150).find(|&index| rig.locate(index).0 == segment_of_150).unwrap();

    reader.prune(at(150), is_precious).unwrap();
    let entries = rig.history.entries.iter().enumerate();
    let expected: Vec<_> =
        entries.map(|(index, entry)| index >= boundary || is_precious(&entry.header)).collect();
    assert_eq!(bodies(&reader), expected);
    assert!(disk_use(&rig.dir) < before - 150_000);
    assert!(held.iter().all(|record| record.unwrap().body.is_some()));
    rig.history.prunable = boundary;
    rig.commit(&mut writer, 10);
    rig.history.check(&reader);

    writer.close().unwrap();
    rig.disk.power_loss();
    let writer = rig.open();
    let operations = rig.disk.operations();
    writer.reader().prune(at(150), |_| panic!("a pruned segment is not read again")).unwrap();
    assert_eq!(rig.disk.operations(), operations);
    rig.history.check(&writer.reader());
}

#[test]
fn pruning_needs_a_live_writer_and_can_wait_out_a_full_disk() {
    let mut rig = Rig::filled(2, 1024, 5);
    let orphan = rig.open().reader();
    for reader in [orphan, rig.view()] {
        assert!(matches!(reader.prune(at(35), is_precious), Err(Error::ReadOnly { .. })));
    }
    let writer = rig.open();
    rig.disk.set_full(true);
    assert!(writer.reader().prune(at(35), is_precious).unwrap_err().is_disk_full());
    rig.history.check(&writer.reader());
    rig.disk.set_full(false);
    writer.reader().prune(at(35), is_precious).unwrap();
    rig.history.prunable = 35;
    rig.history.check(&writer.reader());
    assert!(bodies(&writer.reader()).contains(&false));
}

#[test]
fn a_copy_is_a_durable_log_that_ends_at_the_last_note() {
    let mut rig = Rig::new(3, 2048);
    let mut writer = rig.open();
    let (reader, copy) = (writer.reader(), rig.beside("copy"));
    assert_eq!(reader.copy_to(&rig.beside("empty")).unwrap(), twin::head(&[]));
    History::default().check(&Reader::open(&rig.beside("empty")).unwrap());

    (0..8).for_each(|_| rig.commit(&mut writer, 6));
    writer.append(&rig.invent(30)).unwrap();
    writer.sync().unwrap();
    rig.history.cut(48);
    assert_eq!(reader.copy_to(&copy).unwrap(), rig.history.head());
    assert!(matches!(reader.copy_to(&copy), Err(Error::Occupied { .. })));
    assert!(matches!(reader.copy_to(&rig.dir), Err(Error::Locked { .. })));
    drop(writer);
    rig.disk.power_loss();

    rig.history.check(&Reader::open(&copy).unwrap());
    let mut restored = Writer::open(&copy, rig.options()).unwrap();
    rig.commit(&mut restored, 20);
    rig.history.check(&restored.reader());
}

#[test]
fn an_interrupted_copy_is_never_taken_for_a_shorter_log() {
    for operations in 0.. {
        let rig = Rig::filled(operations, 1024, 2);
        let (writer, copy) = (rig.open(), rig.beside("copy"));
        rig.disk.cut_power_after(operations);
        let finished = writer.reader().copy_to(&copy).is_ok();
        drop(writer);
        rig.disk.power_loss();
        if let Err(error) = Reader::open(&copy) {
            assert!(
                !finished && matches!(error, Error::NoLog { .. } | Error::UnfinishedCopy { .. }),
                "{error}"
            );
            rig.open().reader().copy_to(&copy).unwrap();
        }
        rig.history.check(&Reader::open(&copy).unwrap());
        if finished {
            break;
        }
    }
}

#[test]
fn a_tail_set_aside_anywhere_stays_provable_and_the_log_goes_on() {
    for keep in 0..28 {
        let mut rig = Rig::filled(4, 1024, 4);
        let (old, dir) = (rig.history.clone(), rig.beside("evidence"));
        for _ in 0..2 {
            set_aside_with(&rig.dir, at(keep), &dir, rig.options()).unwrap();
        }
        rig.history.cut(keep);
        rig.history.check(&rig.view());

        let evidence = Reader::open(&dir).unwrap();
        assert_eq!(evidence.start(), at(keep));
        old.check(&evidence);
        let proof = evidence.consistency(at(keep), at(28)).unwrap();
        proof.verify(&rig.history.head(), &old.head()).unwrap();
        if evidence.start() > at(0) {
            assert!(matches!(evidence.span(at(0)..at(1)), Err(Error::BeforeStart { .. })));
        }

        let mut writer = rig.open();
        rig.commit(&mut writer, 30);
        writer.close().unwrap();
        rig.history.check(&rig.view());
    }
}

#[test]
fn a_pruned_segment_that_grows_again_is_pruned_again() {
    let mut rig = Rig::filled(5, 4096, 6);
    let writer = rig.open();
    writer.reader().prune(at(42), |_| false).unwrap();
    writer.close().unwrap();
    set_aside(&rig.dir, at(3), &rig.beside("evidence")).unwrap();
    rig.history.cut(3);

    let mut writer = rig.open();
    rig.commit(&mut writer, 40);
    writer.reader().prune(at(43), |_| false).unwrap();
    assert!(!bodies(&writer.reader())[..10].contains(&true));
}

#[test]
fn setting_aside_refuses_what_would_lose_data() {
    let (rig, other) = (Rig::filled(6, 1024, 3), Rig::filled(7, 1024, 3));
    let (evidence, nowhere) = (rig.beside("evidence"), rig.beside("nowhere"));
    assert!(matches!(set_aside(&nowhere, at(0), &evidence), Err(Error::NoLog { .. })));
    assert!(matches!(set_aside(&rig.dir, at(22), &evidence), Err(Error::OutOfRange { .. })));
    assert!(matches!(set_aside(&rig.dir, at(5), &other.dir), Err(Error::Occupied { .. })));
    assert!(matches!(set_aside(&rig.dir, at(5), &rig.dir), Err(Error::Locked { .. })));
    let writer = rig.open();
    assert!(matches!(set_aside(&rig.dir, at(5), &evidence), Err(Error::Locked { .. })));

    assert!(!fs::exists(evidence).unwrap() && !fs::exists(nowhere).unwrap());
    rig.history.check(&writer.reader());
    other.history.check(&other.view());
}
