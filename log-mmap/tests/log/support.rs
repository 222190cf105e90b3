//! A log on a simulated disk, beside a plain list of what it should hold.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, ops::Range, sync::Arc};

use coopmint_log::sim::Disk;
use coopmint_log::{
    Batch, Error, HEADER_LEN, Hash, Header, LogIndex, Note, Options, Reader, TreeHead, Writer,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

use crate::twin;

pub(crate) fn at(index: usize) -> LogIndex {
    LogIndex(index as u64)
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) header: Header,
    pub(crate) body: Vec<u8>,
}

/// The entries whose bodies survive pruning in these tests.
pub(crate) fn is_precious(header: &Header) -> bool {
    header[0] < 32
}

/// What a log should hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    pub(crate) entries: Vec<Entry>,
    pub(crate) notes: Vec<Note>,
    /// Bodies below this may have been pruned.
    pub(crate) prunable: usize,
}

impl History {
    pub(crate) fn leaves(&self) -> Vec<Hash> {
        self.entries.iter().map(|entry| twin::leaf(&entry.header, &entry.body)).collect()
    }

    pub(crate) fn head(&self) -> TreeHead {
        twin::head(&self.leaves())
    }

    pub(crate) fn batch(&self, range: Range<usize>) -> Batch {
        Batch::new(
            at(range.start),
            self.entries[range].iter().map(|entry| (entry.header, &entry.body[..])),
        )
    }

    /// Keeps the first `size` entries and their notes.
    pub(crate) fn cut(&mut self, size: usize) {
        self.entries.truncate(size);
        self.notes.retain(|note| note.size <= at(size));
        self.prunable = self.prunable.min(size);
    }

    /// Asserts that `reader` shows exactly this history, from its start on.
    pub(crate) fn check(&self, reader: &Reader) {
        let (leaves, start, size) = (self.leaves(), reader.start(), at(self.entries.len()));
        let head = twin::head(&leaves);
        assert_eq!(reader.size(), size);
        assert_eq!(reader.head_at(size).unwrap(), head);

        for (index, (header, body)) in (start.0 as usize..).zip(read(reader, start..size).unwrap())
        {
            let entry = &self.entries[index];
            assert_eq!(header, entry.header, "entry {index}");
            match body {
                Some(body) => assert!(body == entry.body, "entry {index}"),
                None => assert!(index < self.prunable && !is_precious(&header), "entry {index}"),
            }
            reader
                .inclusion(at(index), size)
                .unwrap()
                .verify(at(index), &leaves[index], &head)
                .unwrap();
            let covering = self.notes.iter().find(|note| note.size > at(index));
            assert_eq!(reader.note_covering(at(index)).unwrap().as_ref(), covering);
        }

        let (audited, notes) = audit(reader).unwrap();
        assert_eq!(audited, head);
        assert!(self.notes.ends_with(&notes));
        let unseen = &self.notes[..self.notes.len() - notes.len()];
        assert!(unseen.iter().all(|note| note.size <= start), "notes are missing");
        assert_eq!(reader.last_note().unwrap().as_ref(), notes.last());
    }
}

/// The headers and bodies of all of `range`.
pub(crate) fn read(reader: &Reader, mut range: Range<LogIndex>) -> Result<Vec<Stored>, Error> {
    let mut entries = Vec::new();
    while !range.is_empty() {
        let span = reader.span(range.clone())?;
        for record in span.iter() {
            let record = record?;
            assert_eq!(record.index, range.start);
            entries.push((*record.header, record.body.map(<[u8]>::to_vec)));
            range.start = range.start.next();
        }
        assert_eq!(range.start, span.range().end);
    }
    Ok(entries)
}

pub(crate) type Stored = (Header, Option<Vec<u8>>);

/// The audited head, and all notes.
pub(crate) fn audit(reader: &Reader) -> Result<(TreeHead, Vec<Note>), Error> {
    let (mut notes, mut progress) = (Vec::new(), LogIndex(0));
    let on_note = |head: &TreeHead, bytes: &[u8]| {
        assert_eq!(reader.head_at(head.size).unwrap(), *head);
        notes.push(Note { size: head.size, bytes: bytes.to_vec() });
    };
    let head = reader.audit(on_note, |checked| progress = checked)?;
    assert_eq!(progress, head.size);
    Ok((head, notes))
}

