//! Never voting twice: a super peer that may have forgotten a vote sits those decisions out.
//!
//! It may have forgotten if its log of votes is missing, damaged or a copy, or if a peer shows it a
//! vote of its own that is not in there. To have voted on decision `k` it had the certificate of
//! `k - 1`, whose signers had that of `k - 2`. Any quorum of *other* members has an honest one among
//! those signers. So once it is within one decision of what such a quorum knows, it has voted on
//! none more than three further on.

use std::collections::BTreeMap;

use coopmint_protocol::NodeKey;

use crate::decisions::Decisions;
use crate::interface::{Action, Config, PastVotes};
use crate::message::Heartbeat;

const MARGIN: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Doubt {
    /// The log is this folder's own. Peers are still asked what they have seen.
    None,
    /// There is no log, as there is none before a first vote.
    Missing,
    /// The log is whole, but the folder that it was copied from may have gone on.
    Copied,
    /// Votes are lost.
    Lost,
}

pub(crate) struct Abstention {
    doubt: Doubt,
    /// The first word of each peer since this run began.
    consulted: BTreeMap<NodeKey, Heartbeat>,
    /// The number of the roster of which enough members have been consulted.
    settled_for: Option<usize>,
    /// It votes on no decision up to this one.
    pub(crate) until: u64,
    /// Where the folder had got to, if it is a copy.
    pub(crate) copied_at: Option<u64>,
    is_overruled: bool,
}

impl Abstention {
    pub(crate) fn new(config: &Config, decided: u64) -> Abstention {
        let doubt = match config.past_votes {
            _ if config.vote_at_once => Doubt::None,
            PastVotes::Copied(_) => Doubt::Copied,
            _ if config.abstains_to > decided => Doubt::Lost,
            PastVotes::Damaged => Doubt::Lost,
            PastVotes::Missing => Doubt::Missing,
            PastVotes::Own(_) => Doubt::None,
        };
        Abstention {
            doubt,
            consulted: BTreeMap::new(),
            settled_for: None,
            until: if config.vote_at_once { 0 } else { config.abstains_to },
            copied_at: (doubt == Doubt::Copied).then_some(decided),
            is_overruled: config.vote_at_once,
        }
    }

    pub(crate) fn consult(&mut self, peer: NodeKey, heartbeat: Heartbeat) {
        self.consulted.entry(peer).or_insert(heartbeat);
    }

    /// Takes proof that this key has voted on decision `number`, and has no record of it.
    pub(crate) fn forget(&mut self, number: u64, actions: &mut Vec<Action>) {
        if !self.is_overruled && (number > self.until || self.doubt == Doubt::Copied) {
            (self.doubt, self.settled_for) = (Doubt::Lost, None);
            self.set(self.until.max(number), actions);
        }
    }

    /// Whether this node may vote on the next decision. Once it may, its doubt is over.
    pub(crate) fn may_vote(
        &mut self,
        us: NodeKey,
        decisions: &Decisions,
        actions: &mut Vec<Action>,
    ) -> bool {
        let (roster, decided) = (decisions.lineage.roster(), decisions.number());
        let in_office = decisions.lineage.changes.len();
        if self.doubt == Doubt::Copied && self.is_needed(us, decisions) {
            self.doubt = Doubt::None;
            self.set(0, actions);
        }
        // Votes in the next roster are not bounded by what this one knows.
        let is_settled =
            self.settled_for.is_some_and(|it| it == in_office || self.doubt == Doubt::None);
        if !is_settled {
            let is_level =
                |key| self.consulted.get(&key).is_some_and(|it| it.decided <= decided + 1);
            let is_new = self.doubt == Doubt::Missing && decided <= seated_by(us, decisions);
            let counts_itself = self.doubt == Doubt::None || is_new;
            if !roster.is_quorum(|key| if key == us { counts_itself } else { is_level(key) }) {
                return false;
            }
            self.settled_for = Some(in_office);
            if !counts_itself {
                self.set(self.until.max(decided + MARGIN), actions);
            }
        }
        if self.until <= decided {
            self.doubt = Doubt::None;
        }
        self.until <= decided
    }

    /// Whether it may have forgotten a vote, and has not sat that out yet.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.doubt != Doubt::None
    }

    /// Ends the doubt of a key that has never had a seat, and says whether there was one.
    ///
    /// `is_recent` says that the last final entry is dated after this run began.
    pub(crate) fn clear_newcomer(
        &mut self,
        us: NodeKey,
        decisions: &Decisions,
        is_recent: impl FnOnce() -> bool,
    ) -> bool {
        let is_new = || decisions.lineage.trust.rosters().iter().all(|roster| !roster.has(us));
        let is_cleared = self.is_in_doubt() && is_new() && is_recent();
        if is_cleared {
            (self.doubt, self.copied_at) = (Doubt::None, None);
        }
        is_cleared
    }

    /// Whether no decision could ever be made if copies sat out: this node has a third of the
    /// stake, or a quorum are copies. Either is past what the backbone promises to bear, and the
    /// likely cause is that folders have been moved.
    fn is_needed(&self, us: NodeKey, decisions: &Decisions) -> bool {
        let roster = decisions.lineage.roster();
        let is_copy = |key| {
            let copied_at = self.consulted.get(&key).and_then(|peer| peer.copied_at);
            key == us || copied_at.is_some_and(|at| at.saturating_add(1) >= decisions.number())
        };
        !roster.is_quorum(|key| key != us) || roster.is_quorum(is_copy)
    }

    fn set(&mut self, until: u64, actions: &mut Vec<Action>) {
        if std::mem::replace(&mut self.until, until) != until {
            actions.push(Action::Abstain(until));
        }
    }
}

/// The decision that first gave `key` a seat. It is 0 for a founder.
fn seated_by(key: NodeKey, decisions: &Decisions) -> u64 {
    let lineage = &decisions.lineage;
    let first = lineage.trust.rosters().iter().position(|roster| roster.has(key));
    let change = first.and_then(|number| lineage.changes.get(number.checked_sub(1)?));
    change.map_or(0, |change| change.decision.number)
}
