//! Who may connect, how many may, and how much trouble each address may make.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use coopmint_protocol::NodeKey;
use coopmint_protocol::frame::{Cause, Frame};
use ipnet::IpNet;
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::meters::{self, Listener};

const BACKLOG: i32 = 4096;
/// Addresses share this many rejection budgets, so that the table cannot grow.
const BUDGETS: usize = 4096;
/// An address may run this far ahead of its rate of rejections.
const BURST: Duration = Duration::from_secs(10);

/// What peers may ask of a node.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Native connections at once.
    pub connections: usize,
    /// HTTP connections at once.
    pub http_connections: usize,
    /// How long a peer may send nothing whole, or read nothing.
    pub idle: Duration,
    /// The rejections per second that one address may cause before it is slowed.
    pub rejections_per_second: u32,
    /// The networks that may connect. Empty allows all.
    pub allow: Vec<IpNet>,
    /// Followers at once.
    pub links: usize,
    /// The nodes that may follow. Empty allows all.
    pub allow_keys: Vec<NodeKey>,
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
    seats: Arc<Semaphore>,
    allow: Vec<IpNet>,
    idle: Duration,
}

/// One connection's place. Dropping it frees the place.
pub(crate) struct Seat {
    listener: Listener,
    _permit: OwnedSemaphorePermit,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.listener.closed();
    }
}

impl Door {
    pub(crate) fn new(listener: Listener, limits: &Limits, seats: usize) -> Door {
        let seats = Arc::new(Semaphore::new(seats.min(Semaphore::MAX_PERMITS)));
        Door { listener, seats, allow: limits.allow.clone(), idle: limits.idle }
    }

    /// Seats a connection and sets its options, or says why not.
    pub(crate) fn enter(&self, stream: &TcpStream, peer: IpAddr) -> Result<Seat, Refusal> {
        let permit = self.permit(peer).inspect_err(|_| self.listener.turned_away())?;
        // The kernel then ends a connection whose peer has vanished or stopped reading.
        let socket = SockRef::from(stream);
        let _fails_only_if_closed =
            socket.set_tcp_user_timeout(Some(self.idle)).and(socket.set_tcp_nodelay(true));
        self.listener.opened();
        Ok(Seat { listener: self.listener, _permit: permit })
    }

    fn permit(&self, peer: IpAddr) -> Result<OwnedSemaphorePermit, Refusal> {
        let peer = peer.to_canonical();
        if !self.allow.is_empty() && !self.allow.iter().any(|network| network.contains(&peer)) {
            return Err(Refusal::new(Cause::NOT_ALLOWED, "this address is not on the allow-list"));
        }
        let full = |_| Refusal::new(Cause::FULL, "the node has as many connections as it takes");
        self.seats.clone().try_acquire_owned().map_err(full)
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

/// Meters rejections by address, since each costs a log entry and pays no fee.
pub(crate) struct Throttle {
    each: Duration,
    hasher: RandomState,
    /// When each budget will have paid off its rejections so far.
    paid_off: Box<[Mutex<Instant>]>,
}

impl Throttle {
    pub(crate) fn new(per_second: u32) -> Throttle {
        let paid_off = (0..BUDGETS).map(|_| Mutex::new(Instant::now())).collect();
        let each = Duration::from_secs(1) / per_second.max(1);
        Throttle { each, hasher: RandomState::new(), paid_off }
    }

    /// Charges `rejections` to `peer`. Returns when the connection may be read from again.
    pub(crate) fn charge(&self, peer: IpAddr, rejections: u32, now: Instant) -> Instant {
        let budget = &self.paid_off[self.hasher.hash_one(holder(peer)) as usize % BUDGETS];
        let mut paid_off = budget.lock();
        *paid_off = now.max(*paid_off) + self.each * rejections;
        let owed = (*paid_off - now).saturating_sub(BURST);
        if !owed.is_zero() {
            meters::throttled(rejections);
        }
        now + owed
    }
}

/// Who answers for an address. One IPv6 host commonly has a whole /64 to choose from.
fn holder(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_address_of_the_same_host_has_no_fresh_budget() {
        for [first, second] in [["2001:db8::1", "2001:db8::2:3"], ["192.0.2.1", "::ffff:192.0.2.1"]]
        {
            let (throttle, now) = (Throttle::new(100), Instant::now());
            throttle.charge(first.parse().unwrap(), 1000, now);
            assert!(throttle.charge(second.parse().unwrap(), 1, now) > now, "{second}");
        }
    }

    #[test]
    fn rejections_past_the_burst_are_paid_for_in_time() {
        let (throttle, peer) = (Throttle::new(100), IpAddr::from([127, 0, 0, 1]));
        let start = Instant::now();
        assert_eq!(throttle.charge(peer, 1000, start), start);
        assert_eq!(throttle.charge(peer, 50, start), start + Duration::from_millis(500));
        let later = start + Duration::from_secs(60);
        assert_eq!(throttle.charge(peer, 1000, later), later);
    }
}
