//! What goes into the state machine, what it may read, and what comes out.

use std::collections::BTreeMap;
use std::time::Instant;

use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster, Timestamp};

use crate::decisions::{Decisions, Provenance};
use crate::keys::Keys;
use crate::message::{Heartbeat, Message, Payment};
use crate::vote_log::VoteLog;

/// One reading of a node's two clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// All waiting is measured on this one.
    pub instant: Instant,
    /// This one dates terms, and judges the dates of entries.
    pub time: Timestamp,
}

/// What a machine starts from.
pub struct Config {
    /// Who it is.
    pub keys: Keys,
    /// Names this run of the process. A term is given to a run, so no restart can go on with it.
    pub run: u64,
    /// The chain's length of a term.
    pub term_seconds: u32,
    /// The most entries that this node leaves short of final when it is the mint.
    pub max_tail: u64,
    /// What the data folder holds of this key's votes.
    pub past_votes: PastVotes,
    /// The last decision that an earlier run meant to sit out.
    pub abstains_to: u64,
    /// Votes even where it may have voted before and forgotten.
    pub vote_at_once: bool,
}

/// The log of votes, as a node finds it at its start.
#[derive(Clone, Debug)]
pub enum PastVotes {
    /// There is none.
    Missing,
    /// There is one, but more than its unsynced end is wrong.
    Damaged,
    /// It was written in another folder, which may have gone on from there.
    Copied(VoteLog),
    /// It is this folder's own.
    Own(VoteLog),
}

/// What a machine may read of its node. Nothing here blocks or changes anything.
pub trait Host {
    /// What has been decided.
    fn decisions(&self) -> Decisions;
    /// The roster that the final entries call for.
    fn called_roster(&self) -> Roster;
    /// The number of entries that are checked and durable, final or not.
    fn held(&self) -> LogIndex;
    /// The epoch of the last of them.
    fn held_epoch(&self) -> Epoch;
    /// The mint's first checkpoint that covers the entry at `index`.
    fn checkpoint_covering(&self, index: LogIndex) -> Option<Checkpoint>;
    /// Whether the ledger has all that `checkpoint` covers.
    fn holds(&self, checkpoint: &Checkpoint) -> bool;
    /// Whether the signature on `checkpoint` is its signer's.
    fn is_signed(&self, checkpoint: &Checkpoint) -> bool;
    /// The date of the entry at `index`. Dates never fall along a ledger.
    fn date(&self, index: LogIndex) -> Option<Timestamp>;
    /// Whether there is proof that `key` has signed something false as mint.
    fn is_convict(&self, key: NodeKey) -> bool;
    /// Who should stand in first for a mint, if it is there.
    fn preferred_deputy(&self) -> NodeKey;
    /// Whether a new epoch is wanted, for all nodes to cut a snapshot at.
    fn is_snapshot_due(&self) -> bool;
    /// Since when this node's payments have waited to be final.
    fn waiting_since(&self) -> Option<Instant>;
    /// Since when they have waited for an answer.
    fn unanswered_since(&self) -> Option<Instant>;
    /// Those of them that may yet be accepted, oldest first, as far as a complaint has room.
    /// Another super peer's are left out, since it complains for itself.
    fn waiting_payments(&self) -> Vec<Payment>;
    /// The number of nodes that follow this one, super peers aside.
    fn followers(&self) -> u32;
}

/// What has happened.
#[derive(Debug)]
pub enum Input {
    /// The time of [`Machine::next_wake`](crate::Machine::next_wake) has come, or the ledger has
    /// changed.
    Wake,
    /// A link to this super peer is open. It carries what is sent from now on.
    Dialled(NodeKey),
    /// A link from this super peer has ended. It began with a [`Message::Hello`].
    HungUp(NodeKey),
    /// A super peer has said this, on a link that has proved its key.
    Message(NodeKey, Message),
    /// The mint has rejected these, which this node has forwarded and its ledger would accept.
    Rejected(Vec<Payment>),
    /// The outcome of [`Action::Examine`].
    Examined(ComplaintId, Vec<Payment>),
    /// The payments of [`Action::Submit`] have their final answers.
    Answered(ComplaintId),
    /// The operator wants the mint moved: to this key, or to the next that can take it.
    HandOver(Option<NodeKey>),
    /// The mint has admitted all that waited for its term to begin.
    MintReady,
    /// The mint has stopped, and all that it ordered is signed for.
    MintStopped,
}

