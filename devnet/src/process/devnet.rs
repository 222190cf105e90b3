//! A regtest backbone of real processes. Each node keeps its ports, so it can be started again.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Amount;
use coopmint_engine::replace_file;
use coopmint_protocol::{BackboneRules, Chain, Founder, NodeKey, SigningKey};
use rustix::process::Signal;
use serde_json::Value;

use super::child::Child;
use super::node::{NodeProcess, arguments};

const CHAIN_FILE: &str = "chain.toml";
const KEY_FILE: &str = "node.key";
/// Below the ports that the kernel gives to outgoing connections, which could take a stopped node's.
const PORTS: std::ops::Range<u32> = 20_000..32_000;
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(20);

/// What a devnet is to be.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// One for each founding super peer, in satoshis.
    pub stakes: Vec<u64>,
    /// The number of relays.
    pub relays: usize,
    /// The chain's periods and seats.
    pub backbone: BackboneRules,
    /// The chain's block weight.
    pub max_block_weight: u64,
    /// Flags for every node. Unless they say otherwise, blocks are sealed only on request.
    pub flags: Vec<String>,
}

impl Layout {
    /// Founders of a hundred coins each, and the defaults.
    pub fn new(super_peers: usize, relays: usize) -> Layout {
        Layout {
            stakes: vec![Amount::from_int_btc(100).to_sat(); super_peers],
            relays,
            backbone: BackboneRules::default(),
            max_block_weight: Chain::regtest().rules().max_block_weight,
            flags: Vec::new(),
        }
    }
}

/// One node of a devnet, running or not. Changes to its fields count from its next start.
#[derive(Debug)]
#[non_exhaustive]
pub struct Host {
    /// As in `super-peer-1` or `relay-2`.
    pub name: String,
    /// Its node key.
    pub key: NodeKey,
    /// Whether the chain file names it.
    pub is_founder: bool,
    /// Its data folder.
    pub data_dir: PathBuf,
    /// Where it serves the native protocol.
    pub listen: SocketAddr,
    /// Where it serves JSON-RPC and the API.
    pub rpc_listen: SocketAddr,
    /// Where it serves Bitcoin's peers.
    pub p2p_listen: SocketAddr,
    /// Its flags besides those.
    pub flags: Vec<String>,
    /// A command that ends by executing its arguments, such as `ip netns exec NAME`.
    pub wrapper: Vec<String>,
    process: Option<NodeProcess>,
}

impl Host {
    /// Makes the node's key, unless its folder has one.
    fn new(dir: &Path, name: String, is_founder: bool, flags: &[String]) -> Result<Host> {
        let data_dir = dir.join(&name);
        if !data_dir.join(KEY_FILE).exists() {
            let made =
                replace_file(&data_dir.join(KEY_FILE), SigningKey::generate().reveal().as_bytes());
            made.with_context(|| format!("cannot make {}", data_dir.display()))?;
        }
        let (listen, rpc_listen, p2p_listen) = (free_address()?, free_address()?, free_address()?);
        let (key, flags, wrapper) = (secret(&data_dir)?.public(), flags.to_vec(), Vec::new());
        Ok(Host {
            name,
            key,
            is_founder,
            data_dir,
            listen,
            rpc_listen,
            p2p_listen,
            flags,
            wrapper,
            process: None,
        })
    }

    /// Its secret key.
    pub fn secret(&self) -> Result<SigningKey> {
        secret(&self.data_dir)
    }

    /// The file that it logs to, over all its runs.
    pub fn log(&self) -> PathBuf {
        self.data_dir.with_extension("log")
    }

    /// Its process, if it has been started and not killed.
    pub fn process(&self) -> Result<&NodeProcess> {
        self.process.as_ref().with_context(|| format!("{} is not running", self.name))
    }

    /// The same, to pause, resume or stop.
    pub fn process_mut(&mut self) -> Result<&mut NodeProcess> {
        self.process.as_mut().with_context(|| format!("{} is not running", self.name))
    }

    /// Ends it with SIGKILL, if it is running.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Its `/api/status`. This waits for ever on a node that is paused.
    pub fn status(&self) -> Result<Value> {
        Ok(self.process()?.http().get("/api/status")?)
    }
}

fn secret(data_dir: &Path) -> Result<SigningKey> {
    let path = data_dir.join(KEY_FILE);
    let read = || anyhow::Ok(fs::read_to_string(&path)?.parse()?);
    read().with_context(|| format!("{} is not a devnet's key", path.display()))
}

