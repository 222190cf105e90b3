//! The node, as its state machine reads it.

use std::time::Instant;

use coopmint_engine::agents::Agent;
use coopmint_finality::message::Payment;
use coopmint_finality::{Decisions, Host};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster, Timestamp};

use crate::evidence::Convictions;
use crate::replica::Replica;

pub(super) struct NodeHost<'a> {
    pub(super) replica: &'a Replica,
    pub(super) convictions: &'a Convictions,
}

impl Host for NodeHost<'_> {
    fn decisions(&self) -> Decisions {
        self.replica.decisions()
    }

    fn called_roster(&self) -> Roster {
        self.replica.agents().roster().clone()
    }

    fn held(&self) -> LogIndex {
        self.replica.ledger().marks().held
    }

    fn held_epoch(&self) -> Epoch {
        self.replica.ledger().held_epoch()
    }

    fn checkpoint_covering(&self, index: LogIndex) -> Option<Checkpoint> {
        self.replica.ledger().checkpoint_covering(index).ok()
    }

    fn holds(&self, checkpoint: &Checkpoint) -> bool {
        self.replica.ledger().holds(checkpoint)
    }

    /// One that is in the ledger was checked as it came.
    fn is_signed(&self, checkpoint: &Checkpoint) -> bool {
        let last = checkpoint.size.0.checked_sub(1).map(LogIndex);
        last.and_then(|last| self.checkpoint_covering(last)) == Some(*checkpoint)
            || checkpoint.is_signed()
    }

    fn date(&self, index: LogIndex) -> Option<Timestamp> {
        self.replica.ledger().date(index).ok()
    }

    fn is_convict(&self, key: NodeKey) -> bool {
        self.convictions.has(&self.replica.agents(), key)
    }

    fn preferred_deputy(&self) -> NodeKey {
        self.replica.agents().host(Agent::Recovery)
    }

    fn is_snapshot_due(&self) -> bool {
        self.replica.ledger().upkeep().is_snapshot_due()
    }

    fn waiting_since(&self) -> Option<Instant> {
        self.replica.relay().forwarding.waiting_since()
    }

    fn unanswered_since(&self) -> Option<Instant> {
        self.replica.relay().forwarding.unanswered_since()
    }

    fn waiting_payments(&self) -> Vec<Payment> {
        self.replica.relay().forwarding.overdue(self.replica.ledger())
    }

    fn followers(&self) -> u32 {
        self.replica.public_followers() as u32
    }
}
