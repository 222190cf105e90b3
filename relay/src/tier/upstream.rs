//! Keeping a link to one upstream, and cross-checking what it says of the ledger.
//!
//! Every linked upstream is a backup until it gets the lead, which the first in
//! the operator's order has at the start. It keeps the lead until it fails.

use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::Evidence;
use coopmint_protocol::{LogIndex, Trust};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::lead::Lead;
use super::peers::Direction;
use super::relay::State;
use super::{Break, Endless, HANDSHAKE_TIME, PULSE_EVERY, Pulses, Relay};
use crate::Node;
use crate::link::{Identity, Link, LinkError, LinkReader, LinkWriter, Message, Peer, Pulse};

/// An upstream that has sent nothing for this long is taken for dead.
const SILENCE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);

/// Links to the upstream of `rank` again and again, until it is caught in a lie.
pub(super) async fn keep(node: Arc<Node>, us: Identity, rank: usize) {
    let relay = node.relay().expect("only a relay has upstreams");
    let (address, mut pause) = (relay.upstreams[rank].address, FIRST_RETRY);
    loop {
        let began = tokio::time::Instant::now();
        let Err(cause) = attend(&node, relay, &us, rank).await;
        let (banned, words) = (matches!(cause, Break::Misconduct(_)), cause.to_string());
        relay.update(rank, |standing| {
            if banned {
                tracing::error!("no longer following {address}: {words}");
            } else if standing.state != State::Down || standing.error.as_ref() != Some(&words) {
                tracing::warn!("upstream {address} is down: {words}");
            }
            standing.state = if banned { State::Banned } else { State::Down };
            standing.error = Some(words);
        });
        if banned {
            return;
        }
        pause = if began.elapsed() > SILENCE { FIRST_RETRY } else { LAST_RETRY.min(2 * pause) };
        sleep(pause).await;
    }
}

async fn attend(node: &Arc<Node>, relay: &Relay, us: &Identity, rank: usize) -> Endless {
    let upstream = relay.upstreams[rank];
    let join = async { Link::join(TcpStream::connect(upstream.address).await?, us).await };
    let joined = timeout(HANDSHAKE_TIME, join).await;
    let Link { peer, reader, writer } = joined.map_err(|_| Break::peer("it does not answer"))??;
    if upstream.key.is_some_and(|key| key != peer.key) {
        return Err(Break::peer(format!("its key is {}, not the one given", node.name(peer.key))));
    }
    let _presence = node.peers.enter(peer, Direction::Upstream);
    let link = Attended { node, relay, rank, peer, writer: Mutex::new(writer) };
    let (lead, checked) = (Lead::new(&link), Notify::new());
    let take_turn = async {
        checked.notified().await;
        let mut standings = relay.standings.subscribe();
        let tried = |state| state != State::Connecting;
        let earlier = standings.wait_for(|all| all[..rank].iter().all(|each| tried(each.state)));
        drop(earlier.await);
        // Queued for the lead before it counts as tried, so that the order holds.
        let mut turn = std::pin::pin!(relay.lead.lock());
        let first = futures_util::FutureExt::now_or_never(turn.as_mut());
        link.set_state(State::Backup);
        let mut waiting = match first {
            Some(waiting) => waiting,
            None => turn.await,
        };
        link.set_state(State::Primary);
        tracing::info!("following {} at {}", node.name(peer.key), upstream.address);
        lead.run(&mut waiting).await
    };
    tokio::select! {
        end = link.listen(reader, &lead, &checked) => end,
        end = link.pulse() => end,
        end = take_turn => end,
    }
}

/// A link to an upstream.
pub(super) struct Attended<'a> {
    pub(super) node: &'a Arc<Node>,
    pub(super) relay: &'a Relay,
    pub(super) rank: usize,
    pub(super) peer: Peer,
    writer: Mutex<LinkWriter>,
}

impl Attended<'_> {
    pub(super) async fn send(&self, message: &Message) -> Result<(), LinkError> {
        self.writer.lock().await.send(message).await
    }

    fn set_state(&self, state: State) {
        self.relay.update(self.rank, |standing| standing.state = state);
    }

    /// Whose word counts on the ledger, once that has an entry.
    pub(super) fn trust(&self) -> Option<Trust> {
        let ledger = &self.node.ledger;
        ledger.mint().map(|mint| Trust::lone_mint(ledger.chain().id(), mint))
    }

    async fn pulse(&self) -> Endless {
        loop {
            self.send(&Message::Pulse(self.node.pulse(None)?)).await?;
            sleep(PULSE_EVERY).await;
        }
    }

    async fn listen(&self, mut reader: LinkReader, lead: &Lead<'_>, checked: &Notify) -> Endless {
        let mut pulses = Pulses::default();
        loop {
            let message = timeout(SILENCE, reader.receive()).await;
            match message.map_err(|_| Break::peer("it has fallen silent"))?? {
                Message::Pulse(pulse) => {
                    self.cross_check(&pulse)?;
                    pulses.hear(self.node, self.peer, &pulse).await?;
                    checked.notify_one();
                }
                Message::Feed(piece) => lead.take_feed(piece).await?,
                Message::Answer { activity, runs } => {
                    lead.take_answer(runs)?;
                    self.node.hear(self.peer, *activity, None).await?;
                }
                _ => return Err(Break::peer("it sent a follower's message")),
            }
        }
    }

    /// Checks that the upstream's ledger and ours are one history.
    fn cross_check(&self, pulse: &Pulse) -> Result<(), Break> {
        let (ledger, Some(theirs), Some(trust)) = (&self.node.ledger, pulse.ledger, self.trust())
        else {
            return Ok(());
        };
        trust
            .check(&theirs)
            .map_err(|error| Break::peer(format!("its ledger is not ours: {error}")))?;
        if let Some(evidence) = ledger.contradiction(&theirs)? {
            return Err(self.relay.convict(&evidence));
        }
        if let Some((prefix, proof)) = pulse.prefix.as_ref().filter(|(head, _)| head.size.0 > 0) {
            let ours = ledger.checkpoint_covering(LogIndex(prefix.size.0 - 1)).ok();
            let ours = ours.filter(|ours| ours.size == prefix.size);
            let ours = ours.filter(|_| proof.verify(prefix, &theirs.head()).is_ok());
            let ours = ours.ok_or_else(|| Break::peer("it sent a bad consistency proof"))?;
            if ours.root != prefix.root {
                let evidence = Evidence::of_conflict(ours, theirs, prefix.root, proof.clone());
                return Err(self.relay.convict(&evidence));
            }
        }
        self.relay.update(self.rank, |standing| standing.log_size = theirs.size);
        Ok(())
    }
}