pub(super) fn free_address() -> Result<SocketAddr> {
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    let next = |_| {
        let port = PORTS.start + NEXT.fetch_add(1, Relaxed) % PORTS.len() as u32;
        TcpListener::bind((Ipv4Addr::LOCALHOST, port as u16)).ok()?.local_addr().ok()
    };
    PORTS.into_iter().find_map(next).context("no loopback port is free")
}

/// A chain file and its nodes. Those that are running are killed when it is dropped.
#[derive(Debug)]
pub struct Devnet {
    binary: PathBuf,
    dir: PathBuf,
    chain: Chain,
    flags: Vec<String>,
    hosts: Vec<Host>,
}

impl Devnet {
    /// Writes the keys and the chain file in `dir`, or takes up those that are there. Starts nothing.
    pub fn lay_out(binary: impl Into<PathBuf>, dir: &Path, layout: &Layout) -> Result<Devnet> {
        let dir = std::path::absolute(dir)?;
        let founders =
            (1..=layout.stakes.len()).map(|number| (format!("super-peer-{number}"), true));
        let relays = (1..=layout.relays).map(|number| (format!("relay-{number}"), false));
        let hosts = founders
            .chain(relays)
            .map(|(name, is_founder)| Host::new(&dir, name, is_founder, &layout.flags));
        let hosts: Vec<_> = hosts.collect::<Result<_>>()?;
        if let Some(host) = hosts.iter().find(|host| {
            File::open(host.data_dir.join("lock")).is_ok_and(|lock| lock.try_lock().is_err())
        }) {
            bail!("{} is locked: another node is using it", host.data_dir.display());
        }

        let mut rules = Chain::regtest().rules().clone();
        rules.name = "devnet".into();
        (rules.max_block_weight, rules.backbone) = (layout.max_block_weight, Some(layout.backbone));
        rules.founders = hosts
            .iter()
            .zip(&layout.stakes)
            .map(|(host, &stake)| Founder { key: host.key, stake })
            .collect();
        let mut devnet = Devnet {
            binary: binary.into(),
            dir,
            chain: Chain::new(rules)?,
            flags: layout.flags.clone(),
            hosts,
        };
        if let Ok(text) = fs::read_to_string(devnet.chain_file()) {
            let is_same = Chain::from_toml(&text).is_ok_and(|old| old.id() == devnet.chain.id());
            ensure!(
                is_same,
                "{} holds a devnet of other settings: give those, or a new folder",
                devnet.dir.display()
            );
        }
        let founders = devnet.hosts.iter().filter(|host| host.is_founder);
        devnet.set_bootstrap(founders.map(|host| host.listen).collect())?;
        Ok(devnet)
    }

    /// Rewrites the chain file's bootstrap addresses, which are at first the founders' own.
    pub fn set_bootstrap(&mut self, addresses: Vec<SocketAddr>) -> Result<()> {
        let mut rules = self.chain.rules().clone();
        rules.bootstrap = addresses.iter().map(SocketAddr::to_string).collect();
        self.chain = Chain::new(rules)?;
        fs::write(self.chain_file(), self.chain.to_toml()).context("cannot write the chain file")
    }

    /// The chain.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Where its file is.
    pub fn chain_file(&self) -> PathBuf {
        self.dir.join(CHAIN_FILE)
    }

    /// The founders, then the relays.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// The same, to change.
    pub fn hosts_mut(&mut self) -> &mut [Host] {
        &mut self.hosts
    }

    /// Lays out one more relay, and returns its place among the hosts.
    pub fn add_relay(&mut self) -> Result<usize> {
        let number = self.hosts.iter().filter(|host| !host.is_founder).count() + 1;
        self.hosts.push(Host::new(&self.dir, format!("relay-{number}"), false, &self.flags)?);
        Ok(self.hosts.len() - 1)
    }

    /// The command that runs `host`.
    pub fn argv(&self, host: &Host) -> Vec<String> {
        let given = |name: &str| host.flags.iter().any(|flag| flag.split('=').next() == Some(name));
        let ours = [
            ("--chain", Some(self.chain_file().display().to_string())),
            ("--listen", Some(host.listen.to_string())),
            ("--rpc-listen", Some(host.rpc_listen.to_string())),
            ("--p2p-listen", Some(host.p2p_listen.to_string())),
            ("--name", Some(host.name.clone())),
            ("--no-pin", None),
        ];
        let ours = ours
            .iter()
            .filter(|(name, _)| !given(name))
            .flat_map(|(name, value)| [Some(*name), value.as_deref()]);
        let flags: Vec<_> = ours.flatten().chain(host.flags.iter().map(String::as_str)).collect();
        let command = [self.binary.clone().into_os_string()]
            .into_iter()
            .chain(arguments(&host.data_dir, &flags));
        host.wrapper
            .iter()
            .cloned()
            .chain(command.map(|word| word.to_string_lossy().into_owned()))
            .collect()
    }

