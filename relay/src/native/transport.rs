//! Sockets on io_uring, or on epoll where io_uring is forbidden.
//!
//! This is the only module that knows `tokio-uring`, and it holds the answers to its traps.

use std::fmt;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::buffer::spare_capacity;
use rustix::io::ioctl_fionread;
use rustix::net::{RecvFlags, recv};
use socket2::SockRef;
use tokio_uring::buf::BoundedBuf;

use crate::meters::Purpose;

const RING_ENTRIES: u32 = 256;

/// How a core's sockets are driven.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// One io_uring ring per core.
    IoUring,
    /// Readiness by epoll.
    Epoll,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Transport::IoUring => "io_uring",
            Transport::Epoll => "epoll",
        })
    }
}

impl Transport {
    /// io_uring if this process may have a ring for each of `cores`, and why not otherwise.
    pub fn probe(cores: usize) -> io::Result<Transport> {
        let rings = (0..cores).map(|_| tokio_uring::uring_builder().build(RING_ENTRIES));
        // A sandbox may allow a ring to be made, yet not to be entered.
        for ring in rings.collect::<io::Result<Vec<_>>>()? {
            ring.submit()?;
        }
        Ok(Transport::IoUring)
    }

    /// Runs `main` on this thread, with the transport that could in fact be had.
    pub(crate) fn block_on<T>(self, main: impl AsyncFnOnce(Transport) -> T) -> io::Result<T> {
        if self == Transport::IoUring {
            match tokio_uring::Runtime::new(tokio_uring::builder().entries(RING_ENTRIES)) {
                Ok(runtime) => return Ok(runtime.block_on(main(self))),
                Err(error) => tracing::warn!("a core has no io_uring ({error}) and runs on epoll"),
            }
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(tokio::task::LocalSet::new().block_on(&runtime, main(Transport::Epoll)))
    }

    /// Lets the core's sockets move between two batches.
    ///
    /// A ring's submissions are flushed only when its thread parks, which a busy
    /// core would never do. Waiting on an empty operation makes it.
    pub(crate) async fn breathe(self) {
        match self {
            Transport::IoUring => drop(tokio_uring::no_op().await),
            Transport::Epoll => tokio::task::yield_now().await,
        }
    }

    pub(super) fn adopt(self, stream: TcpStream) -> io::Result<Socket> {
        stream.set_nonblocking(self == Transport::Epoll)?;
        Ok(match self {
            Transport::IoUring => Socket::Ring(tokio_uring::net::TcpStream::from_std(stream)),
            Transport::Epoll => Socket::Polled(tokio::net::TcpStream::from_std(stream)?),
        })
    }
}

/// A connection. Buffers are passed by value, since the kernel may hold them.
pub(super) enum Socket {
    Ring(tokio_uring::net::TcpStream),
    Polled(tokio::net::TcpStream),
}

impl Socket {
    /// Reads into the spare room of `buffer`. If this is dropped, some bytes may be lost.
    pub(super) async fn read(&self, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        let filled = buffer.len();
        let read = match self {
            Socket::Ring(stream) => {
                let (read, slice) = stream.read(buffer.slice(filled..)).await;
                buffer = slice.into_inner();
                read?
            }
            Socket::Polled(stream) => {
                let read = || stream.try_read_buf(&mut buffer);
                stream.async_io(tokio::io::Interest::READABLE, read).await?
            }
        };
        Purpose::Clients.received(read);
        if read == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(buffer) }
    }

    /// Adds to `buffer` at most `len` of the bytes that have arrived, without waiting for any.
    pub(super) fn read_arrived(&self, buffer: &mut Vec<u8>, len: usize) {
        let socket = match self {
            // SAFETY: the stream owns the descriptor, and is borrowed for as long as this is used.
            #[allow(unsafe_code, reason = "tokio-uring gives its descriptor in no other way")]
            Socket::Ring(stream) => unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) },
            Socket::Polled(stream) => stream.as_fd(),
        };
        buffer.reserve_exact(len.min(ioctl_fionread(socket).unwrap_or(0) as usize));
        // A failure is met again by the next read that waits.
        let read = recv(socket, spare_capacity(buffer), RecvFlags::DONTWAIT);
        Purpose::Clients.received(read.map_or(0, |(read, _)| read));
    }

    pub(super) async fn write(&self, bytes: Vec<u8>) -> io::Result<()> {
        Purpose::Clients.sent(bytes.len());
        match self {
            Socket::Ring(stream) => stream.write_all(bytes).await.0,
            Socket::Polled(stream) => {
                let mut rest = &bytes[..];
                while !rest.is_empty() {
                    let write = || SockRef::from(stream).send(rest);
                    rest = &rest[stream.async_io(tokio::io::Interest::WRITABLE, write).await?..];
                }
                Ok(())
            }
        }
    }

    pub(super) fn shutdown(&self, how: Shutdown) {
        let _fails_only_if_closed = match self {
            Socket::Ring(stream) => stream.shutdown(how),
            Socket::Polled(stream) => SockRef::from(stream).shutdown(how),
        };
    }
}

impl Drop for Socket {
    /// Dropping a read does not cancel it, and it would hold the descriptor open.
    fn drop(&mut self) {
        self.shutdown(Shutdown::Both);
    }
}
