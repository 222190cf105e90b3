//! What must hold after every step.
//!
//! It sees every vote that an honest node signs, and assumes that the liars have signed all that
//! would go with it. So a decision counts as made as soon as anybody *could* hold its certificate.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopmint_finality::CLOCK_TOLERANCE;
use coopmint_finality::message::{Value, Vote};
use coopmint_protocol::certificate::Decision;
use coopmint_protocol::{Checkpoint, Hash, NodeKey, Timestamp};

use crate::keys;
use crate::node::Disk;

/// A broken promise. Nodes are named by their numbers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Violation {
    #[error("node {0} has voted twice in one step of decision {1}")]
    DoubleVote(usize, u64),
    #[error("two values can be certified as decision {0}")]
    TwoDecisions(u64),
    #[error("node {0} has taken a decision {1} that its roster has not made")]
    FalseDecision(usize, u64),
    #[error("node {0} has stopped for two certificates of decision {1}")]
    Halted(usize, u64),
    #[error("node {0} has set aside entries that it voted for in decision {1}")]
    Forsaken(usize, u64),
    #[error("no honest node holds the entries of decision {0}")]
    Lost(u64),
    #[error("node {0} has another final ledger than the rest")]
    Diverged(usize),
    #[error("entry {0} is final, and dated far ahead")]
    Predated(usize),
    #[error("node {0}, which is honest, is convicted")]
    Framed(usize),
    #[error("liars alone have unseated an honest mint")]
    Unseated,
    #[error("node {0} holds {1} things, which is over its bound")]
    Bloated(usize, usize),
    #[error("node {0} asks to be woken again and again at one moment")]
    Spinning(usize),
    #[error("the nodes send each other messages without end")]
    Chatter,
    #[error("node {0} never votes again")]
    SittingOut(usize),
    #[error("the payment of client {0} is not final after {1:?}")]
    Late(usize, Duration),
}

/// See [`Vote::position`].
type Position = (u64, u32, bool);
type Checked = Result<(), Violation>;

#[derive(Default)]
pub(crate) struct Checker {
    /// The roots of the final ledger.
    roots: Vec<u64>,
    values: BTreeMap<Hash, Arc<Decision>>,
    votes: BTreeMap<(NodeKey, Position), Option<Hash>>,
    precommits: BTreeMap<(u64, u32, Hash), BTreeSet<NodeKey>>,
    decided: BTreeMap<u64, Arc<Decision>>,
    /// What each node has held and voted for, and in which decision.
    promises: BTreeMap<usize, Vec<(u64, Checkpoint)>>,
}

impl Checker {
    pub(crate) fn note_value(&mut self, value: &Value) {
        self.values.entry(value.id).or_insert_with(|| value.decision.clone());
    }

    pub(crate) fn decisions(&self) -> u64 {
        self.decided.len() as u64
    }

    /// Takes a vote that an honest node has sent.
    pub(crate) fn check_vote(
        &mut self,
        vote: &Vote,
        disk: &Disk,
        lies: impl Fn(NodeKey) -> bool,
    ) -> Checked {
        let node = keys::id(vote.voter);
        match self.votes.insert((vote.voter, vote.position()), vote.value) {
            Some(before) if before == vote.value => return Ok(()),
            Some(_) if !lies(vote.voter) => return Err(Violation::DoubleVote(node, vote.number)),
            _ => {}
        }
        let Some((id, decision)) = vote.value.and_then(|id| Some((id, self.values.get(&id)?)))
        else {
            return Ok(());
        };
        let held = decision.checkpoint.filter(|it| disk.ledger.holds(it));
        self.promises.entry(node).or_default().extend(held.map(|held| (vote.number, held)));
        if !vote.precommit {
            return Ok(());
        }
        let voters = self.precommits.entry((vote.number, vote.round, id)).or_default();
        voters.insert(vote.voter);
        let roster = &disk.decisions.lineage.trust.rosters()[decision.roster as usize];
        if !roster.is_quorum(|key| voters.contains(&key) || lies(key)) {
            return Ok(());
        }
        match self.decided.entry(vote.number).or_insert_with(|| decision.clone()) == decision {
            true => Ok(()),
            false => Err(Violation::TwoDecisions(vote.number)),
        }
    }

    /// Looks at an honest node whose ledger or certificates have changed.
    pub(crate) fn check_disk(
        &mut self,
        node: usize,
        disk: &Disk,
        latest_clock: Timestamp,
    ) -> Checked {
        let Disk { ledger, decisions, .. } = disk;
        for taken in [&decisions.newest, &decisions.applied].into_iter().flatten() {
            let number = taken.decision.number;
            if self.decided.get(&number).is_none_or(|made| **made != taken.decision) {
                return Err(Violation::FalseDecision(node, number));
            }
        }
        let promises = self.promises.entry(node).or_default();
        promises.retain(|promise| promise.0 > decisions.number());
        if let Some(broken) = promises.iter().find(|promise| !ledger.holds(&promise.1)) {
            return Err(Violation::Forsaken(node, broken.0));
        }
        let (floor, known) = (decisions.floor.0 as usize, self.roots.len());
        let settled = ledger.entries.get(..floor).ok_or(Violation::Diverged(node))?;
        self.roots.extend(settled.iter().skip(known).map(|entry| entry.root));
        let shared = floor.min(known).checked_sub(1);
        if shared.is_some_and(|last| settled[last].root != self.roots[last]) {
            return Err(Violation::Diverged(node));
        }
        let latest = latest_clock.0 + CLOCK_TOLERANCE.as_micros() as u64;
        match settled.last().is_some_and(|last| last.time.0 > latest) {
            true => Err(Violation::Predated(floor - 1)),
            false => Ok(()),
        }
    }

    /// Requires that the entries of the last decision are on one of the `honest` disks.
    pub(crate) fn check_kept<'a>(&self, mut honest: impl Iterator<Item = &'a Disk>) -> Checked {
        let Some((&number, last)) = self.decided.last_key_value() else { return Ok(()) };
        match last.checkpoint.is_none_or(|it| honest.any(|disk| disk.ledger.holds(&it))) {
            true => Ok(()),
            false => Err(Violation::Lost(number)),
        }
    }

    /// A node that has lost its disk has broken no promise by that.
    pub(crate) fn excuse(&mut self, node: usize) {
        self.promises.remove(&node);
    }

    /// `footprint` is the machine's. In each round that it takes votes for, a member may have two
    /// votes and some proof that it lies. And each may have a few packets waiting.
    pub(crate) fn check_memory(
        node: usize,
        members: usize,
        (round, held): (u32, usize),
    ) -> Checked {
        let rounds = round as usize + 11;
        match held <= rounds * (4 * members + 16) + 16 * members * members {
            true => Ok(()),
            false => Err(Violation::Bloated(node, held)),
        }
    }
}
