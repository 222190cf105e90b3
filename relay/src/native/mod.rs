//! The native protocol's server: a thread per core, each with its own ring and listener.
//!
//! A core reads its connections, judges their payments and writes their
//! receipts, so a payment's bytes stay in one core's cache from end to end.

mod inbox;
mod session;
mod transport;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::door::{self, Door, Seat};
use crate::node::GRACE;
use crate::{ListenError, Node};
pub use transport::Transport;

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
    place: Place,
}

/// A connection's seat in the node, and its count on a core.
struct Place {
    _seat: Seat,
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
            door: Door::new(&node.limits, node.limits.connections),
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
                Some(Arrival { stream, peer, place }) = self.arrivals.recv() => {
                    let Ok(socket) = transport.adopt(stream) else { continue };
                    let (node, lane) = (node.clone(), self.number);
                    sessions.spawn_local(async move {
                        session::run(&node, lane, socket, peer).await;
                        drop(place);
                    });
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
    loop {
        node.lanes[lane].serve_batch(&node.mint).await;
        transport.breathe().await;
    }
}

impl Lobby {
    /// Gives a connection to the core with the fewest.
    ///
    /// The kernel picks a listener by a hash, which leaves cores idle when connections are few.
    fn seat(&self, stream: tokio::net::TcpStream, peer: SocketAddr, accepted_by: usize) {
        let seat = match self.door.enter(&stream, peer.ip()) {
            Ok(seat) => seat,
            Err(refusal) => return door::turn_away(&stream, &session::goodbye(&refusal)),
        };
        let Ok(stream) = stream.into_std() else { return };
        let cores = self.cores.iter().cycle().skip(accepted_by).take(self.cores.len());
        let (load, core) = cores.min_by_key(|(load, _)| load.load(Relaxed)).expect("one at least");
        load.fetch_add(1, Relaxed);
        let place = Place { _seat: seat, load: load.clone() };
        let _that_core_has_stopped = core.try_send(Arrival { stream, peer, place });
    }
}
