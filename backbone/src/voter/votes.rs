//! The folder `votes`: the log of votes, the last decision to sit out, and whose folder it is.
//!
//! A copy is known in two ways. `origin` has the log's inode and time of birth, which no new file
//! keeps. And the empty file `at-DECISION-LENGTH` is renamed with each write, so an old log that
//! is copied over this one is behind it. A log without an `origin` is taken to be the folder's own.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use coopmint_engine::{Error, replace_file};
use coopmint_finality::PastVotes;
use coopmint_finality::vote_log::VoteLog;

const DIR: &str = "votes";
const LOG: &str = "log";
const ABSTENTION: &str = "abstention";
const ORIGIN: &str = "origin";
const MARK: &str = "at";
const FORMAT: &str = "format 1\n";

pub(super) struct VoteFiles {
    dir: PathBuf,
    /// The log and its length, once that is this folder's own.
    log: Option<(File, u64)>,
    /// The file whose name says how far the log has got.
    mark: Option<PathBuf>,
}

fn read_if_there(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

impl VoteFiles {
    /// Also returns what the log holds, and the last decision to sit out.
    pub(super) fn open(data_dir: &Path) -> Result<(VoteFiles, PastVotes, u64), Error> {
        let mut files = VoteFiles { dir: data_dir.join(DIR), log: None, mark: None };
        let abstains_to = files.at(ABSTENTION, |_, path| {
            let Some(bytes) = read_if_there(path)? else { return Ok(0) };
            let number = str::from_utf8(&bytes).ok().and_then(|text| text.strip_prefix(FORMAT));
            let number = number.and_then(|number| number.trim().parse().ok());
            number.ok_or_else(|| io::Error::other("it is damaged, or of a later format"))
        })?;
        let past = files.at(LOG, VoteFiles::read_log)?;
        Ok((files, past, abstains_to))
    }

    fn at<T>(
        &mut self,
        name: &str,
        work: impl FnOnce(&mut Self, &Path) -> io::Result<T>,
    ) -> Result<T, Error> {
        let path = self.dir.join(name);
        work(self, &path).map_err(|cause| Error::Io { path, cause })
    }

    fn read_log(&mut self, path: &Path) -> io::Result<PastVotes> {
        let Some(bytes) = read_if_there(path)? else { return Ok(PastVotes::Missing) };
        let (log, len) = match VoteLog::decode(&bytes) {
            Ok(read) => read,
            Err(damage) => {
                tracing::warn!("{}: {damage}", path.display());
                return Ok(PastVotes::Damaged);
            }
        };
        let origin = read_if_there(&self.dir.join(ORIGIN))?;
        let is_moved = origin.as_ref().is_some_and(|it| self.origin().ok().as_ref() != Some(it));
        // A log is emptied once its decision is over, and the node may have died just then.
        let end = (log.number, if log.entries.is_empty() { u64::MAX } else { len as u64 });
        if is_moved || self.marks()?.iter().any(|mark| mark.0 > end) {
            tracing::warn!("{} is a copy, and may lack votes of this key", self.dir.display());
            return Ok(PastVotes::Copied(log));
        }
        // What a killed process has written is about to be relied on.
        let file = File::options().write(true).open(path)?;
        file.set_len(len as u64).and(file.sync_all())?;
        self.log = Some((file, len as u64));
        origin.map_or_else(|| self.claim(), |_| Ok(())).map(|()| PastVotes::Own(log))
    }

    fn origin(&self) -> io::Result<Vec<u8>> {
        let log = fs::metadata(self.dir.join(LOG))?;
        let born = log.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(format!("{FORMAT}{} {}\n", log.ino(), born.unwrap_or_default().as_nanos()).into())
    }

    fn claim(&self) -> io::Result<()> {
        replace_file(&self.dir.join(ORIGIN), &self.origin()?)
    }

    /// Each mark's decision and length, and its file.
    fn marks(&self) -> io::Result<Vec<((u64, u64), PathBuf)>> {
        let read = |path: PathBuf| {
            let name = path.file_name()?.to_str()?.strip_prefix(MARK)?.strip_prefix('-')?;
            let (number, len) = name.split_once('-')?;
            Some(((number.parse().ok()?, len.parse().ok()?), path))
        };
        fs::read_dir(&self.dir)?.filter_map(|it| it.map(|it| read(it.path())).transpose()).collect()
    }

    /// Follows a write that is synced. It needs no sync itself: a mark that is behind does no harm.
    fn move_mark(&mut self, number: u64) -> io::Result<()> {
        let len = self.log.as_ref().map_or(0, |log| log.1);
        let path = self.dir.join(format!("{MARK}-{number}-{len}"));
        match self.mark.replace(path.clone()) {
            Some(last) => fs::rename(last, path),
            None => {
                self.marks()?.into_iter().try_for_each(|mark| fs::remove_file(mark.1))?;
                File::create(path).map(drop)
            }
        }
    }

    /// Makes `log` the whole log, and this folder's own.
    pub(super) fn start(&mut self, log: &VoteLog) -> Result<(), Error> {
        let bytes = log.encode();
        self.at(LOG, |files, path| match &mut files.log {
            // The last decision is stored, so its votes may go. They go first, or a power cut
            // could leave their end behind the new start, which would look like damage.
            Some((file, len)) => {
                file.set_len(VoteLog::HEADER_LEN as u64).and_then(|()| file.sync_data())?;
                *len = bytes.len() as u64;
                file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())
            }
            None => {
                replace_file(path, &bytes)?;
                files.log = Some((File::options().write(true).open(path)?, bytes.len() as u64));
                files.claim()
            }
        })?;
        self.at(MARK, |files, _| files.move_mark(log.number))
    }

    pub(super) fn append(&mut self, more: &VoteLog) -> Result<(), Error> {
        let bytes = &more.encode()[VoteLog::HEADER_LEN..];
        self.at(LOG, |files, _| {
            let (file, len) = files.log.as_mut().expect("a log is started before it is added to");
            let end = std::mem::replace(len, *len + bytes.len() as u64);
            file.write_all_at(bytes, end).and_then(|()| file.sync_data())
        })?;
        self.at(MARK, |files, _| files.move_mark(more.number))
    }

    pub(super) fn abstain(&mut self, to: u64) -> Result<(), Error> {
        self.at(ABSTENTION, |_, path| replace_file(path, format!("{FORMAT}{to}\n").as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use coopmint_finality::vote_log::{Entry, Step};

    use super::*;

    /// What a node finds after `script` has run in a folder that has `data`, and `old` from one
    /// write earlier.
    fn found_after(script: &str) -> PastVotes {
        let folder = tempfile::tempdir().unwrap();
        let shell = |script: &str| {
            let status = Command::new("sh").args(["-ec", script]).current_dir(&folder).status();
            assert!(status.unwrap().success());
        };
        let data = folder.path().join("data");
        let log =
            |round| VoteLog { number: 7, entries: vec![Entry::Timeout(Step::Propose, round)] };
        let mut files = VoteFiles::open(&data).unwrap().0;
        files.start(&log(0)).unwrap();
        shell("cp -a data old");
        files.append(&log(1)).unwrap();
        shell(script);
        VoteFiles::open(&data).unwrap().1
    }

    #[test]
    fn a_folder_that_is_restored_is_a_copy() {
        for script in ["rm -r data; cp -a old data", "rm -r data; mv old data", "cp -a old/. data"]
        {
            assert!(matches!(found_after(script), PastVotes::Copied(_)), "{script}");
        }
    }

    #[test]
    fn one_whose_node_died_as_it_emptied_the_log_is_not() {
        let found = found_after("truncate --size=12 data/votes/log");
        assert!(matches!(found, PastVotes::Own(log) if log.entries.is_empty()));
    }

    #[test]
    fn nor_is_one_that_is_only_handled() {
        for script in ["chmod -R g+r data", "touch data/votes/*", "mv data new; mv new data"] {
            let found = found_after(script);
            assert!(matches!(found, PastVotes::Own(log) if log.entries.len() == 2), "{script}");
        }
    }
}
