//! A network that can be cut: one namespace for each node, joined by a bridge in another.
//!
//! None of them has a way out, and the host's own network is not touched. A cut sends the packets
//! between two nodes to a hardware address that nobody has, so they vanish without an error.

use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::{self, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

const NOWHERE: &str = "02:00:00:00:00:ff";
const HUB: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 254);

pub(super) struct Wires {
    hub: String,
    nodes: Vec<String>,
}

impl Wires {
    /// Makes the namespaces, and moves the calling thread to the bridge's, from which it and the
    /// threads that it starts reach every node, cut or not.
    pub(super) fn enter(nodes: usize) -> Result<Wires, String> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let hub = format!("coopmint-{}-{}", process::id(), MADE.fetch_add(1, Relaxed));
        let wires = Wires { nodes: (0..nodes).map(|at| format!("{hub}-{at}")).collect(), hub };
        ip(None, wires.names().map(|name| format!("netns add {name}")))?;
        let bridge = [
            "link set lo up".into(),
            "link add name hub up type bridge".into(),
            format!("address add {HUB}/24 dev hub"),
        ];
        let ports = wires.nodes.iter().enumerate().map(|(at, name)| {
            let peer = format!("peer name wire address {} netns {name}", hardware(at));
            format!("link add name port{at} up master hub type veth {peer}")
        });
        ip(Some(&wires.hub), bridge.into_iter().chain(ports))?;
        for (at, name) in wires.nodes.iter().enumerate() {
            let address = format!("address add {}/24 dev wire", Wires::address(at));
            ip(Some(name), ["link set lo up".into(), "link set wire up".into(), address])?;
        }
        let entered = File::open(format!("/run/netns/{}", wires.hub)).and_then(|hub| {
            Ok(move_into_link_name_space(hub.as_fd(), Some(LinkNameSpaceType::Network))?)
        });
        entered.map(|()| wires).map_err(|error| error.to_string())
    }

    pub(super) fn address(at: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, 0, at as u8 + 1)
    }

    /// What runs a command as the node at `at`.
    pub(super) fn wrapper(&self, at: usize) -> Vec<String> {
        ["ip", "netns", "exec", &self.nodes[at]].map(String::from).into()
    }

    /// Parts the nodes of `side` from the rest, and mends every other wire.
    pub(super) fn cut(&self, side: &[usize]) {
        for (from, name) in self.nodes.iter().enumerate() {
            let neighbour = |to: usize| {
                let is_cut = side.contains(&from) != side.contains(&to);
                let hardware = if is_cut { NOWHERE.into() } else { hardware(to) };
                format!("neighbour replace {} lladdr {hardware} dev wire", Wires::address(to))
            };
            ip(Some(name), (0..self.nodes.len()).filter(|&to| to != from).map(neighbour)).unwrap();
        }
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.nodes.iter().chain([&self.hub])
    }
}

impl Drop for Wires {
    fn drop(&mut self) {
        let _some_may_not_have_been_made =
            ip(None, self.names().map(|name| format!("netns delete {name}")));
    }
}

fn hardware(at: usize) -> String {
    format!("02:00:00:00:00:{:02x}", at + 1)
}

fn ip(namespace: Option<&str>, commands: impl IntoIterator<Item = String>) -> Result<(), String> {
    let run = || {
        let mut ip = Command::new("ip");
        ip.args(namespace.into_iter().flat_map(|name| ["-netns", name]));
        ip.args(["-force", "-batch", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut ip = ip.spawn()?;
        let mut input = ip.stdin.take().expect("it is piped");
        let written = commands.into_iter().try_for_each(|command| writeln!(input, "{command}"));
        drop(input);
        ip.wait_with_output().and_then(|output| written.map(|()| output))
    };
    match run() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(String::from_utf8_lossy(&output.stderr).lines().take(1).collect()),
        Err(error) => Err(format!("cannot run ip: {error}")),
    }
}
