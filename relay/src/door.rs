//! Who may connect, and how many may.
//!
//! One address may have every place of a listener, until others come for their share. Super peers
//! and known followers have places apart, and a way to them that a full listener leaves open.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::time::Duration;

use coopmint_protocol::NodeKey;
use coopmint_protocol::frame::{Cause, Frame};
use ipnet::IpNet;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;

use crate::budget::holder;
use crate::meters::Listener;
use crate::places::{Place, Places, WhenFull};

const BACKLOG: i32 = 4096;
/// What the kernel holds unsent. With megabytes there, a slow reader would seem to have stalled.
const MAX_UNSENT_LEN: u32 = 128 << 10;
/// Connections that may try to prove a known key, on a listener that is full.
pub(crate) const SPARE_PLACES: usize = 256;
/// The links of super peers and known followers: several from each.
pub(crate) const RESERVED_PLACES: usize = 512;

/// What peers may ask of a node.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Native connections at once.
    pub connections: usize,
    /// HTTP connections at once.
    pub http_connections: usize,
    /// How long a peer may send nothing whole, or read nothing.
    pub idle: Duration,
    /// The unpaid entries per second that one address may cause before it is slowed.
    pub rejections_per_second: u32,
    /// The same for all addresses together.
    pub total_rejections_per_second: u32,
    /// The networks that may connect. Empty allows all.
    pub allow: Vec<IpNet>,
    /// Followers at once.
    pub links: usize,
    /// The nodes that may follow. Empty allows all.
    pub allow_keys: Vec<NodeKey>,
    /// The nodes that always have a place as followers.
    pub known_followers: Vec<NodeKey>,
}

impl Limits {
    /// The native connections that may be open beyond [`Limits::connections`].
    pub const EXTRA_CONNECTIONS: usize = SPARE_PLACES + RESERVED_PLACES;
}

/// Why an address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

/// Binds `count` listeners to one address, among which the kernel spreads connections.
pub(crate) fn listen(address: SocketAddr, count: usize) -> Result<Vec<TcpListener>, ListenError> {
    let bind = |address: SocketAddr, shared| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shared)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    let open = || {
        // A shared bind would quietly join another node's listeners, so an unshared
        // one goes first. It also picks the port, and holds it until ours listen.
        let alone = TcpListener::from(bind(address, false)?);
        let address = alone.local_addr()?;
        let listener = |_| {
            let socket = bind(address, count > 1)?;
            socket.listen(BACKLOG).map(|()| socket.into())
        };
        (0..count).map(listener).collect::<io::Result<_>>()
    };
    open().map_err(|cause| ListenError { address, cause })
}

/// The next connection. Failures, such as having no descriptor left, are waited out.
pub(crate) async fn accept(listener: &tokio::net::TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(connection) => return connection,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

/// The way in to one listening address.
pub(crate) struct Door {
    listener: Listener,
    places: Places<IpAddr>,
    spare: Places<IpAddr>,
    allow: Vec<IpNet>,
    idle: Duration,
}

/// One connection's place. Dropping it frees the place.
pub(crate) struct Seat {
    listener: Listener,
    pub(crate) place: Place,
    /// The listener was full, so the connection must prove a known key or leave.
    pub(crate) is_spare: bool,
}

impl Seat {
    /// Runs `serving` for as long as the place is this connection's.
    pub(crate) async fn keep<T>(&self, serving: impl Future<Output = Option<T>>) -> Option<T> {
        tokio::select! { biased; served = serving => served, () = self.place.lost() => None }
    }

    /// Counts a spare seat's connection as turned away, and says why.
    pub(crate) fn refusal(&self) -> Refusal {
        self.listener.turned_away();
        Refusal::full()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.listener.closed();
    }
}

impl Door {
    pub(crate) fn new(listener: Listener, limits: &Limits, places: usize) -> Door {
        let spare = if listener == Listener::Native { SPARE_PLACES } else { 0 };
        Door {
            listener,
            places: Places::new(places, WhenFull::EvenOut),
            spare: Places::new(spare, WhenFull::DropOldest),
            allow: limits.allow.clone(),
            idle: limits.idle,
        }
    }

    /// Seats a connection and sets its options, or says why not.
    pub(crate) fn enter(&self, stream: &TcpStream, peer: IpAddr) -> Result<Seat, Refusal> {
        let (place, is_spare) = self.place(peer).inspect_err(|_| self.listener.turned_away())?;
        // The kernel then ends a connection whose peer has vanished or stopped reading.
        let socket = SockRef::from(stream);
        let _fails_only_if_closed =
            socket.set_tcp_user_timeout(Some(self.idle)).and(socket.set_tcp_nodelay(true));
        if self.listener != Listener::Native {
            let _the_same = socket.set_tcp_notsent_lowat(MAX_UNSENT_LEN);
        }
        self.listener.opened();
        Ok(Seat { listener: self.listener, place, is_spare })
    }

    fn place(&self, peer: IpAddr) -> Result<(Place, bool), Refusal> {
        let peer = peer.to_canonical();
        if !self.allow.is_empty() && !self.allow.iter().any(|network| network.contains(&peer)) {
            return Err(Refusal::new(Cause::NOT_ALLOWED, "this address is not on the allow-list"));
        }
        let spare = || self.spare.take(holder(peer)).map(|place| (place, true));
        self.places
            .take(holder(peer))
            .map(|place| (place, false))
            .or_else(spare)
            .ok_or_else(Refusal::full)
    }
}

/// Why a connection is turned away or ended.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) cause: Cause,
    pub(crate) message: String,
}

impl Refusal {
    pub(crate) fn new(cause: Cause, message: impl ToString) -> Refusal {
        Refusal { cause, message: message.to_string() }
    }

    fn full() -> Refusal {
        Refusal::new(Cause::FULL, "the node has as many connections as it takes")
    }

    /// The native protocol's frame that says so.
    pub(crate) fn goodbye(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        Frame::Goodbye { cause: self.cause, message: &self.message }.encode(&mut bytes);
        bytes
    }
}

/// Sends last words to a connection that has no seat, without waiting for it.
pub(crate) fn turn_away(stream: &TcpStream, words: &[u8]) {
    let _a_courtesy = SockRef::from(stream).send(words);
}
