//! The writer's contract.

use coopmint_log::{Batch, Error, HEADER_LEN, LogIndex, MAX_BODY_LEN, MAX_NOTE_LEN, Note, Reader};

use crate::support::{Rig, at};

#[test]
fn a_log_reads_back_whatever_the_segment_size_of_each_run() {
    let mut rig = Rig::new(1, 0);
    for segment_bytes in [0, 1, 700, 1 << 20, 300, 5000, u64::MAX >> 40] {
        rig.segment_bytes = segment_bytes;
        let mut writer = rig.open();
        rig.annotate(&mut writer).unwrap();
        for count in [1, 0, 17, 4] {
            let batches = rig.invent(count);
            let (before, predicted) = (writer.head(), writer.head_after(&batches));
            assert_eq!((predicted, writer.head()), (rig.history.head(), before));
            writer.append(&batches).unwrap();
            assert_eq!(writer.head(), predicted);
            rig.annotate(&mut writer).unwrap();
        }
        writer.sync().unwrap();
        rig.history.check(&writer.reader());
        writer.close().unwrap();
        rig.history.check(&rig.view());
    }
}

#[test]
fn the_largest_body_fits_a_tiny_segment_and_one_byte_more_is_refused() {
    let mut rig = Rig::new(2, 1024);
    let mut writer = rig.open();
    for len in [10, MAX_BODY_LEN, 0] {
        rig.body_lens = len..len + 1;
        rig.commit(&mut writer, 2);
    }
    let body = vec![0; MAX_BODY_LEN + 1];
    let batch = Batch::new(at(6), [([0; HEADER_LEN], &[][..]), ([0; HEADER_LEN], &body[..])]);
    assert!(matches!(writer.append(&[batch]), Err(Error::BodyTooLong { entry: LogIndex(7), .. })));
    assert!(matches!(writer.annotate(&body[..=MAX_NOTE_LEN]), Err(Error::NoteTooLong { .. })));
    writer.close().unwrap();
    rig.history.check(&rig.open().reader());
}

#[test]
fn notes_alone_can_fill_segments() {
    let mut rig = Rig::new(3, 1024);
    let mut writer = rig.open();
    rig.commit(&mut writer, 2);
    for fill in 0..8 {
        let note = Note { size: at(2), bytes: vec![fill; MAX_NOTE_LEN / 2] };
        writer.annotate(&note.bytes).unwrap();
        rig.history.notes.push(note);
    }
    rig.history.check(&writer.reader());
    rig.commit(&mut writer, 2);
    writer.close().unwrap();
    assert!(rig.files("seg").len() > 3);
    rig.history.check(&rig.view());
}

#[test]
fn an_overlap_is_skipped_but_a_gap_or_a_contradiction_is_refused() {
    let mut rig = Rig::new(4, 1024);
    let mut writer = rig.open();
    rig.invent(40);
    let history = &rig.history;
    writer.append(&[history.batch(0..20)]).unwrap();
    let head = writer.head();

    let mut diverged = history.clone();
    diverged.entries[11].header[0] ^= 1;
    let far = Batch::new(LogIndex(u64::MAX - 1), [([0; HEADER_LEN], &[][..]); 3]);
    for gap in
        [vec![history.batch(21..30)], vec![history.batch(20..25), history.batch(26..30)], vec![far]]
    {
        assert_eq!(writer.head_after(&gap), head);
        assert!(matches!(writer.append(&gap), Err(Error::NotContiguous { .. })));
    }
    assert!(matches!(writer.append(&[diverged.batch(5..30)]), Err(Error::Conflict { .. })));
    assert_eq!(writer.head(), head);

    let overlap = [history.batch(3..9), history.batch(9..27), history.batch(27..40)];
    assert_eq!(writer.head_after(&overlap), history.head());
    writer.append(&overlap).unwrap();
    writer.sync().unwrap();
    history.check(&writer.reader());
}

#[test]
fn a_round_of_many_batches_is_three_writes_and_one_sync() {
    let mut rig = Rig::new(5, 1 << 20);
    let mut writer = rig.open();
    rig.commit(&mut writer, 1);
    let before = rig.disk.operations();
    rig.commit(&mut writer, 500);
    assert_eq!(rig.disk.operations() - before, 4);
}

#[test]
fn a_folder_has_one_writer_and_a_view_needs_a_log() {
    let rig = Rig::new(6, 1024);
    assert!(matches!(Reader::open(&rig.dir), Err(Error::NoLog { .. })));
    let writer = rig.open();
    assert!(matches!(rig.try_open(), Err(Error::Locked { .. })));
    let reader = writer.reader();
    drop(writer);
    assert_eq!(rig.open().head(), reader.head_at(at(0)).unwrap());
}
