//! A super peer's term as mint: its own cores take the place of an upstream.

use std::sync::Arc;

use coopmint_engine::{Error, MintOptions};

use super::Relay;
use super::forwarding::{Destination, ForwardedBatch};
use crate::admission::Source;
use crate::pending::Answers;
use crate::{Node, clock};

impl Node {
    /// Mints until `over`, if the ledger is at the start of a term of this node's.
    ///
    /// It returns once all that was ordered is signed for, and must be awaited to its end.
    pub async fn serve_term(
        self: &Arc<Node>,
        options: MintOptions,
        over: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let relay = self.relay().ok_or(Error::Stopped)?;
        relay.choose(&[]);
        let begin =
            |node: &Node| node.with_follower(|follower| follower.begin_term(options, clock::now()));
        let Some((mint, committer)) = self.blocking(begin).await?? else { return Ok(()) };
        let mint = Arc::new(mint);
        relay.minting.send_replace(Some(mint.clone()));
        let mut committing = std::pin::pin!(self.blocking(|_| committer.serve_term()));
        let failed = tokio::select! {
            biased;
            failed = &mut committing => Some(failed),
            () = over => None,
            () = self.admit_batches(relay) => None,
        };
        relay.forwarding.set_destination(Destination::Queue);
        mint.stop();
        relay.minting.send_replace(None);
        let retired = match failed {
            Some(failed) => failed?,
            None => committing.await?,
        };
        self.blocking(move |node| {
            mint.finish();
            node.with_follower(|follower| follower.end_term(retired))
        })
        .await
    }

    /// Admits what has waited, oldest first, and then lets payments go straight to the cores.
    async fn admit_batches(self: &Arc<Node>, relay: &Relay) {
        let mut waiting = relay.primary.lock().await;
        relay.forwarding.set_destination(Destination::Draining);
        let era = self.ledger.marks().era;
        let admit = async |batch: Arc<ForwardedBatch>| {
            let (mut sender, mut indexes) = (self.sender(Source::Follower), Vec::new());
            for mut part in batch.parts.iter().cloned() {
                while !part.is_empty() {
                    let answers = self.admit(&mut sender, &mut part).await?;
                    part.take_front(answers.len());
                    indexes.extend(answers);
                }
            }
            relay.forwarding.settle(Answers { indexes, era }, None);
            relay.forwarding.confirm(self.ledger.marks());
            Ok::<_, Error>(())
        };
        let drain = async {
            for batch in relay.forwarding.restart(self.blocking(Node::restart_feed).await?.1) {
                admit(batch).await?;
            }
            while !waiting.is_empty() {
                admit(relay.forwarding.next_batch(&mut waiting).await.0).await?;
            }
            Ok::<_, Error>(())
        };
        if drain.await.is_ok() {
            relay.forwarding.set_destination(Destination::Direct(self.ledger.held_epoch(), era));
            std::future::pending().await
        }
    }
}
