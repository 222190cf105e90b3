//! The folder `votes`: the log of votes, the last decision to sit out, and whose folder it is.
//!
//! A copy is known by its files' identities, which no copying keeps. `origin` has the log's inode
//! and birth, and the inode and time of change of `stamp`, an empty file that is never touched.
//! A log without an `origin` is taken to be the folder's own.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use coopmint_engine::{Error, replace_file};
use coopmint_finality::PastVotes;
use coopmint_finality::vote_log::VoteLog;

const DIR: &str = "votes";
const LOG: &str = "log";
const ABSTENTION: &str = "abstention";
const ORIGIN: &str = "origin";
const STAMP: &str = "stamp";
const FORMAT: &str = "format 1\n";

pub(super) struct VoteFiles {
    dir: PathBuf,
    /// The log and its length, once that is this folder's own.
    log: Option<(File, u64)>,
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
        let mut files = VoteFiles { dir: data_dir.join(DIR), log: None };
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
        if origin.as_ref().is_some_and(|origin| self.origin().ok().as_ref() != Some(origin)) {
            tracing::warn!("{} is a copy, and may lack votes of this key", self.dir.display());
            return Ok(PastVotes::Copied(log));
        }
        // What a killed process has written is about to be relied on.
        let file = File::options().write(true).open(path)?;
        file.set_len(len as u64).and(file.sync_all())?;
        self.log = Some((file, len as u64));
        origin.map_or_else(|| self.mark(), |_| Ok(())).map(|()| PastVotes::Own(log))
    }

    fn origin(&self) -> io::Result<Vec<u8>> {
        let (log, stamp) = (fs::metadata(self.dir.join(LOG))?, fs::metadata(self.dir.join(STAMP))?);
        let born =
            log.created().ok().and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        let (born, changed) = (born.unwrap_or_default().as_nanos(), stamp.ctime());
        let (inodes, nanos) = ([log.ino(), stamp.ino()], stamp.ctime_nsec());
        Ok(format!("{FORMAT}{} {born}\n{} {changed}.{nanos:09}\n", inodes[0], inodes[1]).into())
    }

    fn mark(&self) -> io::Result<()> {
        replace_file(&self.dir.join(STAMP), &[])?;
        replace_file(&self.dir.join(ORIGIN), &self.origin()?)
    }

    /// Makes `log` the whole log, and this folder's own.
    pub(super) fn start(&mut self, log: &VoteLog) -> Result<(), Error> {
        let bytes = log.encode();
        self.at(LOG, |files, path| match &mut files.log {
            // The last decision is stored, so its votes may go.
            Some((file, len)) => {
                file.set_len(VoteLog::HEADER_LEN as u64)?;
                *len = bytes.len() as u64;
                file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())
            }
            None => {
                replace_file(path, &bytes)?;
                files.log = Some((File::options().write(true).open(path)?, bytes.len() as u64));
                files.mark()
            }
        })
    }

    pub(super) fn append(&mut self, more: &VoteLog) -> Result<(), Error> {
        let bytes = &more.encode()[VoteLog::HEADER_LEN..];
        self.at(LOG, |files, _| {
            let (file, len) = files.log.as_mut().expect("a log is started before it is added to");
            let end = std::mem::replace(len, *len + bytes.len() as u64);
            file.write_all_at(bytes, end).and_then(|()| file.sync_data())
        })
    }

    pub(super) fn abstain(&mut self, to: u64) -> Result<(), Error> {
        self.at(ABSTENTION, |_, path| replace_file(path, format!("{FORMAT}{to}\n").as_bytes()))
    }
}
