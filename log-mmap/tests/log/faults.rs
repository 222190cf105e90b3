//! A full disk, a failed sync, a torn tail, and damaged history.

use std::fs;

use coopmint_log::{Error, Flaw, MAX_NOTE_LEN, Note, Reader, body_hash};
use rand::Rng;

use crate::support::{Rig, at, audit, edit, read, snapshot};

/// The length of a record's checksum, length and kind.
const FRAME: usize = 8;

#[test]
fn a_full_disk_refuses_appends_clearly_and_they_resume_with_space() {
    let mut rig = Rig::new(1, 4096);
    let mut writer = rig.open();
    rig.commit(&mut writer, 3);
    let (reader, signed) = (writer.reader(), rig.history.clone());

    rig.disk.set_full(true);
    let batches = rig.invent(100);
    for _ in 0..3 {
        let error = writer.append(&batches).unwrap_err();
        assert!(error.is_disk_full(), "{error}");
        assert!(error.to_string().contains(rig.dir.to_str().unwrap()), "{error}");
        signed.check(&reader);
    }

    rig.disk.set_full(false);
    writer.append(&batches).unwrap();
    assert_eq!(writer.sync().unwrap(), rig.history.head());
    drop(writer);
    rig.disk.power_loss();
    rig.history.check(&rig.open().reader());
}

#[test]
fn the_longest_note_fits_after_any_append_on_a_full_disk() {
    let mut rig = Rig::new(2, 2048);
    for count in 0..30 {
        let mut writer = rig.open();
        writer.append(&rig.invent(count)).unwrap();
        rig.disk.set_full(true);
        let note = Note { size: writer.sync().unwrap().size, bytes: vec![1; MAX_NOTE_LEN] };
        writer.annotate(&note.bytes).unwrap();
        rig.history.notes.push(note);
        writer.close().unwrap();
        assert_eq!(rig.open().head(), rig.history.head(), "recovery needs no space");
        rig.disk.set_full(false);
    }
    rig.history.check(&rig.view());
}

#[test]
fn a_write_that_runs_out_of_space_leaves_nothing_behind() {
    let mut rig = Rig::new(3, 1 << 20);
    let mut writer = rig.open();
    rig.commit(&mut writer, 3);
    let signed = rig.history.clone();
    let batches = rig.invent(200);
    rig.disk.exhaust_next_write();
    assert!(writer.append(&batches).unwrap_err().is_disk_full());
    drop(writer);
    signed.check(&rig.view());
}

#[test]
fn one_failed_sync_stops_the_writer_for_good() {
    for seed in 0..20 {
        let mut rig = Rig::new(seed, 1 << 20);
        let mut writer = rig.open();
        rig.commit(&mut writer, 3);
        let reader = writer.reader();
        writer.append(&rig.invent(20)).unwrap();

        rig.disk.fail_next_sync();
        let operations = rig.disk.operations();
        let failures = [
            writer.sync().err(),
            writer.sync().err(),
            writer.append(&[]).err(),
            writer.annotate(b"").err(),
            writer.close().err(),
        ];
        for failure in failures {
            let Some(Error::Poisoned { cause }) = &failure else { panic!("{failure:?}") };
            assert!(matches!(**cause, Error::Sync { .. }), "{cause}");
        }
        assert_eq!(rig.disk.operations(), operations + 1, "nothing is tried again");
        assert_eq!(reader.size(), at(3));

        // The page cache still has what the sync dropped. If recovery keeps it, it must last.
        assert_eq!(rig.open().head(), rig.history.head());
        rig.disk.power_loss();
        rig.history.check(&rig.open().reader());
    }
}

#[test]
fn a_lost_page_drops_the_unsynced_tail_from_there_and_it_never_returns() {
    let mut rig = Rig::new(4, 1 << 20);
    rig.body_lens = 200..201;
    let mut writer = rig.open();
    rig.commit(&mut writer, 10);
    writer.append(&rig.invent(100)).unwrap();
    drop(writer);

    let (path, _) = rig.locate(0);
    let whole = (0..110).take_while(|&index| rig.locate(index).1 + 296 <= 8192).count();
    edit(&path, |bytes| bytes[8192..12288].fill(0));
    rig.history.cut(whole);
    rig.history.check(&rig.view());

    // Records have equal lengths, so these end exactly where an intact old one began.
    let mut writer = rig.open();
    writer.append(&rig.invent(40)).unwrap();
    writer.sync().unwrap();
    drop(writer);
    rig.history.check(&rig.open().reader());
}

