//! What a writer and its readers share: the last segment, a few closed ones, and how far readers
//! may look.
//!
//! Nothing here grows with the log. A closed segment that is not cached is found by bisecting the
//! prologues on disk. The writer takes no lock that is ever held across I/O.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::folder::{Draft, Folder, Kind};
use super::segment::{Index, Segment};
use crate::format::Position;
use crate::format::segment::Prologue;
use crate::{Error, Flaw, LogIndex};

/// How many closed segments stay mapped, apart from those that live spans hold.
const CACHED_SEGMENTS: usize = 16;

/// A record to look for, by its number among those of its kind.
#[derive(Clone, Copy)]
pub(crate) enum Key {
    Entry(u64),
    Note(u64),
}

impl Key {
    fn is_before(self, position: Position) -> bool {
        match self {
            Self::Entry(index) => index < position.entries,
            Self::Note(nth) => nth < position.notes,
        }
    }
}

pub(crate) struct Shared {
    pub(crate) folder: Folder,
    first_segment: u64,
    /// Where the first segment starts: at zero, except in a tail that was set aside.
    pub(crate) start: Position,
    last: RwLock<Arc<Segment>>,
    visible: Mutex<Position>,
    /// Closed segments with their ends, most recently used first.
    cache: Mutex<VecDeque<(Arc<Segment>, Position)>>,
    /// Held while a closed segment is loaded or replaced, so that the cache gets no stale file.
    loading: Mutex<()>,
    /// Whether the writer is there. Read-locked by whoever changes files beside it.
    writable: RwLock<bool>,
    /// All segments below this number are pruned. Held throughout a pruning pass.
    pub(crate) pruned_below: Mutex<u64>,
}

impl Shared {
    pub(crate) fn new(
        folder: Folder,
        first_segment: u64,
        last: Arc<Segment>,
        writable: bool,
    ) -> Result<Self, Error> {
        let start = match first_segment {
            0 => Position::default(),
            number => folder.read_prologue(number)?.start(),
        };
        Ok(Self {
            folder,
            first_segment,
            start,
            visible: Mutex::new(last.end()),
            last: RwLock::new(last),
            cache: Mutex::default(),
            loading: Mutex::default(),
            writable: RwLock::new(writable),
            pruned_below: Mutex::new(first_segment),
        })
    }

    /// How far readers may look. Every entry before it is durable.
    pub(crate) fn visible(&self) -> Position {
        *self.visible.lock()
    }

    pub(crate) fn reveal(&self, position: Position) {
        *self.visible.lock() = position;
    }

    /// The numbers of all segments. Those that hold what was visible before the call are among them.
    pub(crate) fn segments(&self) -> Range<u64> {
        self.first_segment..self.last.read().prologue.number + 1
    }

    /// The segment that holds a record, or the last one if the record is yet to come.
    pub(crate) fn find(&self, key: Key) -> Result<Arc<Segment>, Error> {
        let last = self.last.read().clone();
        if !key.is_before(last.start()) {
            return Ok(last);
        }
        if key.is_before(self.start) {
            return Err(Error::BeforeStart {
                dir: self.folder.dir.clone(),
                start: LogIndex(self.start.entries),
            });
        }
        if let Some(segment) = self.cached(key) {
            return Ok(segment);
        }
        let _loading = self.loading.lock();
        if let Some(segment) = self.cached(key) {
            return Ok(segment);
        }
        let next = self.prologue_after(key, &last.prologue)?;
        let segment = Arc::new(Segment::closed(&self.folder, &next)?);
        if key.is_before(segment.start()) {
            return Err(Error::bad_header(&segment.path, Flaw::Misfit));
        }
        self.store_index(&segment, &next);
        self.cache.lock().push_front((segment.clone(), next.start()));
        self.shed();
        Ok(segment)
    }

    /// Looks something up in a segment's index, which is rebuilt first if it proves damaged.
    pub(crate) fn look_up<T>(
        &self,
        segment: &Segment,
        get: impl Fn(&Index) -> Option<T>,
    ) -> Result<T, Error> {
        if let Some(value) = segment.read_index(&get) {
            return Ok(value);
        }
        let number = segment.prologue.number;
        let next = self.folder.read_prologue(number + 1)?;
        segment.rebuild_index(&next)?;
        let value = segment.read_index(&get);
        self.store_index(segment, &next);
        value.ok_or_else(|| Error::FalseIndex { path: self.folder.path(Kind::Index, number) })
    }

    /// Makes `next` the last segment. The caller sees to `store_index` and `shed`, off its own thread.
    pub(crate) fn roll(&self, next: Arc<Segment>) {
        let closed = self.last.read().clone();
        self.cache.lock().push_front((closed, next.start()));
        *self.last.write() = next;
    }

    /// Moves a closed segment's index to its file, if files may be changed.
    pub(crate) fn store_index(&self, segment: &Segment, next: &Prologue) {
        if let Ok(_permit) = self.permit() {
            // On failure the index stays in memory, and is built again after it leaves the cache.
            let _ = segment.store_index(&self.folder, next);
        }
    }

    /// Brings the cache back within its bound, and drops the resident pages of what remains.
    pub(crate) fn shed(&self) {
        let segments: Vec<_> = {
            let mut cache = self.cache.lock();
            let segments = cache.iter().map(|(segment, _)| segment.clone()).collect();
            cache.truncate(CACHED_SEGMENTS);
            segments
        };
        segments.iter().for_each(|segment| segment.release());
    }

    /// Puts a new file in place of a closed segment, and lets go of the old one.
    pub(crate) fn replace(&self, number: u64, draft: Draft, index: &[u8]) -> Result<(), Error> {
        let _loading = self.loading.lock();
        draft.publish(self.folder.path(Kind::Segment, number))?;
        // The last holder of the old map frees its blocks, which must not happen under the lock.
        let stale: VecDeque<_> = {
            let mut cache = self.cache.lock();
            let (stale, rest) =
                cache.drain(..).partition(|(segment, _)| segment.prologue.number == number);
            *cache = rest;
            stale
        };
        drop(stale);
        self.folder.write_index(number, index)
    }

    /// Leave to change files. The writer keeps the folder locked until the guard is dropped.
    pub(crate) fn permit(&self) -> Result<RwLockReadGuard<'_, bool>, Error> {
        let writable = self.writable.read_recursive();
        if *writable { Ok(writable) } else { Err(Error::ReadOnly { dir: self.folder.dir.clone() }) }
    }

    /// Waits for changes under way, and permits no more.
    pub(crate) fn freeze(&self) {
        *self.writable.write() = false;
    }

    fn cached(&self, key: Key) -> Option<Arc<Segment>> {
        let mut cache = self.cache.lock();
        let place = cache
            .iter()
            .position(|(segment, end)| !key.is_before(segment.start()) && key.is_before(*end))?;
        let hit = cache.remove(place)?;
        cache.push_front(hit.clone());
        Some(hit.0)
    }

    /// The prologue of the first segment that starts after a record, as `last` does.
    fn prologue_after(&self, key: Key, last: &Prologue) -> Result<Prologue, Error> {
        let (mut low, mut after) = (self.first_segment, last.clone());
        if low == after.number {
            return Err(Error::bad_header(&self.folder.path(Kind::Segment, low), Flaw::Misfit));
        }
        while after.number - low > 1 {
            let middle = self.folder.read_prologue(low.midpoint(after.number))?;
            if key.is_before(middle.start()) {
                after = middle;
            } else {
                low = middle.number;
            }
        }
        Ok(after)
    }
}
