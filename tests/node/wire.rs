//! Bare connections to a node, for what the client library would not send.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use base64::prelude::{BASE64_STANDARD, Engine};
use coopmint_devnet::NodeProcess;
use coopmint_protocol::frame::{Cause, Frame, MAX_PAYLOAD_LEN, PREFIX_LEN};
use coopmint_protocol::{Level, Receipt};
use socket2::{Domain, Socket, Type};

use crate::files::PATIENCE;

/// A loopback address that is not the one that clients usually have.
pub(crate) const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

pub(crate) fn encode(frame: &Frame<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    bytes
}

pub(crate) fn hello() -> Vec<u8> {
    encode(&Frame::Hello { chain_id: None, level: Level::Final })
}

pub(crate) fn submit(transaction: &bitcoin::Transaction) -> Vec<u8> {
    encode(&Frame::Submit(&bitcoin::consensus::serialize(transaction)))
}

/// The start of a submission that claims `len` bytes.
pub(crate) fn claim(len: usize) -> Vec<u8> {
    [&encode(&Frame::Submit(&[]))[..2], &(len as u32).to_le_bytes()].concat()
}

/// The head of a JSON-RPC request that claims a body of `len` bytes.
pub(crate) fn rpc_head(node: &NodeProcess, len: u64) -> String {
    let cookie = BASE64_STANDARD.encode(fs::read(node.data_dir().join(".cookie")).unwrap());
    format!("POST / HTTP/1.1\r\nAuthorization: Basic {cookie}\r\nContent-Length: {len}\r\n\r\n")
}

/// All that a node sent before it closed a connection.
#[derive(Debug, Default)]
pub(crate) struct Ending {
    pub(crate) receipts: Vec<Receipt>,
    pub(crate) cause: Option<Cause>,
    pub(crate) message: String,
}

pub(crate) struct Wire(pub(crate) TcpStream);

impl Wire {
    /// Connects, and sends `bytes`.
    pub(crate) fn open(node: SocketAddr, bytes: impl AsRef<[u8]>) -> Wire {
        Wire::open_from(Ipv4Addr::LOCALHOST, node, bytes)
    }

    pub(crate) fn open_from(source: Ipv4Addr, node: SocketAddr, bytes: impl AsRef<[u8]>) -> Wire {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
        socket.connect(&node.into()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut wire = Wire(socket.into());
        // A node that has closed already is seen by reading.
        let _ = wire.0.write_all(bytes.as_ref());
        wire
    }

    /// Reads until `count` receipts have come, or the node closes the connection.
    pub(crate) fn receive(&mut self, count: usize) -> Ending {
        let (mut ending, mut frame) = (Ending::default(), vec![0; PREFIX_LEN]);
        while ending.receipts.len() < count && self.0.read_exact(&mut frame[..PREFIX_LEN]).is_ok() {
            frame.resize(Frame::measure(&frame, MAX_PAYLOAD_LEN).unwrap().unwrap(), 0);
            self.0.read_exact(&mut frame[PREFIX_LEN..]).unwrap();
            assert_eq!(ending.cause, None, "a frame follows the goodbye");
            match Frame::decode(&frame).unwrap() {
                Frame::Receipts(run) => ending.receipts.extend(run.receipts().unwrap()),
                Frame::Goodbye { cause, message } => {
                    (ending.cause, ending.message) = (Some(cause), message.into());
                }
                _ => {}
            }
        }
        ending
    }

    pub(crate) fn ending(mut self) -> Ending {
        self.receive(usize::MAX)
    }

    /// The status code that opens an HTTP answer.
    pub(crate) fn http_status(&mut self) -> u16 {
        let mut start = *b"HTTP/1.1 000";
        self.0.read_exact(&mut start).unwrap();
        str::from_utf8(&start[9..]).unwrap().parse().unwrap()
    }
}
