//! A second feed, beside the primary upstream's, for entries that a super peer needs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::failure::{Endless, LinkFailure};
use super::heartbeats::HEARTBEAT_EVERY;
use super::peers::Direction;
use super::relay::Upstream;
use super::upstream;
use crate::Node;
use crate::link::{Identity, Link, Message};

const RETRY: Duration = Duration::from_millis(100);

/// Follows whichever node is chosen for that. One that is silent is for its chooser to replace.
pub(super) async fn keep(node: Arc<Node>, us: Identity) {
    let Some(relay) = node.relay() else { return };
    let mut chosen = relay.fetch.subscribe();
    loop {
        let source = *chosen.borrow_and_update();
        let fetching = async {
            let source = source?;
            let Err(cause) = fetch(&node, &us, source).await;
            tracing::debug!("cannot fetch from {}: {cause}", source.address);
            sleep(RETRY).await;
            Some(())
        };
        tokio::select! { Some(()) = fetching => {}, _ = chosen.changed() => {} }
    }
}

async fn fetch(node: &Arc<Node>, us: &Identity, source: Upstream) -> Endless {
    let Link { peer, mut reader, mut writer } = upstream::dial(node, us, source).await?;
    let _presence = node.peers.enter(peer, Direction::Upstream);
    let mut feed = node.blocking(|node| node.with_follower(|it| it.new_feed())).await?;
    writer.send(&node.subscription(&feed)).await?;
    let beating = async {
        loop {
            writer.send(&Message::Heartbeat(node.heartbeat(None)?)).await?;
            sleep(HEARTBEAT_EVERY).await;
        }
    };
    let reading = async {
        loop {
            match reader.receive().await? {
                Message::Feed(piece) => {
                    feed = node.blocking(move |node| node.take_feed(feed, &[piece])).await?;
                }
                Message::Heartbeat(_) => {}
                _ => return Err(LinkFailure::peer("it sent something other than a feed")),
            }
        }
    };
    tokio::select! { end = beating => end, end = reading => end }
}
