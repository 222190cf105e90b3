//! What readers see and when, and what they hold on to.

use std::{fs, sync::mpsc, thread};

use coopmint_log::{Error, Options, Reader, Writer};

use crate::support::{Rig, at, audit, edit, is_precious, read, snapshot};
use crate::twin;

#[test]
fn entries_show_once_synced_and_notes_once_their_entries_are() {
    let mut rig = Rig::new(1, 1 << 20);
    let mut writer = rig.open();
    let reader = writer.reader();
    rig.commit(&mut writer, 5);
    let signed = rig.history.clone();
    signed.check(&reader);

    for _ in 0..3 {
        writer.append(&rig.invent(4)).unwrap();
        rig.annotate(&mut writer).unwrap();
        signed.check(&reader);
        signed.check(&rig.view());
        assert_eq!(reader.span(at(2)..at(100)).unwrap().range(), at(2)..at(5));
        assert_eq!(reader.note_covering(at(5)).unwrap(), None);
    }
    writer.sync().unwrap();
    rig.history.check(&reader);
    rig.history.check(&rig.view());
}

#[test]
fn a_covering_note_is_found_many_segments_on() {
    let mut rig = Rig::new(2, 512);
    let mut writer = rig.open();
    rig.commit(&mut writer, 80);
    writer.append(&rig.invent(80)).unwrap();
    writer.sync().unwrap();
    rig.history.check(&writer.reader());
}

/// On the real disk, with the writer's background tasks on their own threads.
#[test]
fn readers_follow_a_live_writer_across_rolls_prunes_and_copies() {
    const ROUNDS: usize = 60;
    const ROUND: usize = 9;
    let mut rig = Rig::new(3, 0);
    rig.invent(ROUNDS * ROUND);
    let (rig, leaves) = (&rig, &rig.history.leaves());
    let options = Options { segment_bytes: 4096, ..Options::default() };
    let mut writer = Writer::open(&rig.dir, options).unwrap();
    let reader = &writer.reader();

    let follow = |reader: &Reader, round: usize| {
        let (first, size) = (round * ROUND, reader.size());
        let head = twin::head(&leaves[..size.0 as usize]);
        let proof = reader.range_proof(at(first)..size, size).unwrap();
        proof.verify(at(first), &leaves[first..size.0 as usize], &head).unwrap();
        for (entry, (header, body)) in
            rig.history.entries.iter().zip(read(reader, at(0)..size).unwrap())
        {
            assert!(header == entry.header && body.is_none_or(|body| body == entry.body));
        }
        assert_eq!(reader.note_covering(at(first)).unwrap().unwrap().bytes, [round as u8]);
    };
    let jobs: [&(dyn Fn(usize) + Sync); 4] = [
        &|round| follow(reader, round),
        &|round| follow(&rig.view(), round),
        &|round| reader.prune(at(round * ROUND), is_precious).unwrap(),
        &|round| {
            if round % 20 == 10 {
                let dir = rig.beside(&format!("copy-{round}"));
                let head = reader.copy_to(&dir).unwrap();
                assert_eq!(audit(&Reader::open(&dir).unwrap()).unwrap().0, head);
                assert!(audit(reader).unwrap().0.size >= head.size);
            }
        },
    ];
    thread::scope(|scope| {
        let listeners = jobs.map(|job| {
            let (sender, rounds) = mpsc::sync_channel(2);
            scope.spawn(move || rounds.into_iter().for_each(job));
            sender
        });
        for round in 0..ROUNDS {
            writer.append(&[rig.history.batch(round * ROUND..(round + 1) * ROUND)]).unwrap();
            writer.sync().unwrap();
            writer.annotate(&[round as u8]).unwrap();
            listeners.iter().for_each(|listener| listener.send(round).unwrap());
        }
    });
    writer.close().unwrap();
    assert_eq!(audit(&rig.view()).unwrap().0, rig.history.head());
    assert_eq!(rig.files("draft").len(), 0);
}

#[test]
fn one_append_takes_more_batches_than_one_system_call_does() {
    let mut rig = Rig::new(4, 0);
    rig.invent(3000);
    let batches: Vec<_> = (0..3000).map(|index| rig.history.batch(index..index + 1)).collect();
    let mut writer = Writer::open(&rig.dir, Options::default()).unwrap();
    writer.append(&batches).unwrap();
    writer.close().unwrap();
    assert_eq!(audit(&rig.view()).unwrap().0, rig.history.head());
}

#[test]
fn a_lost_or_damaged_index_is_rebuilt_and_a_view_leaves_it_alone() {
    let rig = Rig::filled(5, 16384, 50);
    let intact = rig.files("idx").into_iter().map(|path| (fs::read(&path).unwrap(), path));
    let intact: Vec<_> = intact.collect();
    fs::remove_file(&intact[0].1).unwrap();
    edit(&intact[1].1, |bytes| bytes[1500] ^= 1);
    edit(&intact[2].1, |bytes| bytes.truncate(2000));
    edit(&intact[3].1, |bytes| bytes[1024..2048].fill(0));
    edit(&intact[4].1, |bytes| bytes.clone_from(&intact[0].0));

    let damaged = snapshot(&rig.dir);
    rig.history.check(&rig.view());
    assert!(snapshot(&rig.dir) == damaged);

    rig.history.check(&rig.open().reader());
    for (bytes, path) in intact {
        assert!(fs::read(&path).unwrap() == bytes, "{}", path.display());
    }
}

#[test]
fn an_audit_reports_an_index_that_lies_convincingly() {
    let rig = Rig::filled(6, 1024, 3);
    let index = &rig.files("idx")[0];
    edit(index, |bytes| {
        let (block, checksum) = bytes.split_last_chunk_mut().unwrap();
        block[64] ^= 1;
        *checksum = crc32fast::hash(block).to_le_bytes();
    });
    let error = rig.view().audit(|_, _| {}, |_| {}).unwrap_err();
    assert!(matches!(&error, Error::FalseIndex { path } if path == index), "{error}");
}

#[test]
fn opening_and_proving_recent_entries_read_no_closed_segment() {
    let mut rig = Rig::filled(7, 2048, 20);
    let segments = rig.files("seg");
    for closed in &segments[..segments.len() - 1] {
        edit(closed, Vec::clear);
    }
    let mut writer = rig.open();
    rig.commit(&mut writer, 30);
    let (reader, leaves) = (writer.reader(), rig.history.leaves());
    let proof = reader.range_proof(at(140)..at(170), at(170)).unwrap();
    proof.verify(at(140), &leaves[140..], &twin::head(&leaves)).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn maps_and_descriptors_stay_bounded() {
    let mut rig = Rig::new(8, 512);
    let mut writer = rig.open();
    rig.commit(&mut writer, 400);
    assert!(rig.files("seg").len() > 200);
    rig.history.check(&writer.reader());

    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let maps = maps.lines().filter(|line| line.contains(rig.dir.to_str().unwrap())).count();
    let targets =
        fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
    let descriptors = targets.filter(|target| target.starts_with(&rig.dir)).count();
    assert!((1..=33).contains(&maps) && (1..=5).contains(&descriptors), "{maps} {descriptors}");
}
