//! A node's sockets during its own term as mint: its cores take the place of an upstream.

use std::sync::Arc;

use coopmint_engine::{Committer, Error, Mint, MintOptions, Retired};

use super::forwarding::{Destination, ForwardedBatch};
use crate::pending::Answers;
use crate::submissions::Source;
use crate::{Node, clock};

impl Node {
    /// Lends the log to a mint, if the ledger is at the start of a term of this node's. Blocks.
    pub fn begin_term(
        &self,
        options: MintOptions,
    ) -> Result<Option<(Arc<Mint>, Committer)>, Error> {
        let relay = self.relay().ok_or(Error::Stopped)?;
        let begun = self.with_follower(|follower| follower.begin_term(options, clock::now()))??;
        let begun = begun.map(|(mint, committer)| (Arc::new(mint), committer));
        relay.minting.send_replace(begun.as_ref().map(|(mint, _)| mint.clone()));
        Ok(begun)
    }

    /// Has this node's mint leave at most so many entries short of final.
    pub fn limit_tail(&self, entries: u64) {
        let Some(relay) = self.relay() else { return };
        // Payments that wait for room watch this.
        relay.minting.send_modify(|mint| mint.iter().for_each(|mint| mint.set_max_tail(entries)));
    }

    /// Has payments wait for the next upstream, and the mint finish what it has.
    pub fn stop_minting(&self) {
        let Some(relay) = self.relay() else { return };
        relay.forwarding.set_destination(Destination::Queue);
        self.mint().into_iter().for_each(|mint| mint.stop());
        relay.minting.send_replace(None);
    }

    /// Takes the log back from a mint that has stopped. Blocks.
    pub fn end_term(&self, mint: &Mint, retired: Retired) -> Result<(), Error> {
        mint.finish();
        self.with_follower(|follower| follower.end_term(retired))
    }

    /// Admits what has waited, oldest first, and then lets payments go straight to the cores.
    ///
    /// It awaits `on_ready` then, and must be kept until the term's end. It returns if the mint stops.
    pub async fn admit_to_term(self: &Arc<Node>, on_ready: impl Future<Output = ()>) {
        let Some(relay) = self.relay() else { return };
        let mut waiting = relay.primary.lock().await;
        relay.forwarding.set_destination(Destination::Draining);
        let era = self.ledger.marks().era;
        let admit = async |batch: Arc<ForwardedBatch>| {
            let (mut sender, mut indexes) = (self.sender(Source::Follower), Vec::new());
            for (mut part, _) in batch.parts.iter().cloned() {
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
            on_ready.await;
            std::future::pending().await
        }
    }
}