fn assert_names(error: Error, file: &std::path::Path, index: usize) {
    let Error::Damaged { path, entry, .. } = &error else { panic!("{error}") };
    assert_eq!((&**path, *entry), (file, at(index)));
    let message = error.to_string();
    assert!(
        message.contains(file.to_str().unwrap()) && message.contains(&format!("entry {index} "))
    );
}

#[test]
fn any_flipped_bit_in_the_last_synced_group_is_named_and_never_cut_off() {
    let mut rig = Rig::new(5, 1 << 20);
    rig.body_lens = 20..21;
    let mut writer = rig.open();
    rig.commit(&mut writer, 2);
    writer.append(&rig.invent(2)).unwrap();
    writer.sync().unwrap();
    drop(writer);

    for index in [0, 3] {
        let (path, header) = rig.locate(index);
        edit(&path, |bytes| bytes.truncate(2048));
        for offset in header - FRAME..header + 96 + 20 {
            let bit = 1 << rig.rng.gen_range(0..8);
            edit(&path, |bytes| bytes[offset] ^= bit);
            let before = snapshot(&rig.dir);
            assert_names(rig.try_open().unwrap_err(), &path, index);
            assert_names(Reader::open(&rig.dir).unwrap_err(), &path, index);
            assert!(snapshot(&rig.dir) == before, "a damaged log is left as it is");
            edit(&path, |bytes| bytes[offset] ^= bit);
        }
    }
    rig.history.check(&rig.open().reader());
}

#[test]
fn a_flipped_bit_in_a_closed_segment_is_named_by_whatever_reads_it() {
    let rig = Rig::filled(6, 2048, 10);
    let (path, header) = rig.locate(20);
    edit(&path, |bytes| bytes[header + 5] ^= 1);

    let writer = rig.open();
    let reader = writer.reader();
    assert_names(read(&reader, at(0)..at(70)).unwrap_err(), &path, 20);
    assert_names(audit(&reader).unwrap_err(), &path, 20);
    assert_names(reader.copy_to(&rig.beside("copy")).unwrap_err(), &path, 20);
    assert_names(reader.prune(at(70), |_| false).unwrap_err(), &path, 20);
    assert_eq!(read(&reader, at(21)..at(70)).unwrap().len(), 49);
}

#[test]
fn a_shortened_last_segment_or_a_damaged_last_note_is_refused() {
    let rig = Rig::filled(7, 1 << 20, 3);
    let (path, header) = rig.locate(20);
    edit(&path, |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert_names(rig.try_open().unwrap_err(), &path, 21);
    edit(&path, |bytes| bytes.truncate(header - FRAME));
    assert_names(rig.try_open().unwrap_err(), &path, 20);
}

#[test]
fn any_missing_segment_or_mark_is_noticed_on_opening() {
    let rig = Rig::filled(8, 2048, 6);
    for file in [rig.files("seg"), vec![rig.dir.join("mark")]].concat() {
        fs::rename(&file, rig.beside("hidden")).unwrap();
        for error in [rig.try_open().unwrap_err(), Reader::open(&rig.dir).unwrap_err()] {
            assert!(matches!(&error, Error::Missing { path } if *path == file), "{error}");
        }
        fs::rename(rig.beside("hidden"), &file).unwrap();
    }
    rig.history.check(&rig.view());
}

#[test]
fn an_audit_sees_through_a_forged_checksum() {
    for (fix_hash, expected) in [(false, Flaw::BodyHash), (true, Flaw::Misfit)] {
        let mut rig = Rig::new(9, 2048);
        rig.body_lens = 50..51;
        let mut writer = rig.open();
        writer.append(&rig.invent(40)).unwrap();
        writer.close().unwrap();

        let (path, header) = rig.locate(0);
        edit(&path, |bytes| {
            let record = &mut bytes[header - FRAME..header + 96 + 50];
            record[FRAME + 96..].fill(b'x');
            if fix_hash {
                record[FRAME + 64..FRAME + 96].copy_from_slice(&body_hash(&[b'x'; 50]).0);
            }
            let checksum = crc32fast::hash(&[&0u64.to_le_bytes(), &record[4..]].concat());
            record[..4].copy_from_slice(&checksum.to_le_bytes());
        });
        let error = audit(&rig.view()).unwrap_err();
        assert!(matches!(error, Error::Damaged { flaw, .. } if flaw == expected), "{error}");
        assert_names(error, &path, 0);
    }
}
