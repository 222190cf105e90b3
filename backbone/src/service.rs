//! The backbone as the node's sockets see it. Each question goes to the part that answers it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use coopmint_engine::Evidence;
use coopmint_finality::{HandoverError, Status};
use coopmint_protocol::{LogIndex, NodeKey};
use coopmint_relay::link::{Link, Message};
use coopmint_relay::{Backbone, FollowerRefusal};
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use crate::agents::duties::polls::{self, PollError};
use crate::agents::operations::{Operations, OperationsError};
use crate::calls::{self, ANSWER_TIME, Call, CallError, message};
use crate::evidence::Convictions;
use crate::joining::anchor::Anchor;
use crate::joining::{Discovery, SeedError, Seeder};
use crate::liveness::Liveness;
use crate::mesh::Mesh;
use crate::replica::Replica;
use crate::routes;
use crate::voter::{Doubts, VoterHandle};

const HANDOVER_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Service {
    pub(crate) replica: Arc<Replica>,
    pub(crate) liveness: Liveness,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) seeder: Arc<Seeder>,
    pub(crate) mesh: Arc<Mesh>,
    pub(crate) operations: Arc<Operations>,
    pub(crate) convictions: Arc<Convictions>,
    pub(crate) voter: VoterHandle,
    pub(crate) doubts: Arc<Doubts>,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) name: String,
}

/// Why a call is refused, or its link has ended.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
enum AnswerError {
    Call(#[from] CallError),
    Seed(#[from] SeedError),
    Digest(#[from] coopmint_engine::Error),
    Poll(#[from] PollError),
    Operations(#[from] OperationsError),
}

impl Service {
    /// Answers the call that has opened `link`, and any that follow it.
    async fn serve(
        &self,
        mut link: Link,
        from: SocketAddr,
        mut call: Message,
    ) -> Result<(), AnswerError> {
        let (caller, from) = (link.peer.key, from.ip());
        loop {
            let answer: Result<_, AnswerError> = match calls::read(call) {
                Ok(Call::Mesh(hello)) => return Ok(self.mesh.listen(link, hello).await?),
                Ok(Call::Seed(size)) => return Ok(self.seeder.send(link, from, size).await?),
                Ok(Call::Directory { card, changes }) => {
                    let (seeding, has_room) = (self.seeder.load(), self.liveness.has_room());
                    Ok(message(&self.discovery.listing(card, changes, seeding, has_room)))
                }
                Ok(Call::Digest(size)) => {
                    self.seeder.digest(size).await.map(|it| message(&it)).map_err(Into::into)
                }
                Ok(Call::Poll(poll)) => {
                    polls::answer(&self.replica.node, caller, poll).await.map_err(Into::into)
                }
                Ok(Call::Rehearse(record)) => Ok(message(&self.replica.rehearse(record).await)),
                Ok(Call::Operations(request)) => {
                    let answer = self.operations.answer((caller, from), &request);
                    answer.map(|it| message(&it)).map_err(Into::into)
                }
                Err(cause) => Err(cause.into()),
            };
            let answer = answer.unwrap_or_else(|refusal| Message::Goodbye(refusal.to_string()));
            let exchange = async {
                link.writer.send(&answer).await?;
                link.reader.receive().await
            };
            let next = timeout(ANSWER_TIME, exchange).await.map_err(|_| CallError::Silent)?;
            call = next.map_err(CallError::Link)?;
        }
    }
}

impl Backbone for Service {
    fn describe(&self, status: &mut Map<String, Value>) {
        let is_member = self.replica.is_member();
        let settled = self.replica.ledger().certificate().and_then(|it| it.decision.checkpoint);
        let (decided, Status { is_voting, grievance, .. }) =
            (self.replica.decided(), &*self.liveness.status.borrow());
        let role = if is_member { "super-peer" } else { "relay" };
        let more = json!({
            "role": if self.replica.node.mint().is_some() { "mint" } else { role },
            "name": self.name,
            "decision": decided,
            "alerts": self.operations.open_alerts(),
            "voting": is_voting,
            "grievance": grievance.map(|it| it.to_string()),
            "checkpoint": settled.map(|it| Anchor::from(it).to_string()),
        });
        status.extend(more.as_object().cloned().unwrap_or_default());
    }

    fn stalled(&self) -> Option<String> {
        let unreached = self.anchor.and_then(|it| it.why_unreached(self.replica.ledger().size()));
        unreached.or_else(|| self.liveness.why_stalled())
    }

    fn routes(self: Arc<Self>) -> Router {
        let Service { replica, discovery, liveness, operations, .. } = &*self;
        routes::all(replica.clone(), discovery.clone(), liveness.clone(), operations.clone())
    }

    fn refusal(&self, key: NodeKey) -> Option<FollowerRefusal> {
        if self.replica.agents().is_banned(key) {
            return Some(FollowerRefusal::Banned);
        }
        (!self.liveness.has_room()).then_some(FollowerRefusal::HasItsShare)
    }

    fn answer(
        self: Arc<Self>,
        link: Link,
        address: SocketAddr,
        call: Vec<u8>,
    ) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            if let Err(cause) = self.serve(link, address, Message::Call(call)).await {
                tracing::debug!("the call from {address} has ended: {cause}");
            }
        })
    }

    fn hand_over(&self, to: Option<NodeKey>) -> Result<NodeKey, HandoverError> {
        self.voter.hand_over(to, HANDOVER_TIME)
    }

    fn witness(&self, evidence: &Evidence) -> bool {
        let is_news = self.convictions.add(&self.replica.agents(), evidence);
        if is_news {
            self.voter.accuse();
        }
        is_news
    }

    fn doubt(&self, index: LogIndex, transaction: &[u8]) {
        self.doubts.add(index, transaction);
    }
}
