//! One seeded schedule: four super peers and two relays, clients at all of them, and two faults.
//!
//! A seed fixes the faults, their victims and their lengths. The rest is left to the processes.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use coopmint_devnet::{Layout, Wallet};
use coopmint_protocol::Level;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::checker::{Ledger, Outcome};
use super::payer::{Payer, Workload};
use super::wires::Wires;
use crate::rig::{Network, coopmint, wait_for};

pub(super) const SUPER_PEERS: usize = 4;
pub(super) const NODES: usize = SUPER_PEERS + 2;
/// One stays with each node for as long as it is connected. Two more move on when kept waiting.
const CLIENTS: usize = NODES + 2;
const IMPATIENCE: Duration = Duration::from_secs(1);
const CONTESTED_COINS: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    KillMint,
    /// A partition with the mint on the side that has no quorum.
    CutOffMint,
    PauseMint,
    RestartAll,
    KillOther,
    /// A partition with the mint on the side that has one.
    CutOffOther,
    /// A partition with two super peers on each side.
    Halve,
}

impl Fault {
    const ALL: [Fault; 7] = [
        Fault::KillMint,
        Fault::CutOffMint,
        Fault::PauseMint,
        Fault::RestartAll,
        Fault::KillOther,
        Fault::CutOffOther,
        Fault::Halve,
    ];

    /// Any four seeds in a row have every fault between them, and any 49 every pair.
    pub(super) fn of(seed: u64) -> [Fault; 2] {
        let kinds = Fault::ALL.len() as u64;
        let first = 2 * (seed % kinds);
        [first, first + 1 + seed / kinds].map(|number| Fault::ALL[(number % kinds) as usize])
    }

    fn is_partition(self) -> bool {
        matches!(self, Fault::CutOffMint | Fault::CutOffOther | Fault::Halve)
    }
}

pub(super) struct Schedule {
    seed: u64,
    rng: StdRng,
    // Fields drop in order, so the nodes are dead before their namespaces go.
    pub(super) network: Network,
    wires: Result<Wires, String>,
}

/// Stops the clients however the faults end.
struct Closing<'a>(&'a Workload);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, SeqCst);
    }
}

impl Schedule {
    /// Starts the nodes. The calling thread is left in their network, so it is for this alone.
    pub(super) fn start(seed: u64) -> Schedule {
        let (wires, mut layout) =
            (Wires::enter(NODES), Layout::new(SUPER_PEERS, NODES - SUPER_PEERS));
        layout.flags = vec!["--block-interval=1s".into(), "--cores=2".into()];
        let mut network = Network::plan(&layout);
        if let Ok(wires) = &wires {
            for (at, host) in network.hosts_mut().iter_mut().enumerate() {
                host.wrapper = wires.wrapper(at);
                host.listen.set_ip(Wires::address(at).into());
                host.rpc_listen.set_ip(Wires::address(at).into());
            }
            let founders = network.hosts()[..SUPER_PEERS].iter().map(|host| host.listen).collect();
            network.set_bootstrap(founders).unwrap();
        }
        network.start().unwrap();
        Schedule { seed, rng: StdRng::seed_from_u64(seed), network, wires }
    }

    /// For a network of as many nodes that is running on loopback.
    pub(super) fn of(network: Network) -> Schedule {
        let wires = Err("the nodes are on loopback".into());
        Schedule { seed: 0, rng: StdRng::seed_from_u64(0), network, wires }
    }

    /// Has the clients pay through `faults`, and then ends the nodes.
    pub(super) fn run(&mut self, faults: &[Fault]) -> Outcome {
        self.under_load(CLIENTS, |this| {
            for &fault in faults {
                this.linger(100..900);
                this.inflict(fault);
            }
            this.linger(700..1000);
        })
    }

