//! A super peer's term as mint: its own cores take the place of an upstream.

use std::sync::Arc;

use coopmint_engine::{Error, MintOptions};

use super::Relay;
use super::flights::{Flight, Outlet};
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
            () = self.admit_flights(relay) => None,
        };
        relay.flights.set_outlet(Outlet::Queue);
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
    async fn admit_flights(self: &Arc<Node>, relay: &Relay) {
        let mut waiting = relay.lead.lock().await;
        relay.flights.set_outlet(Outlet::Draining);
        let era = self.ledger.marks().era;
        let admit = async |flight: Arc<Flight>| {
            let (mut sender, mut indexes) = (self.sender(Source::Follower), Vec::new());
            for mut part in flight.parts.iter().cloned() {
                while !part.is_empty() {
                    let answers = self.admit(&mut sender, &mut part).await?;
                    part.take_front(answers.len());
                    indexes.extend(answers);
                }
            }
            relay.flights.settle(Answers { indexes, era }, None);
            relay.flights.confirm(self.ledger.marks());
            Ok::<_, Error>(())
        };
        let drain = async {
            for flight in relay.flights.restart(self.blocking(Node::restart_feed).await?.1) {
                admit(flight).await?;
            }
            while !waiting.is_empty() {
                admit(relay.flights.launch(&mut waiting).await.0).await?;
            }
            Ok::<_, Error>(())
        };
        if drain.await.is_ok() {
            relay.flights.set_outlet(Outlet::Direct(self.ledger.held_epoch(), era));
            std::future::pending().await
        }
    }
}
