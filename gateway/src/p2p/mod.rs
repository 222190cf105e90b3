//! Bitcoin's peer-to-peer protocol, so that stock Core can use this node as its upstream.
//!
//! The node only listens. It serves headers, blocks and transactions, and takes
//! transactions; it takes no block from anyone.
//!
//! ```text
//!  socket -> wire -> reader ----- transactions ---> intake -> node.submit
//!                        '-- requests (bounded) --.   '-- missing parents --.
//!  socket <- wire <- writer <---------------------'<------------------------'
//!                        '<-- news <-- the ledger, from this peer's own place in it
//! ```
//!
//! Nothing is queued for a peer but its own requests: news is read from the log as
//! the peer takes it. So a slow or silent peer costs a few megabytes at most, and
//! nothing ever waits for it.

mod blocks;
mod intake;
mod news;
mod peer;
mod version;
mod wire;
mod writer;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use coopmint_relay::listener::{self, Listener};
use coopmint_relay::meters::ListenerKind;
use coopmint_relay::{ListenError, Node};
use tokio::task::JoinSet;

pub(crate) use peer::PEERS;
pub(crate) use version::{PROTOCOL_VERSION, USER_AGENT, services};
use wire::End;

const MAX_PEERS: usize = 125;

/// A bound listener for Bitcoin peers.
pub struct P2pServer {
    node: Arc<Node>,
    socket: TcpListener,
}

impl P2pServer {
    /// Listens on `address`.
    pub fn bind(node: &Arc<Node>, address: SocketAddr) -> Result<P2pServer, ListenError> {
        Ok(P2pServer { node: node.clone(), socket: listener::listen(address, 1)?.remove(0) })
    }

    /// The address listened on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Joins the current runtime. The task returned serves until the node stops.
    pub fn start(self) -> io::Result<impl Future<Output = ()>> {
        Ok(serve(self.node, tokio::net::TcpListener::from_std(self.socket)?))
    }
}

async fn serve(node: Arc<Node>, socket: tokio::net::TcpListener) {
    let (listener, mut peers) =
        (Listener::new(ListenerKind::P2p, node.limits(), MAX_PEERS), JoinSet::new());
    loop {
        tokio::select! {
            // The protocol has no answers to wait for, so the peers are simply dropped.
            () = node.stopping() => return,
            (stream, address) = listener::accept(&socket) => match listener.enter(&stream, address.ip()) {
                Ok(permit) => {
                    let node = node.clone();
                    peers.spawn(async move {
                        let serving = peer::serve(&node, stream, address);
                        let ended = node.metered(permit, address.ip(), serving).await;
                        let Err(end) = ended.unwrap_or(Err(End::Displaced));
                        tracing::debug!("the Bitcoin peer {address} is gone: {end}");
                    });
                }
                Err(refusal) => tracing::debug!("refused the peer {address}: {}", refusal.message),
            },
            Some(_) = peers.join_next() => {}
        }
    }
}
