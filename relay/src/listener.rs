//! Who may connect, and how many may.
//!
//! One address may have every slot of a listener, until others come for their share. Super peers
//! and known followers have slots apart, and a way to them that a full listener leaves open.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::time::Duration;

use coopmint_protocol::frame::{Cause, Frame};
use ipnet::IpNet;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;

use crate::budget::holder;
use crate::limits::Limits;
use crate::meters::ListenerKind;
use crate::slots::{Slot, Slots, WhenFull};

const BACKLOG: i32 = 4096;
/// What the kernel holds unsent. With megabytes there, a slow reader would seem to have stalled.
const MAX_UNSENT_LEN: u32 = 128 << 10;
/// Connections that may try to prove a known key, on a listener that is full.
pub(crate) const SPARE_SLOTS: usize = 256;
/// The links of super peers and known followers: several from each.
pub(crate) const RESERVED_SLOTS: usize = 512;

impl Limits {
    /// The native connections that may be open beyond [`Limits::connections`].
    pub const EXTRA_CONNECTIONS: usize = SPARE_SLOTS + RESERVED_SLOTS;
}

/// Why an address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

/// Binds `count` listeners to one address, among which the kernel spreads connections.
pub fn listen(address: SocketAddr, count: usize) -> Result<Vec<TcpListener>, ListenError> {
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
pub async fn accept(listener: &tokio::net::TcpListener) -> (TcpStream, SocketAddr) {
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
pub struct Listener {
    kind: ListenerKind,
    slots: Slots<IpAddr>,
    spare: Slots<IpAddr>,
    allow: Vec<IpNet>,
    idle: Duration,
}

/// One connection's slot. Dropping it frees the slot.
pub struct ConnectionPermit {
    kind: ListenerKind,
    pub(crate) slot: Slot,
    /// The listener was full, so the connection must prove a known key or leave.
    pub(crate) is_spare: bool,
}

impl ConnectionPermit {
    /// Runs `serving` for as long as the slot is this connection's.
    pub(crate) async fn keep<T>(&self, serving: impl Future<Output = Option<T>>) -> Option<T> {
        tokio::select! { biased; served = serving => served, () = self.slot.lost() => None }
    }

    /// Counts a spare permit's connection as turned away, and says why.
    pub(crate) fn refusal(&self) -> Refusal {
        self.kind.turned_away();
        Refusal::full()
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.kind.closed();
    }
}

impl Listener {
    /// A listener with room for `slots` connections.
    pub fn new(kind: ListenerKind, limits: &Limits, slots: usize) -> Listener {
        let spare = if kind == ListenerKind::Native { SPARE_SLOTS } else { 0 };
        Listener {
            kind,
            slots: Slots::new(slots, WhenFull::EvenOut),
            spare: Slots::new(spare, WhenFull::DropOldest),
            allow: limits.allow.clone(),
            idle: limits.idle,
        }
    }

    /// Admits a connection and sets its options, or says why not.
    pub fn enter(&self, stream: &TcpStream, peer: IpAddr) -> Result<ConnectionPermit, Refusal> {
        let (slot, is_spare) = self.slot(peer).inspect_err(|_| self.kind.turned_away())?;
        // The kernel then ends a connection whose peer has vanished or stopped reading.
        let socket = SockRef::from(stream);
        let _fails_only_if_closed =
            socket.set_tcp_user_timeout(Some(self.idle)).and(socket.set_tcp_nodelay(true));
        if self.kind != ListenerKind::Native {
            let _the_same = socket.set_tcp_notsent_lowat(MAX_UNSENT_LEN);
        }
        self.kind.opened();
        Ok(ConnectionPermit { kind: self.kind, slot, is_spare })
    }

    fn slot(&self, peer: IpAddr) -> Result<(Slot, bool), Refusal> {
        let peer = peer.to_canonical();
        if !self.allow.is_empty() && !self.allow.iter().any(|network| network.contains(&peer)) {
            return Err(Refusal::new(Cause::NOT_ALLOWED, "this address is not on the allow-list"));
        }
        let spare = || self.spare.take(holder(peer)).map(|slot| (slot, true));
        self.slots
            .take(holder(peer))
            .map(|slot| (slot, false))
            .or_else(spare)
            .ok_or_else(Refusal::full)
    }
}

/// A connection to the native listener that has asked for a link.
pub(crate) struct LinkArrival {
    pub(crate) stream: std::net::TcpStream,
    pub(crate) address: SocketAddr,
    pub(crate) permit: ConnectionPermit,
}

/// Why a connection is turned away or ended.
#[derive(Debug)]
pub struct Refusal {
    pub(crate) cause: Cause,
    /// The cause in words.
    pub message: String,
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

/// Sends last words to a connection that has no permit, without waiting for it.
pub(crate) fn turn_away(stream: &TcpStream, words: &[u8]) {
    let _a_courtesy = SockRef::from(stream).send(words);
}