/// What the node must do. Each that writes is done, and durable, before the next is begun.
#[derive(Debug)]
pub enum Action {
    /// Makes this the whole log of votes, and this folder's own.
    StartVotes(VoteLog),
    /// Appends this one's entries to the log of votes.
    AppendVotes(VoteLog),
    /// Stores the last decision that this key sits out.
    Abstain(u64),
    /// Takes certificates in, up to the first that does not hold. A [`Input::Wake`] follows.
    Certify(Vec<Certificate>, Provenance),
    /// Sends a message to one super peer, if there is a link to it with room.
    Send(NodeKey, Message),
    /// The same to all.
    Broadcast(Message),
    /// Keeps these links from now on.
    Follow(Route),
    /// Has a relay leave its upstream for the next.
    LeaveUpstream,
    /// Finds the first so many of these payments that the ledger would accept now, in this order.
    Examine(ComplaintId, Vec<Payment>, usize),
    /// Forwards payments as this node's own.
    Submit(ComplaintId, Vec<Payment>),
    /// Begins the term that the last decision has given to this node.
    StartMint(Epoch),
    /// Has the mint leave at most so many entries short of final.
    LimitTail(u64),
    /// Ends the term.
    StopMint,
    /// Signs the stopped mint's state over to its heir.
    SignOver(NodeKey),
    /// Answers every [`Input::HandOver`] so far.
    HandedOver(Result<NodeKey, HandoverError>),
    /// Tells the operator that this node will not vote for that key's proposal.
    Object(NodeKey, Objection),
}

/// Names the complaint that a job is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ComplaintId(pub(crate) u64);

/// Whom a super peer takes the ledger from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// It takes the payments too: the mint, or a super peer that can reach the mint.
    pub upstream: Option<NodeKey>,
    /// A second feed, for entries that are needed and do not come.
    pub fetch: Option<NodeKey>,
    /// The upstream is not the mint. No super peer's payments may then be taken, or they could
    /// go in a circle.
    pub is_detour: bool,
}

/// Where a machine stands, for the rest of its node to show.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// The last word of each super peer that has been heard from just now.
    pub peers: BTreeMap<NodeKey, Heartbeat>,
    /// It is a super peer, and has no doubt of its past votes.
    pub is_voting: bool,
    /// Why it will not have the mint go on.
    pub grievance: Option<Grievance>,
}

/// What a mint has kept a super peer waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[allow(missing_docs)]
pub enum Grievance {
    #[error("the mint ignores a payment that this node forwards")]
    Ignores,
    #[error("the mint rejects a valid payment")]
    Rejects,
    #[error("the mint does not make its entries final")]
    Withholds,
    #[error("the mint stays past its term")]
    Overstays,
}

/// Why a proposal gets no vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Objection {
    #[error("its roster is not the one that the ledger calls for")]
    Roster,
    #[error("its checkpoint does not follow the last")]
    Checkpoint,
    #[error("its checkpoint is not signed")]
    Unsigned,
    #[error("its term does not follow the last")]
    Term,
    #[error("its time is far from this node's clock")]
    TermTime,
    #[error("an entry's time is far from this node's clock")]
    EntryTime,
    #[error("its mint has signed something false")]
    Convict,
    #[error(transparent)]
    Grievance(Grievance),
}

/// Why the mint has not moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum HandoverError {
    #[error("this node is not minting")]
    NotMinting,
    #[error("that key is not of another super peer that is up and level with the ledger")]
    UnfitHeir,
    #[error("no other super peer is up and level with the ledger")]
    NoHeir,
    #[error("the next host has gone away")]
    HeirGone,
    #[error("the super peers have kept the mint here")]
    Kept,
    #[error("the backbone has not agreed on a new mint in time")]
    TimedOut,
    #[error("the node is stopping")]
    Stopping,
}
