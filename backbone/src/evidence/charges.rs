//! Looks into what other super peers say of a mint, off the voter's task.
//!
//! A check holds its peer's permit, so no peer can have more than a few under way.

use std::collections::BTreeMap;
use std::sync::Arc;

use coopmint_engine::Evidence;
use coopmint_protocol::{Checkpoint, NodeKey};
use coopmint_relay::Node;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use super::{Convictions, checks};
use crate::replica::Replica;

type Permit = Option<OwnedSemaphorePermit>;

pub(crate) struct Charges {
    replica: Arc<Replica>,
    convictions: Arc<Convictions>,
    /// The checkpoint in each peer's last charge, until the ledger can be compared with it.
    accused: BTreeMap<NodeKey, Checkpoint>,
    checks: JoinSet<()>,
}

impl Charges {
    pub(crate) fn new(replica: Arc<Replica>, convictions: Arc<Convictions>) -> Charges {
        Charges { replica, convictions, accused: BTreeMap::new(), checks: JoinSet::new() }
    }

    pub(crate) fn take(&mut self, from: NodeKey, evidence: Box<Evidence>, permit: Permit) {
        // An invalid entry that only others were shown takes a replay to judge. But once the mint
        // has shown this node something else in its place, there are two histories, which take none.
        self.accused.insert(from, *evidence.accused());
        self.start(permit, move |node| checks::check_charge(node, &evidence));
    }

    /// Looks into a checkpoint that the ledger has got past and does not hold.
    pub(crate) fn compare(&mut self, checkpoint: Checkpoint, permit: Permit) {
        let ledger = self.replica.ledger();
        let differs = checkpoint.size <= ledger.marks().held && !ledger.holds(&checkpoint);
        if differs && !self.convictions.has(&self.replica.agents(), checkpoint.signer) {
            self.start(permit, move |node| checks::compare(node, &checkpoint));
        }
    }

    /// Compares the accused checkpoints that the ledger has reached by now.
    pub(crate) fn review(&mut self) {
        let held = self.replica.ledger().marks().held;
        let (reached, ahead): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.accused).into_iter().partition(|(_, it)| it.size <= held);
        self.accused = ahead;
        reached.into_values().for_each(|accused| self.compare(accused, None));
    }

    /// Waits until a check ends. `None` if none is under way.
    pub(crate) async fn checked(&mut self) -> Option<()> {
        self.checks.join_next().await.map(drop)
    }

    fn start(&mut self, permit: Permit, check: impl FnOnce(&Node) + Send + 'static) {
        let node = self.replica.node.clone();
        self.checks.spawn_blocking(move || {
            let _permit = permit;
            check(&node);
        });
    }
}
