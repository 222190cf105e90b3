//! Heartbeats, and what else a link puts in the activity log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_protocol::{Checkpoint, LogIndex};

use super::failure::LinkFailure;
use crate::Node;
use crate::activity::{Action, is_signed_by};
use crate::budget::Connection;
use crate::link::{Heartbeat, Peer};

pub(super) const HEARTBEAT_EVERY: Duration = Duration::from_secs(1);

/// What the record of a heartbeat counts as in a follower's budget.
const HEARTBEAT_ENTRIES: f64 = 3.0;

/// The activity log's side of a link.
impl Node {
    /// Adds a record, first committing those before it if they are many.
    pub(super) async fn log(self: &Arc<Node>, action: Action) -> Result<LogIndex, LinkFailure> {
        if self.activity.is_backed_up() {
            self.commit_activity().await?;
        }
        Ok(self.activity.record(action, self.ledger.size()))
    }

    /// A checkpoint that covers the record at `index`.
    pub(super) async fn cover(
        self: &Arc<Node>,
        index: LogIndex,
    ) -> Result<Checkpoint, LinkFailure> {
        match self.activity.checkpoint() {
            checkpoint if checkpoint.size > index => Ok(checkpoint),
            _ => self.commit_activity().await,
        }
    }

    async fn commit_activity(self: &Arc<Node>) -> Result<Checkpoint, LinkFailure> {
        let committed = self.unmetered(|node| node.activity.commit()).await;
        Ok(committed.inspect_err(|error| self.fail_unless_disk_full(error))?)
    }

    pub(super) fn fail_unless_disk_full(&self, error: &coopmint_log::Error) {
        if !error.is_disk_full() {
            self.fail(error);
        }
    }

    /// Logs a peer's checkpoints, once its signature is checked.
    pub(super) async fn hear(
        self: &Arc<Node>,
        peer: Peer,
        activity: Checkpoint,
        ledger: Option<Checkpoint>,
    ) -> Result<(), LinkFailure> {
        if !is_signed_by(&activity, peer.key, self.ledger.chain().id()) {
            return Err(LinkFailure::peer("its activity checkpoint is not signed by its key"));
        }
        let (activity, ledger) = (activity.into(), ledger.map(Box::new));
        self.log(Action::Heard { peer: peer.key, activity, ledger }).await.map(drop)
    }

    /// Where this node stands. `theirs` is the size of the receiver's ledger, if it is downstream.
    pub(super) fn heartbeat(
        &self,
        theirs: Option<LogIndex>,
    ) -> Result<Box<Heartbeat>, LinkFailure> {
        let (ledger, log) = (self.ledger.checkpoint()?, self.ledger.log());
        let prefix = match ledger.zip(theirs) {
            Some((ours, theirs)) if theirs < ours.size => {
                Some((log.head_at(theirs)?, log.consistency(theirs, ours.size)?))
            }
            _ => None,
        };
        Ok(Box::new(Heartbeat { activity: self.activity.checkpoint(), ledger, prefix }))
    }
}

/// Logs a peer's heartbeats, at their due pace and only when they bring news of the ledger.
///
/// An idle network's logs thus stand still, and a flood of heartbeats fills no disk. A stranger's are
/// logged only out of what the budget has to spare.
#[derive(Default)]
pub(super) struct Heartbeats {
    last: Option<(Instant, Option<Checkpoint>)>,
}

impl Heartbeats {
    pub(super) async fn hear(
        &mut self,
        node: &Arc<Node>,
        peer: Peer,
        heartbeat: &Heartbeat,
    ) -> Result<(), LinkFailure> {
        let is_news = |(time, ledger): (Instant, _)| {
            ledger != heartbeat.ledger && time.elapsed() >= HEARTBEAT_EVERY / 2
        };
        let may_log = |it: Arc<Connection>| it.account.take_spare_entries(HEARTBEAT_ENTRIES);
        if self.last.is_none_or(is_news) && Connection::current().is_none_or(may_log) {
            self.last = Some((Instant::now(), heartbeat.ledger));
            node.hear(peer, heartbeat.activity, heartbeat.ledger).await?;
        }
        Ok(())
    }
}
