//! Whom a super peer takes the ledger from: the mint, unless that fails to give what is needed.

use std::time::{Duration, Instant};

use coopmint_protocol::certificate::Decision;
use coopmint_protocol::{LogIndex, NodeKey};
use coopmint_relay::Upstream;

use crate::Station;

/// A source that gives nothing of what is needed for this long makes way for another.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Source {
    /// Another than the mint, for as long as something is needed.
    stand_in: Option<NodeKey>,
    /// When the ledger last grew or needed nothing, and its size then.
    progress: (Instant, LogIndex),
}

impl Source {
    pub(super) fn new() -> Source {
        Source { stand_in: None, progress: (Instant::now(), LogIndex(0)) }
    }

    /// `proposer` has offered entries that this node lacks. `is_level` says that it has all final ones.
    pub(super) fn choose(
        &mut self,
        station: &Station,
        newest: Option<&Decision>,
        is_level: bool,
        proposer: Option<NodeKey>,
    ) {
        let (us, held) = (station.key(), station.ledger().marks().held);
        let mint = newest.map(|newest| newest.term.mint).filter(|&mint| mint != us);
        let mint = mint.filter(|&mint| !station.is_convict(mint));
        let is_needy = (!is_level || proposer.is_some()) && station.node.mint().is_none();
        if !is_needy || held != self.progress.1 {
            self.progress = (Instant::now(), held);
        }
        let is_there =
            |key: Option<NodeKey>| key.is_some_and(|key| station.mesh.alive(key).is_some());
        if !is_needy {
            self.stand_in = None;
        } else if !is_there(self.stand_in.or(mint)) || self.progress.0.elapsed() > PATIENCE {
            self.stand_in =
                proposer.filter(|_| is_level).or_else(|| self.next_holder(station, newest));
            self.progress.0 = Instant::now();
        }
        let upstream = self.stand_in.or(mint).and_then(|key| {
            let address = station.directory.lock().address(key)?;
            Some(Upstream { address, key: Some(key), forwards: Some(key) == mint })
        });
        station.node.follow(upstream.into_iter().collect());
    }

    /// The next peer after the last one tried that holds the newest decision's entries.
    fn next_holder(&self, station: &Station, newest: Option<&Decision>) -> Option<NodeKey> {
        let (roster, needed) = (station.roster(), newest?.size());
        let after =
            self.stand_in.and_then(|key| roster.seat(key)).map_or(0, |seat| seat as u32 + 1);
        let holds = |&key: &NodeKey| {
            station
                .mesh
                .alive(key)
                .and_then(|peer| peer.held)
                .is_some_and(|held| held.size >= needed)
        };
        super::schedule::hosts(&roster, after).find(holds)
    }
}
