//! A simulated disk for tests: seeded, and faulty on demand.
//!
//! Real files stand for the page cache, so reading and mapping work as usual. What is durable is
//! tracked in memory, and nothing is ever really synced. [`Disk::power_loss`] rewrites the real
//! files to a state that a disk could have been left in:
//!
//! - Each unsynced sector has its old contents, its new ones, or some that it had in between.
//! - An unsynced change of length, and each unsynced change to a folder, has happened or not.
//! - What a failed sync did not store stays readable, but no later sync stores it.
//!
//! A file that the disk meets for the first time counts as durable. So does every folder.

mod inode;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng, rngs::StdRng};

use self::inode::Inode;
use crate::{Storage, StorageFile};

type InodeRef = Arc<Mutex<Inode>>;

/// A [`Storage`] that loses what was not synced. The same seed and calls give the same faults.
pub struct Disk(Arc<Mutex<State>>);

struct State {
    rng: StdRng,
    faults: Faults,
    operations: u64,
    /// What each name refers to now.
    names: BTreeMap<PathBuf, InodeRef>,
    /// What each name that the disk has met refers to durably.
    durable_names: BTreeMap<PathBuf, Option<InodeRef>>,
    /// Unsynced changes to folders, oldest first. Each is atomic.
    changes: Vec<Vec<(PathBuf, Option<InodeRef>)>>,
}

#[derive(Default)]
struct Faults {
    fail_next_sync: bool,
    exhaust_next_write: bool,
    full: bool,
    skip_syncs: bool,
    /// The number of the first operation that fails.
    power_cut: Option<u64>,
}

impl Disk {
    /// A disk in good order.
    pub fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self(Arc::new(Mutex::new(State {
            rng: StdRng::seed_from_u64(seed),
            faults: Faults::default(),
            operations: 0,
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            changes: Vec::new(),
        }))))
    }

    /// Makes the next sync, of a file or of a folder, fail.
    pub fn fail_next_sync(&self) {
        self.0.lock().faults.fail_next_sync = true;
    }

    /// Makes the next write run out of space partway, even within allocated space, as it can on a
    /// copy-on-write file system.
    pub fn exhaust_next_write(&self) {
        self.0.lock().faults.exhaust_next_write = true;
    }

    /// While the disk is full, no file can be created or grow. Allocated space can be written.
    pub fn set_full(&self, full: bool) {
        self.0.lock().faults.full = full;
    }

    /// While syncs are skipped, they report success and do nothing.
    pub fn skip_syncs(&self, skip: bool) {
        self.0.lock().faults.skip_syncs = skip;
    }

    /// Lets `operations` more operations succeed. All later ones fail, until [`Disk::power_loss`].
    pub fn cut_power_after(&self, operations: u64) {
        let mut state = self.0.lock();
        state.faults.power_cut = Some(state.operations.saturating_add(operations));
    }

    /// How many operations have been attempted so far.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Loses a seeded part of all that is unsynced, then restores power and calls off one-time
    /// faults. Every writer must have been dropped.
    ///
    /// # Panics
    ///
    /// If the real files cannot be rewritten.
    pub fn power_loss(&self) {
        let state = &mut *self.0.lock();
        let Faults { full, skip_syncs, .. } = state.faults;
        state.faults = Faults { full, skip_syncs, ..Faults::default() };
        // Varying the odds reaches "nearly all lost" and "nearly all kept" as often as the middle.
        let odds = [0.0, 0.2, 0.5, 0.9, 1.0][state.rng.gen_range(0..5)];
        let mut survivors = std::mem::take(&mut state.durable_names);
        for change in state.changes.drain(..) {
            if state.rng.gen_bool(0.5) {
                survivors.extend(change);
            }
        }
        let before = std::mem::take(&mut state.names);
        for (path, inode) in survivors {
            let unmoved =
                inode.as_ref().zip(before.get(&path)).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
            let mut inode = inode.as_ref().map(|inode| inode.lock());
            let changed =
                inode.as_mut().is_some_and(|inode| inode.lose_power(&mut state.rng, odds));
            if changed || !unmoved {
                restore(&path, inode.as_deref())
                    .unwrap_or_else(|error| panic!("cannot restore {}: {error}", path.display()));
            }
        }
    }
}

