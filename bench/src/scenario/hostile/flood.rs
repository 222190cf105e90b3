//! Connections that send the same things again and again, from several loopback addresses.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use coopmint_protocol::{ChainId, SigningKey};
use coopmint_relay::link::{Identity, Link, Message};
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

/// A connection that the node has closed is made again after this long.
const RECONNECT: Duration = Duration::from_millis(100);

/// Many connections that all behave alike.
pub(super) struct Flood {
    pub(super) to: SocketAddr,
    /// They are spread over so many addresses, from 127.0.0.2 on.
    pub(super) addresses: u8,
    pub(super) connections: usize,
    pub(super) traffic: Traffic,
    /// Whether they take what the node sends.
    pub(super) reads: bool,
    /// They hang up after this long, and come again.
    pub(super) lasts: Duration,
}

pub(super) enum Traffic {
    /// The first once, and then the second without end, unless it is empty.
    Bytes(Vec<u8>, Vec<u8>),
    /// A node's handshake on this chain, and then this message.
    Link(ChainId, Box<Message>),
}

/// Runs `event` with `floods` under way. Also returns the bytes that they sent.
pub(super) fn during<T>(floods: Vec<Flood>, event: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let sent_len = Arc::new(AtomicU64::new(0));
    for flood in floods.into_iter().map(Arc::new) {
        for number in 0..flood.connections {
            let (flood, sent_len) = (flood.clone(), sent_len.clone());
            let from = Ipv4Addr::new(127, 0, 0, 2 + (number % usize::from(flood.addresses)) as u8);
            runtime.spawn(async move {
                loop {
                    if timeout(flood.lasts, flood.connect(from, &sent_len)).await.is_ok() {
                        sleep(RECONNECT * (1 + flood.connections as u32 / 100)).await;
                    }
                }
            });
        }
    }
    let outcome = event()?;
    drop(runtime);
    Ok((outcome, sent_len.load(Relaxed)))
}

impl Flood {
    async fn connect(&self, from: Ipv4Addr, sent_len: &AtomicU64) -> Result<()> {
        let socket = TcpSocket::new_v4()?;
        // The kernel would otherwise take megabytes off the node's hands, and off ours.
        socket.set_recv_buffer_size(16 << 10).and(socket.set_send_buffer_size(64 << 10))?;
        socket.bind((from, 0).into())?;
        let stream = socket.connect(self.to).await?;
        match &self.traffic {
            Traffic::Bytes(opening, again) => self.send(stream, [opening, again], sent_len).await,
            Traffic::Link(chain_id, message) => self.link(stream, *chain_id, message).await,
        }
    }

    async fn send(
        &self,
        mut stream: TcpStream,
        [opening, again]: [&[u8]; 2],
        sent_len: &AtomicU64,
    ) -> Result<()> {
        let (mut reader, mut writer) = stream.split();
        let writing = async {
            let again = std::iter::repeat(again).take_while(|bytes| !bytes.is_empty());
            for piece in [opening].into_iter().chain(again).flat_map(|bytes| bytes.chunks(16 << 10))
            {
                writer.write_all(piece).await?;
                sent_len.fetch_add(piece.len() as u64, Relaxed);
            }
            std::future::pending().await
        };
        let mut sink = sink();
        tokio::select! {
            failed = writing => failed,
            ended = copy(&mut reader, &mut sink), if self.reads => Ok(ended.map(drop)?),
        }
    }

    async fn link(&self, stream: TcpStream, chain_id: ChainId, message: &Message) -> Result<()> {
        let us = Identity {
            key: SigningKey::generate(),
            chain_id,
            api: (Ipv4Addr::LOCALHOST, 0).into(),
        };
        let mut link = Link::join(stream, &us).await?;
        link.writer.send(message).await?;
        if !self.reads {
            return std::future::pending().await;
        }
        loop {
            link.reader.receive().await?;
        }
    }
}
