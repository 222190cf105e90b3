//! Keeping a link to one upstream, and cross-checking what it says of the ledger.
//!
//! Every linked upstream is a backup until it becomes the primary, which the first in
//! the operator's order is at the start. It stays so until it fails.

use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::Evidence;
use coopmint_protocol::LogIndex;
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::failure::{Endless, LinkFailure};
use super::heartbeats::{HEARTBEAT_EVERY, Heartbeats};
use super::peers::Direction;
use super::primary::Primary;
use super::relay::{Relay, State, Upstream};
use super::upstream_link::UpstreamLink;
use crate::Node;
use crate::link::{HANDSHAKE_TIME, Heartbeat, Identity, Link, LinkReader, Message};

/// An upstream that has sent nothing for this long is taken for dead.
const SILENCE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);

/// Links to the upstream of `rank` again and again, until it is caught in a lie.
pub(super) async fn keep(node: Arc<Node>, us: Identity, rank: usize, upstream: Upstream) {
    let relay = node.relay().expect("only a relay has upstreams");
    let (address, mut pause) = (upstream.address, FIRST_RETRY);
    let longest_pause = if node.ledger.is_backbone() { LAST_RETRY / 4 } else { LAST_RETRY };
    loop {
        let began = tokio::time::Instant::now();
        let Err(cause) = run_link(&node, relay, &us, (rank, upstream)).await;
        // An honest super peer may pass on one of two histories before it has seen the other.
        let banned = matches!(cause, LinkFailure::Misconduct(_)) && !node.ledger.is_backbone();
        let words = cause.to_string();
        relay.update(rank, |status| {
            if banned {
                tracing::error!("no longer following {address}: {words}");
            } else if status.state != State::Down || status.error.as_ref() != Some(&words) {
                tracing::warn!("upstream {address} is down: {words}");
            }
            status.state = if banned { State::Banned } else { State::Down };
            status.error = Some(words);
        });
        if banned {
            return;
        }
        pause = if began.elapsed() > SILENCE { FIRST_RETRY } else { longest_pause.min(2 * pause) };
        sleep(pause).await;
    }
}

/// A new link to `upstream`, which has proved its key.
pub(super) async fn dial(
    node: &Node,
    us: &Identity,
    upstream: Upstream,
) -> Result<Link, LinkFailure> {
    let join = async { Link::join(TcpStream::connect(upstream.address).await?, us).await };
    let joined = timeout(HANDSHAKE_TIME, join).await;
    let link = joined.map_err(|_| LinkFailure::peer("it does not answer"))??;
    if upstream.key.is_some_and(|key| key != link.peer.key) {
        let name = node.name(link.peer.key);
        return Err(LinkFailure::peer(format!("its key is {name}, not the one given")));
    }
    Ok(link)
}

async fn run_link(
    node: &Arc<Node>,
    relay: &Relay,
    us: &Identity,
    (rank, upstream): (usize, Upstream),
) -> Endless {
    let Link { peer, reader, writer } = dial(node, us, upstream).await?;
    let _presence = node.peers.enter(peer, Direction::Upstream);
    let link = UpstreamLink { node, relay, rank, peer, writer: Mutex::new(writer) };
    let (primary, checked) = (Primary::new(&link), Notify::new());
    let take_turn = async {
        checked.notified().await;
        let mut statuses = relay.statuses.subscribe();
        let tried = |state| state != State::Connecting;
        let earlier = statuses.wait_for(|all| all[..rank].iter().all(|each| tried(each.state)));
        drop(earlier.await);
        // Queued to be the primary before it counts as tried, so that the order holds.
        let mut turn = std::pin::pin!(relay.primary.lock());
        let first = futures_util::FutureExt::now_or_never(turn.as_mut());
        link.set_state(State::Backup);
        let mut waiting = match first {
            Some(waiting) => waiting,
            None => turn.await,
        };
        link.set_state(State::Primary);
        tracing::info!("following {} at {}", node.name(peer.key), upstream.address);
        primary.run(&mut waiting).await
    };
    tokio::select! {
        end = link.listen(reader, &primary, &checked) => end,
        end = link.heartbeat() => end,
        end = take_turn => end,
    }
}

impl UpstreamLink<'_> {
    fn set_state(&self, state: State) {
        self.relay.update(self.rank, |status| status.state = state);
    }

    async fn heartbeat(&self) -> Endless {
        loop {
            self.send(&Message::Heartbeat(self.node.heartbeat(None)?)).await?;
            sleep(HEARTBEAT_EVERY).await;
        }
    }

    async fn listen(
        &self,
        mut reader: LinkReader,
        primary: &Primary<'_>,
        checked: &Notify,
    ) -> Endless {
        let mut heartbeats = Heartbeats::default();
        loop {
            let message = timeout(self.patience(SILENCE), reader.receive()).await;
            match message.map_err(|_| LinkFailure::peer("it has fallen silent"))?? {
                Message::Heartbeat(heartbeat) => {
                    self.cross_check(&heartbeat)?;
                    heartbeats.hear(self.node, self.peer, &heartbeat).await?;
                    checked.notify_one();
                }
                Message::Feed(piece) => primary.take_feed(piece).await?,
                Message::Answer { activity, runs } => {
                    primary.take_answer(runs)?;
                    self.node.hear(self.peer, *activity, None).await?;
                }
                _ => return Err(LinkFailure::peer("it sent a follower's message")),
            }
        }
    }

    /// Checks that the upstream's ledger and ours are one history.
    fn cross_check(&self, heartbeat: &Heartbeat) -> Result<(), LinkFailure> {
        let ledger = &self.node.ledger;
        let (Some(theirs), Some(trust)) = (heartbeat.ledger, ledger.trust()) else { return Ok(()) };
        match trust.check(&theirs) {
            // Its mint may be of a roster that the feed has yet to bring.
            Err(_) if ledger.is_backbone() => return Ok(()),
            Err(error) => {
                return Err(LinkFailure::peer(format!("its ledger is not ours: {error}")));
            }
            Ok(()) => {}
        }
        if let Some(evidence) = ledger.evidence().contradiction(&theirs)? {
            let conviction = self.node.keep_evidence(&evidence);
            // On a backbone it is the feed that brings the certificate which settles this.
            if !ledger.is_backbone() {
                return Err(LinkFailure::Misconduct(conviction));
            }
        }
        if let Some((prefix, proof)) =
            heartbeat.prefix.as_ref().filter(|(head, _)| head.size.0 > 0 && !ledger.is_backbone())
        {
            let ours = ledger.checkpoint_covering(LogIndex(prefix.size.0 - 1)).ok();
            let ours = ours.filter(|ours| ours.size == prefix.size);
            let ours = ours.filter(|_| proof.verify(prefix, &theirs.head()).is_ok());
            let ours = ours.ok_or_else(|| LinkFailure::peer("it sent a bad consistency proof"))?;
            if ours.root != prefix.root {
                let evidence = Evidence::of_conflict(ours, theirs, prefix.root, proof.clone());
                return Err(LinkFailure::Misconduct(self.node.keep_evidence(&evidence)));
            }
        }
        self.relay.update(self.rank, |status| status.log_size = theirs.size);
        Ok(())
    }
}
