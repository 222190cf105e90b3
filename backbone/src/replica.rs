//! A node that is known to be on a backbone, so that its ledger has rosters, decisions and agents.
//!
//! It has no state of its own: all that it says is read from the ledger.

use std::net::SocketAddr;
use std::sync::Arc;

use coopmint_engine::agents::{Agents, RecordContext};
use coopmint_engine::{Error, Ledger, Lineage};
use coopmint_finality::{Decisions, Provenance};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{BackboneRules, NodeKey, Roster};
use coopmint_relay::link::Identity;
use coopmint_relay::{Node, Relay, clock};

use crate::Signed;
use crate::evidence::checks;

const ON_BACKBONE: &str = "a replica's chain has a backbone";

pub(crate) struct Replica {
    pub(crate) node: Arc<Node>,
    pub(crate) rules: BackboneRules,
    pub(crate) identity: Identity,
}

impl Replica {
    pub(crate) fn new(node: Arc<Node>, api: SocketAddr) -> Replica {
        let chain = node.ledger().chain();
        let identity = Identity { key: node.secret().clone(), chain_id: chain.id(), api };
        Replica { rules: chain.backbone().expect(ON_BACKBONE), identity, node }
    }

    pub(crate) fn key(&self) -> NodeKey {
        self.node.key()
    }

    /// Whether this node is a super peer.
    pub(crate) fn is_member(&self) -> bool {
        self.node.is_member(self.key())
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        self.node.ledger()
    }

    pub(crate) fn relay(&self) -> &Relay {
        self.node.relay().expect("every node of a backbone follows others")
    }

    pub(crate) fn decisions(&self) -> Decisions {
        self.ledger().decisions().expect(ON_BACKBONE)
    }

    pub(crate) fn lineage(&self) -> Arc<Lineage> {
        self.ledger().lineage().expect(ON_BACKBONE)
    }

    /// The number of the newest decision that is known.
    pub(crate) fn decided(&self) -> u64 {
        self.ledger().newest_certificate().map_or(0, |newest| newest.decision.number)
    }

    /// The roster that makes the next decision.
    pub(crate) fn roster(&self) -> Roster {
        self.lineage().trust.rosters().last().expect("there are the founders").clone()
    }

    pub(crate) async fn roster_changed(&self, from: &Roster) {
        let mut marks = self.ledger().watch();
        while self.roster() == *from && marks.changed().await.is_ok() {}
    }

    /// The followers that are not super peers.
    pub(crate) fn public_followers(&self) -> usize {
        let roster = self.roster();
        self.node.followers().into_iter().filter(|&key| !roster.has(key)).count()
    }

    /// The agents' state after the final entries.
    pub(crate) fn agents(&self) -> Arc<Agents> {
        self.ledger().agent_state().expect(ON_BACKBONE)
    }

    /// Whether the ledger holds all that is known to be decided, give or take the latest.
    pub(crate) fn is_level(&self) -> bool {
        self.ledger()
            .certificate()
            .is_some_and(|applied| applied.decision.number + 1 >= self.decided())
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

    /// Takes in a peer's certificates.
    pub(crate) async fn learn(&self, mut certificates: Vec<Certificate>) {
        certificates.truncate(Decisions::MAX_NEWS);
        self.certify(certificates, Provenance::Hearsay).await;
    }

    /// Takes certificates in, up to the first that does not hold.
    pub(crate) async fn certify(&self, certificates: Vec<Certificate>, from: Provenance) {
        let take = move |node: &Node, certificate: Certificate| {
            // The mint's signature on both of two histories is lost once one is set aside.
            certificate.decision.checkpoint.iter().for_each(|it| checks::compare(node, it));
            node.ledger().certify(&certificate.into(), from)
        };
        if certificates.is_empty() {
            return;
        }
        let taking = move |node: &Node| certificates.into_iter().try_for_each(|it| take(node, it));
        match self.node.blocking(taking).await {
            Ok(()) => {}
            Err(Error::Uncertified(cause)) => {
                tracing::debug!("a certificate does not hold: {cause}")
            }
            Err(error) => self.node.fail(error),
        }
    }
}
