//! What the rest of a node asks of the agents' final state.

use std::net::SocketAddr;
use std::sync::Arc;

use coopmint_engine::agents::{Agent, Agents, RecordContext};
use coopmint_protocol::NodeKey;
use coopmint_relay::clock;

use crate::{Signed, Station};

impl Station {
    /// The agents' state after the final entries.
    pub(crate) fn agents(&self) -> Arc<Agents> {
        self.ledger().agent_state().expect("a backbone's ledger has agents")
    }

    pub(crate) fn host_of(&self, agent: Agent) -> NodeKey {
        self.agents().host(agent)
    }

    /// Whether the ledger holds all that is known to be decided, give or take the latest.
    pub(crate) fn is_level(&self) -> bool {
        self.ledger()
            .certificate()
            .is_some_and(|applied| applied.decision.number + 1 >= self.decided())
    }

    /// Whether `key` is known to have signed something false, by this node or on record.
    pub(crate) fn is_convict(&self, key: NodeKey) -> bool {
        let (agents, seen) =
            (self.agents(), self.convicts.lock().get(&key).map(|it| it.accused().epoch));
        agents.is_condemned(key) || seen.is_some_and(|epoch| !agents.is_pardoned(key, epoch))
    }

    /// Where `key` is, by the directory or by its card on record.
    pub(crate) fn address_of(&self, key: NodeKey) -> Option<SocketAddr> {
        let on_record = self.agents().state.stakes.cards.get(&key).map(|card| card.0);
        let directory = self.directory.lock();
        directory.address(key).or(on_record.filter(|&address| directory.may_dial(address)))
    }

    /// Why `record` would be refused just now, if it would. Coins are taken to be unspent.
    pub(crate) async fn rehearse(&self, record: Signed) -> Option<String> {
        let agents = self.agents();
        let rehearsal = self.node.scan(move |node| {
            let (index, tip) = (node.ledger().size(), node.ledger().tip().height);
            let context = RecordContext { index, time: clock::now(), tip, is_unspent: &|_| true };
            agents.after(&record.encode(), &context).err().map(|refusal| refusal.to_string())
        });
        rehearsal.await
    }
}
