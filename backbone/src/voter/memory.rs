//! Never voting twice: a super peer that may have forgotten a vote sits those decisions out.
//!
//! Its log of votes covers the decision after the newest that it has stored. If that log is
//! missing, or a peer shows a later vote under its key, its disk is empty or out of date.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{fs, io};

use coopmint_engine::replace_file;
use coopmint_protocol::NodeKey;

use crate::Station;
use crate::consensus::Signable;
use crate::mesh::Hello;

const DIR: &str = "votes";
const LOG: &str = "log";
const ABSTENTION: &str = "abstention";

pub(super) struct Memory {
    dir: PathBuf,
    /// The last decision whose votes this node can account for. `None` if it has no log.
    accounted: Option<u64>,
    /// The super peers that have said what they last saw from this key.
    consulted: BTreeSet<NodeKey>,
    /// Enough of them have for this node to know where it stands.
    pub(super) is_sure: bool,
}

impl Memory {
    pub(super) fn open(station: &Station) -> Result<Memory, String> {
        let dir = station.settings.data_dir.join(DIR);
        let path = dir.join(ABSTENTION);
        let abstains_to = read(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        station.mood.lock().abstains_to =
            if station.settings.vote_at_once { 0 } else { abstains_to };
        let accounted = dir.join(LOG).exists().then(|| station.decided() + 1);
        Ok(Memory { dir, accounted, consulted: BTreeSet::from([station.key()]), is_sure: false })
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.dir.join(LOG)
    }

    /// Notes that this node is about to vote on decision `number`.
    pub(super) fn account_for(&mut self, number: u64) {
        self.accounted = self.accounted.max(Some(number));
    }

    pub(super) fn consult(
        &mut self,
        station: &Station,
        peer: NodeKey,
        hello: &Hello,
    ) -> Result<(), String> {
        self.consulted.insert(peer);
        let (us, chain) = (station.key(), station.identity.chain_id);
        let forgotten = hello.your_vote.as_ref().filter(|(vote, signature)| {
            Some(vote.number) > self.accounted && vote.is_signed(us, chain, signature)
        });
        // It may have gone on to one more, unseen by this peer.
        forgotten.map_or(Ok(()), |(vote, _)| self.abstain(station, vote.number + 1))
    }

    /// Becomes sure, once a quorum has been consulted and their certificates have come.
    pub(super) fn settle(&mut self, station: &Station) -> Result<(), String> {
        let (roster, decided) = (station.roster(), station.decided());
        let counts = |key| {
            let is_level =
                || station.mesh.alive(key).is_some_and(|peer| peer.decided <= decided + 1);
            key == station.key() || (self.consulted.contains(&key) && is_level())
        };
        if self.is_sure || !roster.is_quorum(counts) {
            return Ok(());
        }
        self.is_sure = true;
        let lineage = station.lineage();
        let first_seat =
            lineage.trust.rosters().iter().position(|roster| roster.has(station.key()));
        let seated_by = first_seat.and_then(|number| lineage.changes.get(number.checked_sub(1)?));
        // To vote on a decision it must have had the one before, which a quorum was voting on.
        match self.accounted.is_none()
            && decided > seated_by.map_or(0, |change| change.decision.number)
        {
            true => self.abstain(station, decided + 3),
            false => Ok(()),
        }
    }

    fn abstain(&self, station: &Station, to: u64) -> Result<(), String> {
        if station.settings.vote_at_once || to <= station.mood.lock().abstains_to {
            return Ok(());
        }
        tracing::info!(
            "this disk may lack votes of this key, so it casts none up to decision {to}"
        );
        let path = self.dir.join(ABSTENTION);
        let written = replace_file(&path, format!("format 1\n{to}\n").as_bytes());
        station.mood.lock().abstains_to = to;
        written.map_err(|error| format!("cannot write {}: {error}", path.display()))
    }
}

fn read(path: &Path) -> io::Result<u64> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        text => text?,
    };
    let number = text.strip_prefix("format 1\n").and_then(|rest| rest.trim().parse().ok());
    number.ok_or_else(|| io::Error::other("it is damaged, or of a later format"))
}