    /// Starts the hosts at these places together, and waits until their sockets are open.
    pub fn launch(&mut self, places: impl IntoIterator<Item = usize>) -> Result<()> {
        let spawn = |at: usize| {
            let (argv, log) = (self.argv(&self.hosts[at]), self.hosts[at].log());
            let output = File::options().read(true).append(true).create(true).open(&log);
            let mut command = Command::new(&argv[0]);
            command.args(&argv[1..]);
            Ok((
                at,
                Child::spawn_into(
                    command,
                    output.with_context(|| format!("cannot write {}", log.display()))?,
                )?,
            ))
        };
        for (at, child) in places.into_iter().map(spawn).collect::<Result<Vec<_>>>()? {
            self.hosts[at].process =
                Some(NodeProcess::once_ready(child, self.hosts[at].data_dir.clone())?);
        }
        Ok(())
    }

    /// Starts every host that is not running, and waits until the backbone is at work.
    pub fn start(&mut self) -> Result<()> {
        let stopped: Vec<_> =
            (0..self.hosts.len()).filter(|&at| self.hosts[at].process.is_none()).collect();
        self.launch(stopped)?;
        self.settle().map(drop)
    }

    /// Waits until the running hosts agree on a mint that is minting, have all that was final when
    /// they first did, and are neither stalled nor abstaining. Returns the mint's place.
    pub fn settle(&self) -> Result<usize> {
        let (deadline, mut goal) = (Instant::now() + PATIENCE, None);
        loop {
            let running = self.hosts.iter().enumerate().filter(|(_, host)| host.process.is_some());
            let all: Vec<_> =
                running.map(|(at, host)| Ok((at, host.status()?))).collect::<Result<_>>()?;
            // A mint that has been replaced shows the new epoch before it has left its role.
            let mints =
                |status: &Value| status["role"] == "mint" && status["mint"] == status["key"];
            if let Some((at, mint)) = all.iter().find(|(_, status)| mints(status)) {
                let agrees = |status: &Value| {
                    status["epoch"] == mint["epoch"] && status["stalled"].is_null()
                };
                let is_in = |status: &Value| status["role"] == "relay" || status["voting"] == true;
                if all.iter().all(|(_, status)| agrees(status) && is_in(status)) {
                    let size = |status: &Value| status["final_size"].as_u64().unwrap_or(0);
                    // The mint is not always the first to learn of a decision.
                    let most = all.iter().map(|(_, status)| size(status)).fold(1, u64::max);
                    let goal = *goal.get_or_insert(most);
                    if all.iter().all(|(_, status)| size(status) >= goal) {
                        return Ok(*at);
                    }
                }
            }
            if Instant::now() > deadline {
                let each =
                    all.iter().map(|(at, status)| format!("\n{}: {status}", self.hosts[*at].name));
                bail!("the devnet has not settled in {PATIENCE:?}:{}", each.collect::<String>());
            }
            thread::sleep(POLL);
        }
    }

    /// Forgets the processes that have exited, and says how each did.
    pub fn reap(&mut self) -> Vec<(String, ExitStatus)> {
        let reap = |host: &mut Host| {
            let status = host.process.as_mut()?.child().exit_status()?;
            host.process = None;
            Some((host.name.clone(), status))
        };
        self.hosts.iter_mut().filter_map(reap).collect()
    }

    /// Stops every host with SIGTERM, paused or not. It is an error if one does not exit cleanly.
    pub fn stop(&mut self) -> Result<()> {
        self.reap();
        let mut running: Vec<_> =
            self.hosts.iter_mut().filter_map(|host| host.process.take()).collect();
        for process in &mut running {
            process.child().signal(Signal::CONT).and(process.child().signal(Signal::TERM))?;
        }
        running.iter_mut().try_for_each(|process| {
            let status = process.wait()?;
            ensure!(
                status.success(),
                "a node did not stop cleanly ({status}):\n{}",
                process.stderr()
            );
            Ok(())
        })
    }
}
