//! The mints that this node has seen proof against.

use std::collections::BTreeMap;
use std::sync::Arc;

use coopmint_engine::agents::Agents;
use coopmint_engine::{Evidence, MAX_RECORD_LEN};
use coopmint_protocol::NodeKey;
use parking_lot::Mutex;

/// Whom a proof convinces.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    /// Only a node with the same ledger.
    Finder,
    /// Any node that is sent it.
    Peers,
    /// The chain: it fits a report.
    Record,
}

impl Reach {
    fn of(evidence: &Evidence, agents: &Agents) -> Reach {
        match agents.check_evidence(evidence) {
            Err(_) => Reach::Finder,
            Ok(()) if evidence.to_json().len() >= MAX_RECORD_LEN / 2 => Reach::Peers,
            Ok(()) => Reach::Record,
        }
    }
}

/// One proof against each. A convict can sign any number, so only a better one takes its place.
#[derive(Default)]
pub(crate) struct Convictions(Mutex<BTreeMap<NodeKey, (Arc<Evidence>, Reach)>>);

impl Convictions {
    /// Says whether `evidence` is news.
    pub(crate) fn add(&self, agents: &Agents, evidence: &Evidence) -> bool {
        let is_pardoned =
            |it: &Evidence| agents.is_pardoned(it.accused().signer, it.accused().epoch);
        let (key, reach) = (evidence.accused().signer, Reach::of(evidence, agents));
        let mut all = self.0.lock();
        let is_news = !is_pardoned(evidence)
            && all
                .get(&key)
                .is_none_or(|(known, its_reach)| is_pardoned(known) || *its_reach < reach);
        if is_news {
            all.insert(key, (evidence.clone().into(), reach));
        }
        is_news
    }

    /// Whether `key` is known to have signed something false, by this node or on record.
    pub(crate) fn has(&self, agents: &Agents, key: NodeKey) -> bool {
        let seen = self.0.lock().get(&key).map(|(it, _)| it.accused().epoch);
        agents.is_condemned(key) || seen.is_some_and(|epoch| !agents.is_pardoned(key, epoch))
    }

    /// The proof against each mint that is not condemned on record yet.
    pub(crate) fn unrecorded(&self, agents: &Agents) -> Vec<Arc<Evidence>> {
        let is_open =
            |it: &Arc<Evidence>| agents.can_charge(it.accused().signer, it.accused().epoch).is_ok();
        self.0.lock().values().map(|(it, _)| it.clone()).filter(is_open).collect()
    }

    /// The proof against `key`, if a report can carry it.
    pub(crate) fn reportable(&self, key: NodeKey) -> Option<Arc<Evidence>> {
        self.0
            .lock()
            .get(&key)
            .filter(|(_, reach)| *reach == Reach::Record)
            .map(|(it, _)| it.clone())
    }
}
