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

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::budget::{Connection, Resource};
use crate::door::{self, Door, Seat};
use crate::meters::Listener;
use crate::node::GRACE;
use crate::{Limits, ListenError, Node, link, tier};
pub use transport::Transport;

const HELLO_TIME: Duration = Duration::from_secs(10);
/// How long a connection to a full listener has to ask for a link.
const SPARE_TIME: Duration = Duration::from_secs(2);
/// What it takes to open, welcome and close a connection.
const CONNECTION_WORK: Duration = Duration::from_micros(100);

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
        let channel = |_| mpsc::channel(node.limits.connections + Limits::EXTRA_CONNECTIONS);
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
            let judge = node.clone();
            let judging = tokio::task::spawn_local(async move {
                judge.lanes[number].run(&judge, transport).await;
            });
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

impl Arrival {
    /// Serves a client here. A node that asks for a link is handed to the shared runtime.
    async fn serve(self, node: Arc<Node>, lane: usize, transport: Transport) -> io::Result<()> {
        let Arrival { stream, peer, seat, place: _place } = self;
        let connection = Connection::new(node.budgets.of(peer.ip()));
        let stream = tokio::net::TcpStream::from_std(stream)?;
        let opening = async {
            connection.account.pace(Resource::Requests).await;
            connection.account.charge(Resource::Requests, CONNECTION_WORK);
            let patience = if seat.is_spare { SPARE_TIME } else { HELLO_TIME };
            let (deadline, mut start) = (Instant::now() + patience.min(node.limits.idle), [0; 2]);
            tokio::select! {
                peeked = stream.peek(&mut start) => { peeked.ok()?; }
                () = tokio::time::sleep_until(deadline) => {}
                () = node.stopping() => {}
            }
            Some((start, deadline))
        };
        match seat.keep(opening).await {
            Some((link::OPENING, _)) => {
                let arrival = tier::Arrival { stream: stream.into_std()?, address: peer, seat };
                let _the_node_has_stopped = node.link_arrivals.0.try_send(arrival);
            }
            _ if seat.is_spare => door::turn_away(&stream, &seat.refusal().goodbye()),
            Some((_, deadline)) => {
                let socket = (transport.adopt(stream.into_std()?)?, peer);
                let session =
                    std::pin::pin!(session::run(&node, (&connection, lane), socket, deadline));
                seat.keep(connection.attend(session)).await;
            }
            None => {}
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
