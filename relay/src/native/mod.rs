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
use crate::listener::{self, ConnectionPermit, LinkArrival, Listener};
use crate::meters::ListenerKind;
use crate::node::GRACE;
use crate::{Limits, ListenError, Node, link};
pub use transport::Transport;

const HELLO_TIME: Duration = Duration::from_secs(10);
/// How long a connection to a full listener has to ask for a link.
const SPARE_TIME: Duration = Duration::from_secs(2);
/// What it takes to open, welcome and close a connection.
const CONNECTION_WORK: Duration = Duration::from_micros(100);

/// One core's job.
pub struct Core {
    number: usize,
    socket: TcpListener,
    arrivals: mpsc::Receiver<Arrival>,
    balancer: Arc<Balancer>,
}

/// What the cores share, to even out their connections.
struct Balancer {
    node: Arc<Node>,
    listener: Listener,
    cores: Vec<(Arc<AtomicUsize>, mpsc::Sender<Arrival>)>,
}

struct Arrival {
    stream: TcpStream,
    peer: SocketAddr,
    permit: ConnectionPermit,
    counted: CoreLoad,
}

/// A connection's count on a core.
struct CoreLoad {
    load: Arc<AtomicUsize>,
}

impl Drop for CoreLoad {
    fn drop(&mut self) {
        self.load.fetch_sub(1, Relaxed);
    }
}

impl Core {
    /// Listens on `address` for each of the node's cores.
    pub fn bind(node: &Arc<Node>, address: SocketAddr) -> Result<Vec<Core>, ListenError> {
        let sockets = listener::listen(address, node.queues.len())?;
        // Room for every permit, so that handing a connection over never fails.
        let channel = |_| mpsc::channel(node.limits.connections + Limits::EXTRA_CONNECTIONS);
        let (senders, receivers): (Vec<_>, Vec<_>) = sockets.iter().map(channel).unzip();
        let balancer = Arc::new(Balancer {
            node: node.clone(),
            listener: Listener::new(ListenerKind::Native, &node.limits, node.limits.connections),
            cores: senders.into_iter().map(|sender| (Arc::default(), sender)).collect(),
        });
        let core = |(number, (socket, arrivals))| Core {
            number,
            socket,
            arrivals,
            balancer: balancer.clone(),
        };
        Ok(sockets.into_iter().zip(receivers).enumerate().map(core).collect())
    }

    /// The address listened on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves on the calling thread until the node stops.
    pub fn run(self) -> io::Result<()> {
        let (node, number) = (self.balancer.node.clone(), self.number);
        let queue = &node.queues[number];
        let served = node.transport.block_on(async |transport| {
            let judge = node.clone();
            let judging = tokio::task::spawn_local(async move {
                judge.queues[number].run(async || judge.mint_with_room().await, transport).await;
            });
            let served = self.serve(transport).await;
            judging.abort();
            served
        });
        queue.close();
        node.serving.send_modify(|cores| *cores -= 1);
        served?
    }

    async fn serve(mut self, transport: Transport) -> io::Result<()> {
        let node = &self.balancer.node;
        let socket = tokio::net::TcpListener::from_std(self.socket)?;
        let mut sessions = JoinSet::new();
        loop {
            tokio::select! {
                () = node.stopping() => break,
                (stream, peer) = listener::accept(&socket) => self.balancer.assign(stream, peer, self.number),
                Some(arrival) = self.arrivals.recv() => {
                    sessions.spawn_local(arrival.serve(node.clone(), self.number, transport));
                }
                Some(_) = sessions.join_next() => {}
            }
        }
        drop(socket);
        let _the_rest_are_dropped = tokio::time::timeout(GRACE, sessions.join_all()).await;
        Ok(())
    }
}

impl Arrival {
    /// Serves a client here. A node that asks for a link is handed to the shared runtime.
    async fn serve(self, node: Arc<Node>, core: usize, transport: Transport) -> io::Result<()> {
        let Arrival { stream, peer, permit, counted: _counted } = self;
        let connection = Connection::new(node.budgets.of(peer.ip()));
        let stream = tokio::net::TcpStream::from_std(stream)?;
        let opening = async {
            connection.account.pace(Resource::Requests).await;
            connection.account.charge(Resource::Requests, CONNECTION_WORK);
            let patience = if permit.is_spare { SPARE_TIME } else { HELLO_TIME };
            let (deadline, mut start) = (Instant::now() + patience.min(node.limits.idle), [0; 2]);
            tokio::select! {
                peeked = stream.peek(&mut start) => { peeked.ok()?; }
                () = tokio::time::sleep_until(deadline) => {}
                () = node.stopping() => {}
            }
            Some((start, deadline))
        };
        match permit.keep(opening).await {
            Some((link::OPENING, _)) => {
                let arrival = LinkArrival { stream: stream.into_std()?, address: peer, permit };
                let _the_node_has_stopped = node.link_arrivals.0.try_send(arrival);
            }
            _ if permit.is_spare => listener::turn_away(&stream, &permit.refusal().goodbye()),
            Some((_, deadline)) => {
                let socket = (transport.adopt(stream.into_std()?)?, peer);
                let session =
                    std::pin::pin!(session::run(&node, (&connection, core), socket, deadline));
                permit.keep(connection.scope(session)).await;
            }
            None => {}
        }
        Ok(())
    }
}

impl Balancer {
    /// Gives a connection to the core with the fewest.
    ///
    /// The kernel picks a listener by a hash, which leaves cores idle when connections are few.
    fn assign(&self, stream: tokio::net::TcpStream, peer: SocketAddr, accepted_by: usize) {
        let permit = match self.listener.enter(&stream, peer.ip()) {
            Ok(permit) => permit,
            Err(refusal) => return listener::turn_away(&stream, &refusal.goodbye()),
        };
        let Ok(stream) = stream.into_std() else { return };
        let cores = self.cores.iter().cycle().skip(accepted_by).take(self.cores.len());
        let (load, core) = cores.min_by_key(|(load, _)| load.load(Relaxed)).expect("one at least");
        load.fetch_add(1, Relaxed);
        let counted = CoreLoad { load: load.clone() };
        let _that_core_has_stopped = core.try_send(Arrival { stream, peer, permit, counted });
    }
}
