//! A node's links to other nodes: down to those that follow it, and, for a relay, up.
//!
//! Payments go up, merged into batches. The ledger and the receipts come down.

mod downstream;
mod failure;
mod fetch;
mod following;
mod forwarding;
mod heartbeats;
mod peers;
mod primary;
mod relay;
mod term;
mod upstream;
mod upstream_link;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::Follower;
use tokio::task::JoinSet;

use crate::Node;
use crate::link::Identity;
pub(crate) use forwarding::Destination;
pub use forwarding::Forwarding;
pub(crate) use peers::Peers;
pub use relay::{Relay, Upstream};

const PRUNE_EVERY: Duration = Duration::from_secs(60);

/// Keeps the node's links until it stops. `api` is where peers find its HTTP API.
///
/// The ledger is closed only after `backbone` has ended, since that may hold the log.
pub async fn keep_links(node: Arc<Node>, api: SocketAddr, backbone: impl Future) {
    let identity = Identity { key: node.secret.clone(), chain_id: node.ledger.chain().id(), api };
    let mut tasks = JoinSet::new();
    tasks.spawn(keep_upstreams(node.clone(), identity.clone()));
    tasks.spawn(fetch::keep(node.clone(), identity.clone()));
    tasks.spawn(keep_final(node.clone()));
    let slots = Arc::new(downstream::LinkSlots::new(&node.limits));
    let mut arrivals = node.link_arrivals.1.lock().await;
    let mut pruning = tokio::time::interval(PRUNE_EVERY);
    loop {
        tokio::select! {
            () = node.stopping() => break,
            Some(arrival) = arrivals.recv() => {
                tasks.spawn(downstream::serve(node.clone(), identity.clone(), arrival, slots.clone()));
            }
            _ = pruning.tick() => {
                let node = node.clone();
                tasks.spawn_blocking(move || report("prune the activity log", node.activity.prune()));
            }
            Some(_) = tasks.join_next() => {}
        }
    }
    // A relay's clients are owed answers that are still on their way down.
    node.drained().await;
    backbone.await;
    tasks.shutdown().await;
    node.blocking(|node| {
        report("commit the activity log", node.activity.commit());
        report("close the ledger", node.relay().map_or(Ok(()), Relay::close));
    })
    .await;
}

/// Keeps a link to each upstream, and starts afresh whenever they are chosen anew.
async fn keep_upstreams(node: Arc<Node>, us: Identity) {
    let Some(relay) = node.relay() else { return };
    let mut chosen = relay.upstreams.subscribe();
    loop {
        let mut links = JoinSet::new();
        for (rank, upstream) in relay.enlist().into_iter().enumerate() {
            links.spawn(upstream::keep(node.clone(), us.clone(), rank, upstream));
        }
        let _the_relay_holds_the_sender = chosen.changed().await;
        links.shutdown().await;
    }
}

/// Acts on every decision: gives the final answers, and sets aside a tail that has lost.
async fn keep_final(node: Arc<Node>) {
    let Some(relay) = node.relay().filter(|_| node.ledger.is_backbone()) else { return };
    let mut marks = node.ledger.watch();
    let mut minting = relay.minting.subscribe();
    loop {
        let now = *marks.borrow_and_update();
        relay.forwarding.confirm(now);
        if minting.borrow_and_update().is_none() && node.ledger.stray_from().is_some() {
            let straightened = node.blocking(|node| node.with_follower(Follower::straighten)).await;
            if let Ok(Err(error)) = straightened {
                return node.fail(error);
            }
        }
        tokio::select! { _ = marks.changed() => {}, _ = minting.changed() => {} }
    }
}

fn report<T>(job: &str, outcome: Result<T, impl std::fmt::Display>) {
    if let Err(error) = outcome {
        tracing::warn!("cannot {job}: {error}");
    }
}
