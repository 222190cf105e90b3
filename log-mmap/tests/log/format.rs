//! Format version 1 is pinned, and no bytes cause a panic.

use std::{fs, path::Path};

use coopmint_log::{
    Error, Frontier, HEADER_LEN, Hash, InclusionProof, LogIndex, Note, Reader, Writer, body_hash,
    leaf_hash,
};
use rand::{Rng, seq::IteratorRandom};

use crate::support::{Entry, Rig, at, edit, is_precious, read, snapshot};

#[test]
fn hashes_are_pinned() {
    let mut tree = Frontier::default();
    let empty = tree.head().root;
    let leaves = [0, 1, 2].map(|fill| leaf_hash(&[fill; HEADER_LEN], &body_hash(b"abc")));
    leaves.iter().for_each(|&leaf| tree.push(leaf));
    assert_eq!(
        [empty, body_hash(b"abc"), leaves[0], tree.head().root].map(|hash| hash.to_string()),
        [
            "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262",
            "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85",
            "d1de2a2b2e2c7a3970e8dfecf8c7d5b27607605b812838dee0d3a3eb08b241c9",
            "5445b1eb66f14f253152aef38bdecaee147a33def0b9f07ce3eea21156fbc380",
        ]
    );
}

#[test]
fn hashes_indexes_and_proofs_have_plain_text_forms() {
    let (hash, hex) = (Hash([0xab; 32]), "ab".repeat(32));
    assert_eq!((format!("{hash:?}"), hex.to_uppercase().parse()), (hex.clone(), Ok(hash)));
    for bad in ["", "ab", &"zz".repeat(32), &"ab".repeat(33), &"é".repeat(32)] {
        assert!(bad.parse::<Hash>().is_err());
    }
    let (value, json) = ((LogIndex(7), InclusionProof(vec![hash])), format!(r#"[7,["{hex}"]]"#));
    assert_eq!(serde_json::to_string(&value).unwrap(), json);
    assert_eq!(serde_json::from_str::<(LogIndex, InclusionProof)>(&json).unwrap(), value);
}

/// A log with every kind of file and record, made without random numbers.
fn golden_log() -> Rig {
    let mut rig = Rig::new(0, 600);
    let mut writer = rig.open();
    for round in 0..4 {
        let entry = |index: u8| Entry {
            header: [index * 20; HEADER_LEN],
            body: vec![index; 9 * index as usize],
        };
        rig.history.entries.extend((3 * round..3 * round + 3).map(entry));
        let size = rig.history.entries.len();
        writer.append(&[rig.history.batch(size - 3..size)]).unwrap();
        let note =
            Note { size: writer.sync().unwrap().size, bytes: format!("note {round}").into() };
        writer.annotate(&note.bytes).unwrap();
        rig.history.notes.push(note);
    }
    writer.reader().prune(at(6), is_precious).unwrap();
    rig.history.prunable = 6;
    writer.close().unwrap();
    rig
}

#[test]
fn the_golden_folder_is_read_and_written_bit_for_bit() {
    let (golden, rig) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/v1"), golden_log());
    rig.history.check(&Reader::open(&golden).unwrap());
    let named = |dir: &Path| -> Vec<_> {
        snapshot(dir)
            .into_iter()
            .map(|(path, bytes)| (path.file_name().unwrap().to_owned(), bytes))
            .collect()
    };
    assert!(named(&rig.dir) == named(&golden));
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let rig = Rig::filled(1, 1024, 2);
    for file in [rig.dir.join("mark"), rig.files("seg").pop().unwrap()] {
        edit(&file, |bytes| bytes[8] = 2);
        for error in [rig.try_open().unwrap_err(), Reader::open(&rig.dir).unwrap_err()] {
            assert!(
                matches!(&error, Error::NewerVersion { path, version: 2 } if *path == file),
                "{error}"
            );
        }
        edit(&file, |bytes| bytes[8] = 1);
    }
}

#[test]
fn one_slot_of_the_mark_is_enough_and_none_is_an_error() {
    let rig = Rig::filled(2, 1024, 2);
    let mark = rig.dir.join("mark");
    for slot in [0, 4096] {
        edit(&mark, |bytes| bytes[slot + 40] ^= 1);
        rig.history.check(&rig.view());
        rig.history.check(&rig.open().reader());
    }
    edit(&mark, |bytes| bytes.fill(0));
    assert!(matches!(rig.try_open(), Err(Error::BadHeader { path, .. }) if path == mark));
}

/// Each answer must be an error or the truth.
fn assert_never_wrong(rig: &Rig, reader: &Reader) {
    let (history, leaves) = (&rig.history, rig.history.leaves());
    let head = history.head();
    assert_eq!(reader.size(), head.size);
    for (index, entry) in history.entries.iter().enumerate() {
        if let Ok(stored) = read(reader, at(index)..at(index + 1)) {
            assert_eq!(stored, [(entry.header, Some(entry.body.clone()))]);
        }
        if let Ok(proof) = reader.inclusion(at(index), head.size) {
            proof.verify(at(index), &leaves[index], &head).unwrap();
        }
        if let Ok(note) = reader.note_covering(at(index)) {
            assert_eq!(note.as_ref(), history.notes.iter().find(|note| note.size > at(index)));
        }
    }
    if let Ok(audited) = reader.audit(|_, _| {}, |_| {}) {
        assert_eq!(audited, head);
    }
}

#[test]
fn garbage_in_any_file_gives_an_error_or_the_truth() {
    let mut opened = 0;
    for seed in 0..400 {
        let mut rig = Rig::filled(seed, 1024, 3);
        let (files, rng) = (snapshot(&rig.dir), &mut rig.rng);
        let (victim, other) =
            (files.keys().choose(rng).unwrap(), files.values().choose(rng).unwrap());
        edit(victim, |bytes| {
            let reach = if rng.gen_bool(0.5) { 64 } else { bytes.len() };
            let from = rng.gen_range(0..reach);
            match rng.gen_range(0..6) {
                0 => bytes[from] ^= 1 << rng.gen_range(0..8),
                1 => bytes.truncate(from),
                2 => rng.fill(&mut bytes[from..]),
                3 => bytes[from..].fill(0),
                4 => bytes[from..].fill(0xff),
                _ => bytes.clone_from(other),
            }
        });
        fs::write(rig.dir.join("7.seg"), "not one of the log's names").unwrap();
        if let Ok(reader) = Reader::open(&rig.dir) {
            assert_never_wrong(&rig, &reader);
            assert_never_wrong(&rig, &Writer::open(&rig.dir, rig.options()).unwrap().reader());
            opened += 1;
        } else {
            assert!(rig.try_open().is_err());
        }
    }
    assert!((100..400).contains(&opened), "{opened}");
}
