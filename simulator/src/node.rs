//! One node: its disk, which outlives a crash, and its process, which does not.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use coopmint_finality::forwarding::{Failover, Queue};
use coopmint_finality::message::Payment;
use coopmint_finality::vote_log::VoteLog;
use coopmint_finality::{
    ComplaintId, Decisions, Host, Lineage, MAX_COMPLAINT_PAYMENTS, Machine, PastVotes, Route,
};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster, Timestamp, Trust};

use crate::keys;
use crate::ledger::{Ledger, Spend};

pub(crate) struct Node {
    /// Its number in the plan. A liar's twin has the same.
    pub(crate) id: usize,
    pub(crate) disk: Disk,
    pub(crate) process: Option<Process>,
    /// Events that have come while it is suspended wait until then.
    pub(crate) paused_until: u64,
    /// It dies in the middle of its next write, and starts again so much later.
    pub(crate) doom: Option<u64>,
    /// How often it has been started.
    pub(crate) runs: u64,
}

#[derive(Clone)]
pub(crate) struct Disk {
    pub(crate) ledger: Ledger,
    pub(crate) decisions: Decisions,
    pub(crate) votes: VoteFile,
    /// The folder has the mark of the one that its log of votes was written in.
    pub(crate) is_original: bool,
    pub(crate) abstains_to: u64,
}

/// The log is turned into bytes only when those are to be spoiled, since that takes long.
#[derive(Clone)]
pub(crate) enum VoteFile {
    Missing,
    Whole(VoteLog),
    Bytes(Vec<u8>),
}

impl Disk {
    pub(crate) fn empty(founders: Roster) -> Disk {
        let trust = Trust::backbone(keys::CHAIN, founders).verifying_by(keys::verify);
        let lineage = Arc::new(Lineage { trust, changes: Vec::new() });
        let decisions = Decisions::new(lineage, [None, None], LogIndex(0));
        let (ledger, votes) = (Ledger::default(), VoteFile::Missing);
        Disk { ledger, decisions, votes, is_original: false, abstains_to: 0 }
    }

    pub(crate) fn open_votes(&mut self) -> PastVotes {
        let log = match &self.votes {
            VoteFile::Missing => return PastVotes::Missing,
            VoteFile::Whole(log) => log.clone(),
            VoteFile::Bytes(bytes) => match VoteLog::decode(bytes) {
                Ok((log, _)) => log,
                Err(_) => return PastVotes::Damaged,
            },
        };
        self.votes = VoteFile::Whole(log.clone());
        if self.is_original { PastVotes::Own(log) } else { PastVotes::Copied(log) }
    }
}

#[derive(Default)]
pub(crate) struct Process {
    /// It is taken out for each step.
    pub(crate) machine: Option<Box<Machine>>,
    /// When it is to be woken, if it is.
    pub(crate) wake: u64,
    pub(crate) convicts: BTreeSet<NodeKey>,
    /// How long its tail may be, while it is the mint.
    pub(crate) minting: Option<u64>,
    pub(crate) route: Route,
    /// Its links to its upstream and to whom it fetches from.
    pub(crate) feeds: [Option<usize>; 2],
    /// The links of those that follow it.
    pub(crate) followers: Vec<usize>,
    /// As a relay: the seat of the upstream that it has chosen, and its watch on that.
    pub(crate) choice: (usize, Option<Failover>),
    pub(crate) forwarded: Queue<Rc<Batch>, Answer>,
    /// Those that have not gone to the present upstream, or into the present term.
    pub(crate) unsent: VecDeque<Rc<Batch>>,
    pub(crate) salvage: Vec<Spend>,
    /// The number of tails that it has set aside.
    pub(crate) era: u32,
}

/// Payments that go on together.
pub(crate) struct Batch {
    pub(crate) spends: Vec<Spend>,
    pub(crate) sender: Sender,
    /// A follower has had its first answer, and gets no other.
    pub(crate) is_answered: Cell<bool>,
    /// Its sender has had the final answer from the node's own ledger.
    pub(crate) is_served: Cell<bool>,
    /// It comes from another super peer.
    pub(crate) is_members: bool,
}

impl Batch {
    pub(crate) fn new(spends: Vec<Spend>, sender: Sender, is_members: bool) -> Rc<Batch> {
        let (is_answered, is_served) = Default::default();
        Rc::new(Batch { spends, sender, is_answered, is_served, is_members })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Sender {
    /// The client of this number.
    Client(usize),
    /// The follower on this link.
    Follower(usize),
    /// The node's own machine.
    Complaint(ComplaintId),
    Nobody,
}

/// The entries that answer a batch, and the era that they are of.
pub(crate) struct Answer(pub(crate) Vec<usize>, pub(crate) u32);

/// A node as its machine sees it.
pub(crate) struct Seen<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) process: &'a Process,
    pub(crate) rosters: &'a [Roster],
    pub(crate) deputy: NodeKey,
    pub(crate) renews: bool,
}

impl Host for Seen<'_> {
    fn decisions(&self) -> Decisions {
        self.disk.decisions.clone()
    }

    fn called_roster(&self) -> Roster {
        self.rosters[self.disk.ledger.called_roster(self.disk.decisions.size()) as usize].clone()
    }

    fn held(&self) -> LogIndex {
        LogIndex(self.disk.ledger.size())
    }

    fn held_epoch(&self) -> Epoch {
        self.disk.ledger.epoch()
    }

    fn checkpoint_covering(&self, index: LogIndex) -> Option<Checkpoint> {
        self.disk.ledger.checkpoint_at(index.0 + 1)
    }

    fn holds(&self, checkpoint: &Checkpoint) -> bool {
        self.disk.ledger.holds(checkpoint)
    }

    fn is_signed(&self, checkpoint: &Checkpoint) -> bool {
        keys::is_signed(checkpoint)
    }

    fn date(&self, index: LogIndex) -> Option<Timestamp> {
        Some(self.disk.ledger.entries.get(index.0 as usize)?.time)
    }

    fn is_convict(&self, key: NodeKey) -> bool {
        self.process.convicts.contains(&key)
    }

    fn preferred_deputy(&self) -> NodeKey {
        self.deputy
    }

    fn is_snapshot_due(&self) -> bool {
        self.renews
    }

    fn waiting_since(&self) -> Option<Instant> {
        self.process.forwarded.waiting_since()
    }

    fn unanswered_since(&self) -> Option<Instant> {
        self.process.forwarded.unanswered_since()
    }

    fn waiting_payments(&self) -> Vec<Payment> {
        let Disk { ledger, decisions, .. } = self.disk;
        let own = self.process.forwarded.waiting().filter(|it| !it.0.is_members);
        let spends = own.flat_map(|(it, answered)| it.spends.iter().map(move |it| (*it, answered)));
        let is_open = |&(spend, is_answered): &(Spend, bool)| match ledger.find(spend) {
            Some(index) => index as u64 >= decisions.size().0,
            None => !is_answered,
        };
        spends.filter(is_open).take(MAX_COMPLAINT_PAYMENTS).map(|it| it.0.encode()).collect()
    }

    fn followers(&self) -> u32 {
        0
    }
}
