//! The log's golden folder with one file replaced, read and then recovered.
//!
//! The first byte picks the file. The checksums of a mark or a segment are mended first.

#![no_main]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use coopmint_log::{Batch, Error, LogIndex, Options, Reader, Writer};

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../log-mmap/tests/golden/v1");

static FILES: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let read = |file: fs::DirEntry| (file.file_name().into(), fs::read(file.path()).unwrap());
    let mut files: Vec<_> = fs::read_dir(GOLDEN).unwrap().flatten().map(read).collect();
    files.sort();
    files
});

/// Mends the checksum that follows the first `len` bytes, and returns what follows that.
fn mend_header(bytes: &mut [u8], len: usize) -> Option<&mut [u8]> {
    let (header, rest) = bytes.split_at_mut_checked(len)?;
    let (checksum, rest) = rest.split_first_chunk_mut()?;
    *checksum = crc32fast::hash(header).to_le_bytes();
    Some(rest)
}

fn mend_segment(bytes: &mut [u8]) -> Option<()> {
    const NOTE: u8 = 3;
    let mut entries = u64::from_le_bytes(*bytes.get(24..)?.first_chunk()?);
    let mut records = mend_header(bytes, 40 + 32 * entries.count_ones() as usize)?;
    loop {
        let (checksum, rest) = records.split_first_chunk_mut()?;
        let [low, middle, high, kind] = *rest.first_chunk()?;
        let len = 4 + u32::from_le_bytes([low, middle, high, 0]) as usize;
        let (record, rest) = rest.split_at_mut_checked(len)?;
        *checksum = crc32fast::hash(&[&entries.to_le_bytes(), &*record].concat()).to_le_bytes();
        (entries, records) = (entries.wrapping_add((kind != NOTE).into()), rest);
    }
}

fn read(log: &Reader) {
    let size = log.size();
    for index in (log.start().0..size.0).take(50).map(LogIndex) {
        let _ = log.span(index..size).map(|span| span.iter().count());
        let _ =
            (log.inclusion(index, size), log.consistency(index, size), log.note_covering(index));
    }
    let _ = (log.last_note(), log.audit(|_, _| (), |_| ()));
}

fn extend(dir: &Path) -> Result<(), Error> {
    let mut writer = Writer::open(dir, Options { segment_bytes: 4096, ..Options::default() })?;
    writer.append(&[Batch::new(writer.head().size, [([7; 64], &b"more"[..])])])?;
    writer.sync()?;
    read(&writer.reader());
    writer.close()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&pick, contents)) = bytes.split_first() else { return };
    let (name, mut contents) = (&FILES[usize::from(pick) % FILES.len()].0, contents.to_vec());
    if name.ends_with("mark") {
        for slot in contents.chunks_mut(4096) {
            mend_header(slot, 56);
        }
    } else if name.extension().is_some_and(|extension| extension == "seg") {
        mend_segment(&mut contents);
    }
    let dir = tempfile::tempdir().unwrap();
    for (each, golden) in FILES.iter() {
        fs::write(dir.path().join(each), if each == name { &contents } else { golden }).unwrap();
    }
    let _ = Reader::open(dir.path()).map(|log| read(&log));
    let _ = extend(dir.path());
});
