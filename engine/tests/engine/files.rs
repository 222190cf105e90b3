//! Copying and damaging files, and waiting for things to happen.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, thread};

/// Far longer than anything takes, even on a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never came to hold");
        thread::sleep(Duration::from_millis(2));
    }
}

/// How often to repeat a trial: the number in the environment variable `name`, or `quick`.
pub(crate) fn trials(name: &str, quick: u64) -> u64 {
    env::var(name).map_or(quick, |count| count.parse().expect(name))
}

/// Every file under `dir`, in order of name.
pub(crate) fn list(dir: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(dir).into_iter().flatten().flatten().map(|child| child.path());
    let mut files: Vec<_> =
        children.flat_map(|path| if path.is_dir() { list(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub(crate) fn copy_all(source: &Path, target: &Path) {
    fs::create_dir_all(target).unwrap();
    for child in fs::read_dir(source).unwrap().map(Result::unwrap) {
        let target = target.join(child.file_name());
        if child.path().is_dir() {
            copy_all(&child.path(), &target);
        } else {
            fs::copy(child.path(), target).unwrap();
        }
    }
}

pub(crate) fn flip_bit(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}