    /// Has so many clients pay during `work`, and then ends the nodes.
    pub(super) fn under_load(&mut self, clients: usize, work: impl FnOnce(&mut Self)) -> Outcome {
        let mut purses = self.network.coins(clients + CONTESTED_COINS);
        let workload = &Workload {
            nodes: self.network.hosts().iter().map(|host| host.listen).collect(),
            trust: self.network.trust(),
            contested: purses.split_off(clients),
            opened: Instant::now(),
            is_closed: AtomicBool::new(false),
        };
        let histories = thread::scope(|scope| {
            let closing = Closing(workload);
            let pay = |(number, coin)| {
                let level = [Level::Accepted, Level::Final][(number + self.seed as usize) % 2];
                let patience = if number < NODES { Duration::MAX } else { IMPATIENCE };
                let rng = StdRng::seed_from_u64(self.rng.r#gen());
                let payer = Payer::new(workload, coin, (level, patience), rng);
                scope.spawn(move || payer.run(number % NODES))
            };
            let payers: Vec<_> = purses.into_iter().enumerate().map(pay).collect();
            work(self);
            drop(closing);
            payers.into_iter().map(|payer| payer.join().unwrap()).collect()
        });
        let (ledgers, blocks) = self.close();
        Outcome { histories, ledgers, blocks }
    }

    fn linger(&mut self, millis: std::ops::Range<u64>) {
        thread::sleep(Duration::from_millis(self.rng.gen_range(millis)));
    }

    /// Brings `fault` about, and ends it.
    fn inflict(&mut self, fault: Fault) {
        if let (true, Err(cause)) = (fault.is_partition(), &self.wires) {
            return eprintln!("skipped {fault:?}: cannot make network namespaces: {cause}");
        }
        let mint = wait_for("a mint", || self.mint());
        let peer = (mint + self.rng.gen_range(1..SUPER_PEERS)) % SUPER_PEERS;
        let relays: Vec<_> = (SUPER_PEERS..NODES).filter(|_| self.rng.r#gen()).collect();
        let victims = match fault {
            Fault::KillMint | Fault::PauseMint => vec![mint],
            Fault::KillOther => {
                vec![*[peer, peer, SUPER_PEERS, NODES - 1].choose(&mut self.rng).unwrap()]
            }
            Fault::RestartAll => (0..NODES).collect(),
            Fault::CutOffMint => [vec![mint], relays].concat(),
            Fault::CutOffOther => [vec![peer], relays].concat(),
            Fault::Halve => [vec![mint, peer], relays].concat(),
        };
        let (is_outlasted, length) = (self.rng.gen_bool(0.6), self.rng.gen_range(100..2500));
        let endure = |network: &Network| {
            thread::sleep(Duration::from_millis(if is_outlasted { length / 4 } else { length }));
            if is_outlasted && fault != Fault::RestartAll {
                outlast(network, &victims);
            }
        };
        let network = &mut self.network;
        match &self.wires {
            Ok(wires) if fault.is_partition() => {
                wires.cut(&victims);
                endure(network);
                wires.cut(&[]);
            }
            _ if fault == Fault::PauseMint => {
                network.hosts_mut()[mint].process_mut().unwrap().pause().unwrap();
                endure(network);
                network.hosts_mut()[mint].process_mut().unwrap().resume().unwrap();
            }
            _ => {
                // Frozen first, so that none outlives another. This also fails if one has exited.
                for &at in &victims {
                    network.hosts_mut()[at].process_mut().unwrap().pause().unwrap();
                }
                victims.iter().for_each(|&at| network.hosts_mut()[at].kill());
                endure(network);
                network.launch(victims.iter().copied()).unwrap();
            }
        }
    }

    /// The node that mints in the latest epoch that any super peer knows of.
    fn mint(&self) -> Option<usize> {
        let all = (0..SUPER_PEERS).map(|at| (at, self.network.status(at)));
        let latest =
            all.max_by_key(|(_, status)| (status["epoch"].as_u64(), status["role"] == "mint"));
        latest.filter(|(_, status)| status["role"] == "mint").map(|(at, _)| at)
    }

    /// Seals all that is final, waits until every node has that, and ends them.
    fn close(&mut self) -> (Vec<Ledger>, Vec<bitcoin::Block>) {
        let network = &mut self.network;
        let source = wait_for("a last block", || {
            let mint = network.mint();
            Wallet::new(network.http(mint)).generate(1).ok().map(|_| mint)
        });
        let height = network.status(source)["height"].as_u64().unwrap();
        let blocks = (1..=height).map(|height| {
            let (path, mut raw) = (format!("/api/block/{height}"), Vec::new());
            network.http(source).stream(&path).unwrap().read_to_end(&mut raw).unwrap();
            bitcoin::consensus::deserialize(&raw)
        });
        let blocks = blocks.collect::<Result<_, _>>().unwrap();
        let final_size = |at| {
            wait_for("every node to have the last block", || {
                let status = network.status(at);
                status["final_size"].as_u64().filter(|_| status["height"].as_u64() >= Some(height))
            })
        };
        let sizes: Vec<_> = (0..NODES).map(final_size).collect();
        assert_eq!(network.reap(), []);
        network.hosts_mut().iter_mut().for_each(|host| host.kill());
        let read = |(host, size): (&coopmint_devnet::Host, u64)| {
            assert!(!host.data_dir.join("evidence").exists(), "{} accuses a mint", host.name);
            coopmint(["verify".as_ref(), host.data_dir.as_os_str()]).unwrap();
            Ledger::read(&host.name, &host.data_dir, size)
        };
        (network.hosts().iter().zip(sizes).map(read).collect(), blocks)
    }
}

/// Waits until the super peers that are not `victims` have done without them what they can.
///
/// With a quorum, they make new entries final. Without, they say that they have none.
fn outlast(network: &Network, victims: &[usize]) {
    let rest: Vec<_> = (0..SUPER_PEERS).filter(|at| !victims.contains(at)).collect();
    let sizes = |name| rest.iter().map(move |&at| network.status(at)[name].as_u64().unwrap());
    if rest.len() >= SUPER_PEERS - 1 {
        let held = sizes("log_size").max();
        wait_for("the rest to go on", || (sizes("final_size").min() > held).then_some(()));
    } else {
        let is_stalled = |&at: &usize| {
            network.status(at)["stalled"].as_str().is_some_and(|why| why.starts_with("no quorum"))
        };
        wait_for("the rest to miss the quorum", || rest.iter().all(is_stalled).then_some(()));
    }
}