/// Replaces a real file. The new one is another inode, so leftover maps of the old stay readable.
fn restore(path: &Path, inode: Option<&Inode>) -> io::Result<()> {
    let unless_gone = |result: io::Result<()>| match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    };
    unless_gone(fs::remove_file(path))?;
    unless_gone(inode.map_or(Ok(()), |inode| inode.store(&File::create_new(path)?)))
}

/// Counts an operation, and fails it if the power is off.
fn begin(state: &Mutex<State>) -> io::Result<MutexGuard<'_, State>> {
    let mut state = state.lock();
    state.operations += 1;
    match state.faults.power_cut {
        Some(first) if state.operations > first => Err(io::Error::other("simulated power cut")),
        _ => Ok(state),
    }
}

impl State {
    /// The file at `path`, if there is one.
    fn meet(&mut self, path: &Path) -> io::Result<Option<InodeRef>> {
        if !self.durable_names.contains_key(path) {
            let inode = match fs::read(path) {
                Ok(bytes) => Some(Arc::new(Mutex::new(Inode::durable(&bytes)))),
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                Err(error) => return Err(error),
            };
            self.names.extend(inode.clone().map(|inode| (path.into(), inode)));
            self.durable_names.insert(path.into(), inode);
        }
        Ok(self.names.get(path).cloned())
    }

    fn change(&mut self, change: Vec<(PathBuf, Option<InodeRef>)>) {
        for (path, inode) in &change {
            match inode {
                Some(inode) => self.names.insert(path.clone(), inode.clone()),
                None => self.names.remove(path),
            };
        }
        self.changes.push(change);
    }

    fn need_space(&self, needed: bool) -> io::Result<()> {
        if needed && self.faults.full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// Whether a sync is to take effect.
    fn sync(&mut self) -> io::Result<bool> {
        if std::mem::take(&mut self.faults.fail_next_sync) {
            return Err(io::Error::other("simulated sync failure"));
        }
        Ok(!self.faults.skip_syncs)
    }
}

impl Storage for Disk {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        begin(&self.0)?.need_space(!dir.exists())?;
        fs::create_dir_all(dir)
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn StorageFile>> {
        let mut state = begin(&self.0)?;
        state.need_space(true)?;
        state.meet(path)?;
        let (real, inode) = (File::create_new(path)?, InodeRef::default());
        state.change(vec![(path.into(), Some(inode.clone()))]);
        Ok(Box::new(SimFile { state: self.0.clone(), real, inode }))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn StorageFile>> {
        let inode = begin(&self.0)?.meet(path)?.ok_or(ErrorKind::NotFound)?;
        let real = File::options().write(true).open(path)?;
        Ok(Box::new(SimFile { state: self.0.clone(), real, inode }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = begin(&self.0)?;
        let inode = state.meet(from)?;
        state.meet(to)?;
        fs::rename(from, to)?;
        state.change(vec![(from.into(), None), (to.into(), inode)]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = begin(&self.0)?;
        state.meet(path)?;
        fs::remove_file(path)?;
        state.change(vec![(path.into(), None)]);
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *begin(&self.0)?;
        if state.sync()? {
            let synced = state.changes.extract_if(.., |change| change[0].0.parent() == Some(dir));
            state.durable_names.extend(synced.flatten());
        }
        Ok(())
    }

    fn allows_threads(&self) -> bool {
        false
    }
}

struct SimFile {
    state: Arc<Mutex<State>>,
    real: File,
    inode: InodeRef,
}

impl StorageFile for SimFile {
    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let (mut state, mut bytes) = (begin(&self.state)?, parts.concat());
        let mut inode = self.inode.lock();
        state.need_space(offset + bytes.len() as u64 > inode.len())?;
        let exhausted = !bytes.is_empty() && std::mem::take(&mut state.faults.exhaust_next_write);
        if exhausted {
            bytes.truncate(state.rng.gen_range(0..bytes.len()));
        }
        self.real.write_all_at(&bytes, offset)?;
        inode.write(offset, &bytes, &mut state.rng);
        if exhausted { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        let state = begin(&self.state)?;
        let mut inode = self.inode.lock();
        state.need_space(len > inode.len())?;
        let len = len.max(inode.len());
        inode.set_len(len);
        self.real.set_len(len)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let _state = begin(&self.state)?;
        self.inode.lock().set_len(len);
        self.real.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = begin(&self.state)?;
        let outcome = state.sync();
        match outcome {
            Ok(true) => self.inode.lock().sync(),
            Ok(false) => {}
            Err(_) => self.inode.lock().fail_sync(&mut state.rng),
        }
        outcome.map(drop)
    }
}