pub(crate) struct Rig {
    temp: TempDir,
    pub(crate) dir: PathBuf,
    pub(crate) disk: Arc<Disk>,
    pub(crate) rng: StdRng,
    pub(crate) segment_bytes: u64,
    pub(crate) body_lens: Range<usize>,
    pub(crate) history: History,
}

impl Rig {
    pub(crate) fn new(seed: u64, segment_bytes: u64) -> Self {
        let temp = TempDir::new().unwrap();
        let (dir, disk, rng) =
            (temp.path().join("log"), Disk::new(seed), StdRng::seed_from_u64(seed));
        Self { temp, dir, disk, rng, segment_bytes, body_lens: 0..300, history: History::default() }
    }

    /// A closed log of `groups` groups of seven entries and a note.
    pub(crate) fn filled(seed: u64, segment_bytes: u64, groups: usize) -> Self {
        let mut rig = Self::new(seed, segment_bytes);
        let mut writer = rig.open();
        (0..groups).for_each(|_| rig.commit(&mut writer, 7));
        writer.close().unwrap();
        rig
    }

    pub(crate) fn options(&self) -> Options {
        Options { segment_bytes: self.segment_bytes, storage: self.disk.clone() }
    }

    pub(crate) fn try_open(&self) -> Result<Writer, Error> {
        Writer::open(&self.dir, self.options())
    }

    pub(crate) fn open(&self) -> Writer {
        self.try_open().unwrap()
    }

    pub(crate) fn view(&self) -> Reader {
        Reader::open(&self.dir).unwrap()
    }

    /// A path beside the log's folder.
    pub(crate) fn beside(&self, name: &str) -> PathBuf {
        self.temp.path().join(name)
    }

    /// Adds `count` random entries to the history, and returns them in random batches.
    pub(crate) fn invent(&mut self, count: usize) -> Vec<Batch> {
        let mut first = self.history.entries.len();
        let end = first + count;
        for _ in 0..count {
            let mut entry = Entry {
                header: [0; HEADER_LEN],
                body: vec![0; self.rng.gen_range(self.body_lens.clone())],
            };
            self.rng.fill(&mut entry.header[..]);
            self.rng.fill(&mut entry.body[..]);
            self.history.entries.push(entry);
        }
        let mut batches = Vec::new();
        while first < end {
            let next = self.rng.gen_range(first..=end);
            batches.push(self.history.batch(first..next));
            first = next;
        }
        batches
    }

    /// Adds a random note to the history, and writes it.
    pub(crate) fn annotate(&mut self, writer: &mut Writer) -> Result<(), Error> {
        let mut bytes = vec![0; self.rng.gen_range(0..100)];
        self.rng.fill(&mut bytes[..]);
        self.history.notes.push(Note { size: writer.head().size, bytes: bytes.clone() });
        writer.annotate(&bytes)
    }

    /// One round of a mint: append, sync, annotate.
    pub(crate) fn commit(&mut self, writer: &mut Writer, count: usize) {
        writer.append(&self.invent(count)).unwrap();
        writer.sync().unwrap();
        self.annotate(writer).unwrap();
    }

    pub(crate) fn files(&self, extension: &str) -> Vec<PathBuf> {
        snapshot(&self.dir)
            .into_keys()
            .filter(|path| path.extension().is_some_and(|found| found == extension))
            .collect()
    }

    /// The segment that holds an entry, and the offset of the entry's header in it.
    pub(crate) fn locate(&self, index: usize) -> (PathBuf, usize) {
        let header = self.history.entries[index].header;
        let find = |path: PathBuf| {
            let offset =
                fs::read(&path).unwrap().windows(HEADER_LEN).position(|bytes| bytes == header)?;
            Some((path, offset))
        };
        self.files("seg").into_iter().find_map(find).unwrap()
    }
}

pub(crate) fn snapshot(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Changes a file behind the log's back.
pub(crate) fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}
