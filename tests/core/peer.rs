//! A Bitcoin peer that says exactly what a test tells it to.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use bitcoin::consensus::{Decodable, serialize};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};

use crate::site::{PATIENCE, Site};

pub(crate) struct Peer(BufReader<TcpStream>);

pub(crate) fn encode(message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(Magic::REGTEST, message))
}

impl Peer {
    /// A connection on which nothing has been said.
    pub(crate) fn silent(site: &Site) -> Peer {
        let socket = TcpStream::connect(site.p2p_listen()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Peer(BufReader::new(socket))
    }

    /// Shakes hands, sending `features` before the `verack`. `relay` asks for transactions.
    pub(crate) fn greet(site: &Site, relay: bool, features: &[NetworkMessage]) -> Peer {
        let (mut peer, services) = (Peer::silent(site), ServiceFlags::WITNESS);
        let address = Address::new(&site.p2p_listen(), services);
        let version =
            VersionMessage::new(services, 0, address.clone(), address, 1, "/t/".into(), 0);
        peer.send(NetworkMessage::Version(VersionMessage { version: 70_016, relay, ..version }));
        let NetworkMessage::Version(version) = peer.receive() else { panic!("no version") };
        assert!(version.services.has(ServiceFlags::WITNESS));
        assert_eq!(peer.receive(), NetworkMessage::WtxidRelay);
        assert_eq!(peer.receive(), NetworkMessage::Verack);
        features.iter().for_each(|feature| peer.send(feature.clone()));
        peer.send(NetworkMessage::Verack);
        peer
    }

    /// A peer that is told of no transaction unless it asks.
    pub(crate) fn quiet(site: &Site) -> Peer {
        Peer::greet(site, false, &[])
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub(crate) fn send(&mut self, message: NetworkMessage) {
        self.socket().write_all(&encode(message)).unwrap();
    }

    pub(crate) fn receive(&mut self) -> NetworkMessage {
        RawNetworkMessage::consensus_decode(&mut self.0).unwrap().into_payload()
    }

    /// Sends `messages` in one write, and returns all that comes until they are dealt with.
    pub(crate) fn exchange(&mut self, messages: &[NetworkMessage]) -> Vec<NetworkMessage> {
        let messages = messages.iter().cloned().chain([NetworkMessage::Ping(7)]);
        self.socket().write_all(&messages.flat_map(encode).collect::<Vec<_>>()).unwrap();
        let received = std::iter::repeat_with(|| self.receive());
        received.take_while(|message| *message != NetworkMessage::Pong(7)).collect()
    }

    /// Reads until the node closes the connection.
    #[track_caller]
    pub(crate) fn expect_end(mut self) {
        if let Err(error) = self.0.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
    }
}
