//! A long wire, on loopback: a TCP proxy that holds every byte for a fixed time, each way.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const READ_LEN: usize = 64 << 10;
/// Reads on the wire at once. Beyond this the sender waits, as on a real one.
const MAX_IN_FLIGHT: usize = 4096;

/// A listener that passes each connection on to another address, late. It ends when dropped.
#[derive(Debug)]
pub struct Delay {
    address: SocketAddr,
    stop: Arc<AtomicBool>,
}

impl Delay {
    /// Delays what goes to `target`, and what comes back, by `one_way` each.
    pub fn start(target: SocketAddr, one_way: Duration) -> io::Result<Delay> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let delay = Delay { address: listener.local_addr()?, stop: Arc::default() };
        let stop = delay.stop.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !stop.load(SeqCst)) {
                let _the_caller_sees_it_close = TcpStream::connect(target).and_then(|far| {
                    carry(near.try_clone()?, far.try_clone()?, one_way)?;
                    carry(far, near, one_way)
                });
            }
        });
        Ok(delay)
    }

    /// Where to connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        let _wakes_the_listener = TcpStream::connect(self.address);
    }
}

/// One direction. Its threads end when either side closes.
fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (wire, arriving) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_IN_FLIGHT);
    thread::spawn(move || {
        let mut buffer = vec![0; READ_LEN];
        while let Ok(len @ 1..) = from.read(&mut buffer)
            && wire.send((Instant::now() + delay, buffer[..len].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let deliver = |(due, bytes): (Instant, Vec<u8>)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        };
        let how =
            arriving.into_iter().try_for_each(deliver).map_or(Shutdown::Both, |()| Shutdown::Write);
        to.shutdown(how)
    });
    Ok(())
}
