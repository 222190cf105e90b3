//! The node, as its state machine reads it.

use std::time::Instant;

use coopmint_engine::agents::Agent;
use coopmint_finality::message::Payment;
use coopmint_finality::{Decisions, Host};
use coopmint_protocol::{Checkpoint, Epoch, LogIndex, NodeKey, Roster, Timestamp};

use crate::Station;

/// More than a complaint has room for.
const OLDEST_PAYMENTS: usize = 16;

impl Host for Station {
    fn decisions(&self) -> Decisions {
        Station::decisions(self)
    }

    fn called_roster(&self) -> Roster {
        self.agents().roster().clone()
    }

    fn held(&self) -> LogIndex {
        self.ledger().marks().held
    }

    fn held_epoch(&self) -> Epoch {
        self.ledger().held_epoch()
    }

    fn checkpoint_covering(&self, index: LogIndex) -> Option<Checkpoint> {
        self.ledger().checkpoint_covering(index).ok()
    }

    fn holds(&self, checkpoint: &Checkpoint) -> bool {
        self.ledger().holds(checkpoint)
    }

    /// One that is in the ledger was checked as it came.
    fn is_signed(&self, checkpoint: &Checkpoint) -> bool {
        let last = checkpoint.size.0.checked_sub(1).map(LogIndex);
        last.and_then(|last| self.checkpoint_covering(last)) == Some(*checkpoint)
            || checkpoint.is_signed()
    }

    fn date(&self, index: LogIndex) -> Option<Timestamp> {
        self.ledger().date(index).ok()
    }

    fn is_convict(&self, key: NodeKey) -> bool {
        Station::is_convict(self, key)
    }

    fn preferred_deputy(&self) -> NodeKey {
        self.host_of(Agent::Recovery)
    }

    fn is_snapshot_due(&self) -> bool {
        self.ledger().is_landmark_due()
    }

    fn waiting_since(&self) -> Option<Instant> {
        self.relay().forwarding.waiting_since()
    }

    fn is_answered(&self) -> bool {
        self.relay().forwarding.is_answered()
    }

    fn oldest_payments(&self) -> Vec<Payment> {
        self.relay().forwarding.oldest(OLDEST_PAYMENTS).into_iter().map(Payment).collect()
    }

    fn followers(&self) -> u32 {
        self.public_followers() as u32
    }
}
