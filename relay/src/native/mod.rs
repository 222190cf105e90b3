//! The native protocol's server: a thread per core, each with its own ring and listener.
//!
//! A core reads its connections, judges their payments and writes their
//! receipts, so a payment's bytes stay in one core's cache from end to end.

mod inbox;
mod outbox;
mod session;
mod transport;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use coopmint_engine::Mint;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::door::{self, Door, Seat};
use crate::meters::Listener;
use crate::node::GRACE;
use crate::submissions::Submissions;
use crate::{ListenError, Node, link, tier};
pub use transport::Transport;

const HELLO_TIME: Duration = Duration::from_secs(10);

/// A core that never runs out of work lets its sockets move after this much of it.
const BREATH_COST: usize = 16 * Submissions::LEAST_COST;

/// One core's job.
pub struct Core {
    number: usize,
    listener: TcpListener,
    arrivals: mpsc::Receiver<Arrival>,
    lobby: Arc<Lobby>,
}

/// What the cores share, to even out their connections.
struct Lobby {
    node: Arc<Node>,
    door: Door,
    cores: Vec<(Arc<AtomicUsize>, mpsc::Sender<Arrival>)>,
}

struct Arrival {
    stream: TcpStream,
    peer: SocketAddr,
    seat: Seat,
    place: Place,
}

/// A connection's count on a core.
struct Place {
    load: Arc<AtomicUsize>,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.load.fetch_sub(1, Relaxed);
    }
}

impl Core {
    /// Listens on `address` for each of the node's cores.
    pub fn bind(node: &Arc<Node>, address: SocketAddr) -> Result<Vec<Core>, ListenError> {
        let listeners = door::listen(address, node.lanes.len())?;
        // Room for every seat, so that handing a connection over never fails.
        let channel = |_| mpsc::channel(node.limits.connections.max(1));
        let (senders, receivers): (Vec<_>, Vec<_>) = listeners.iter().map(channel).unzip();
        let lobby = Arc::new(Lobby {
            node: node.clone(),
            door: Door::new(Listener::Native, &node.limits, node.limits.connections),
            cores: senders.into_iter().map(|sender| (Arc::default(), sender)).collect(),
        });
        let core = |(number, (listener, arrivals))| Core {
            number,
            listener,
            arrivals,
            lobby: lobby.clone(),
        };
        Ok(listeners.into_iter().zip(receivers).enumerate().map(core).collect())
    }

    /// The address listened on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves on the calling thread until the node stops.
    pub fn run(self) -> io::Result<()> {
        let (node, number) = (self.lobby.node.clone(), self.number);
        let lane = &node.lanes[number];
        let served = node.transport.block_on(async |transport| {
            let judging = tokio::task::spawn_local(judge(node.clone(), number, transport));
            let served = self.serve(transport).await;
            judging.abort();
            served
        });
        lane.close();
        node.serving.send_modify(|cores| *cores -= 1);
        served?
    }

    async fn serve(mut self, transport: Transport) -> io::Result<()> {
        let node = &self.lobby.node;
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        let mut sessions = JoinSet::new();
        loop {
            tokio::select! {
                () = node.stopping() => break,
                (stream, peer) = door::accept(&listener) => self.lobby.seat(stream, peer, self.number),
                Some(arrival) = self.arrivals.recv() => {
                    sessions.spawn_local(arrival.serve(node.clone(), self.number, transport));
                }
                Some(_) = sessions.join_next() => {}
            }
        }
        drop(listener);
        let _the_rest_are_dropped = tokio::time::timeout(GRACE, sessions.join_all()).await;
        Ok(())
    }
}

async fn judge(node: Arc<Node>, lane: usize, transport: Transport) {
    let lane = &node.lanes[lane];
    loop {
        let mut cost = 0;
        while cost < BREATH_COST {
            lane.wait().await;
            cost += lane.serve_batch(mint_with_room(&node).await.as_deref());
        }
        transport.breathe().await;
    }
}

/// The node's mint, if it has one, once its tail is short enough to take more.
async fn mint_with_room(node: &Node) -> Option<Arc<Mint>> {
    let Some(relay) = node.relay() else { return node.mint() };
    let (mut marks, mut minting) = (node.ledger.watch(), relay.minting.subscribe());
    loop {
        match node.mint() {
            Some(mint) if mint.is_full() => {}
            mint => return mint,
        }
        tokio::select! { _ = marks.changed() => {}, _ = minting.changed() => {} }
    }
}

impl Arrival {
    /// Serves a client here. A node that asks for a link is handed to the shared runtime.
    async fn serve(self, node: Arc<Node>, lane: usize, transport: Transport) -> io::Result<()> {
        let Arrival { stream, peer, seat, place: _place } = self;
        let deadline = Instant::now() + HELLO_TIME.min(node.limits.idle);
        let (stream, mut start) = (tokio::net::TcpStream::from_std(stream)?, [0; 2]);
        tokio::select! {
            peeked = stream.peek(&mut start) => { peeked?; }
            () = tokio::time::sleep_until(deadline) => {}
            () = node.stopping() => {}
        }
        let stream = stream.into_std()?;
        if start == link::OPENING {
            let arrival = tier::Arrival { stream, address: peer, seat };
            let _the_node_has_stopped = node.link_arrivals.0.try_send(arrival);
        } else {
            session::run(&node, lane, (transport.adopt(stream)?, peer), deadline).await;
        }
        Ok(())
    }
}

impl Lobby {
    /// Gives a connection to the core with the fewest.
    ///
    /// The kernel picks a listener by a hash, which leaves cores idle when connections are few.
    fn seat(&self, stream: tokio::net::TcpStream, peer: SocketAddr, accepted_by: usize) {
        let seat = match self.door.enter(&stream, peer.ip()) {
            Ok(seat) => seat,
            Err(refusal) => return door::turn_away(&stream, &refusal.goodbye()),
        };
        let Ok(stream) = stream.into_std() else { return };
        let cores = self.cores.iter().cycle().skip(accepted_by).take(self.cores.len());
        let (load, core) = cores.min_by_key(|(load, _)| load.load(Relaxed)).expect("one at least");
        load.fetch_add(1, Relaxed);
        let place = Place { load: load.clone() };
        let _that_core_has_stopped = core.try_send(Arrival { stream, peer, seat, place });
    }
}
