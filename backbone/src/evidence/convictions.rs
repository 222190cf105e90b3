//! The mints that this node has seen proof against.

use std::collections::BTreeMap;
use std::sync::Arc;

use coopmint_engine::Evidence;
use coopmint_engine::agents::Agents;
use coopmint_protocol::NodeKey;
use parking_lot::Mutex;

/// The newest proof against each.
#[derive(Default)]
pub(crate) struct Convictions(Mutex<BTreeMap<NodeKey, Arc<Evidence>>>);

impl Convictions {
    pub(crate) fn add(&self, evidence: &Evidence) {
        self.0.lock().insert(evidence.accused().signer, evidence.clone().into());
    }

    /// Whether `key` is known to have signed something false, by this node or on record.
    pub(crate) fn has(&self, agents: &Agents, key: NodeKey) -> bool {
        let seen = self.0.lock().get(&key).map(|it| it.accused().epoch);
        agents.is_condemned(key) || seen.is_some_and(|epoch| !agents.is_pardoned(key, epoch))
    }

    /// The proof against each mint that is not condemned on record yet.
    pub(crate) fn unrecorded(&self, agents: &Agents) -> Vec<Arc<Evidence>> {
        let is_open = |it: &&Arc<Evidence>| {
            agents.can_charge(it.accused().signer, it.accused().epoch).is_ok()
        };
        self.0.lock().values().filter(is_open).cloned().collect()
    }
}
