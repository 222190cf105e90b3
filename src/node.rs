//! Every thread of a running node, and the order in which they stop.
//!
//! ```text
//!  core-N (pinned)  clients' sockets -.
//!  runtime          JSON-RPC and P2P -+-> mint:  queue -> judge -> order -> hash -> commit queue
//!  runtime          followers' links -'   relay: forwarding -> the primary upstream
//!
//!  slow-N (mint)     the same as a core's queue, for transactions that would hold one too long
//!  clock (mint)      seal -> commit queue
//!  committer (mint)  commit queue -> append -> sync -> sign ---------.
//!  runtime (relay)   the primary's feed -> check -> append -> sync --+-> the signed size
//!
//!  on a backbone, the mint is whichever node the voter has begun a term on:
//!  runtime  mesh -> voter <-> state machine -> certificate -----------> the final size
//!
//!  which wakes receipts, feeds and events, and:
//!  assembler  hashes the open block       indexer  moves txids to disk
//!  archivist  writes snapshots, prunes    runtime  counts verdicts, watches the system clock
//!  reader     makes large answers for strangers
//!
//!  replay     checks runs of entries, at the start and for a follower
//! ```
//!
//! The log and the index store start their own threads for housekeeping. The tasks of a backbone,
//! and the queues between them, are in [`coopmint_backbone::join`].

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bitcoin::Address;
use coopmint_backbone::Settings;
use coopmint_backbone::agents::Installation;
use coopmint_engine::{Committer, Error, Ledger, Schedule};
use coopmint_gateway::{P2pServer, rpc_routes};
use coopmint_relay::meters::Site;
use coopmint_relay::{Core, HttpServer, Node, clock, keep_links};
use tokio::signal::unix::{SignalKind, signal};

use crate::data_dir::{DataDir, Running};
use crate::host;
use crate::values::BlockInterval;

/// The wall clock is read at least this often, so that a step in it is noticed.
const CLOCK_TICK: Duration = Duration::from_millis(500);
/// How long a backbone's mint that is asked to stop tries to hand over first.
const STEP_DOWN_TIME: Duration = Duration::from_secs(3);
const RUNTIME_THREADS: usize = 2;
/// Twice the JSON-RPC calls that may be in progress, since those can wait for the others' work.
const BLOCKING_THREADS: usize = 32;
const CORES_PER_SLOW_THREAD: usize = 4;

/// All that is needed to run.
pub(crate) struct Plan {
    pub(crate) dir: DataDir,
    pub(crate) node: Arc<Node>,
    pub(crate) duty: Duty,
    pub(crate) clock: clock::Watch,
    pub(crate) block_interval: BlockInterval,
    pub(crate) listen: SocketAddr,
    pub(crate) rpc_listen: SocketAddr,
    pub(crate) p2p_listen: Option<SocketAddr>,
    /// The CPUs to pin the cores to, in turn. Empty leaves them to the scheduler.
    pub(crate) cpus: Vec<usize>,
}

/// What a node runs besides its sockets. The address is what its blocks pay.
pub(crate) enum Duty {
    Mint(Box<Committer>, Address),
    Relay,
    Backbone(Box<Settings>, Address),
}

/// What comes after a node has stopped without a failure.
pub(crate) enum AfterStop {
    Exit,
    Install(Installation),
    /// It starts again, and loads a seed first.
    Seed,
}

/// Starts the pool that replay runs on. It comes first, since opening a ledger replays.
pub(crate) fn start_replay_threads(count: usize) -> Result<()> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(count).thread_name(|_| "replay".into());
    Ok(pool.build_global()?)
}

/// Runs until a signal comes, a thread fails, or the node has to start again.
pub(crate) fn run(plan: Plan) -> Result<AfterStop> {
    let Plan { dir, node, duty, .. } = plan;
    let cores = Core::bind(&node, plan.listen)?;
    let http = HttpServer::bind(&node, plan.rpc_listen)?;
    let (listen, rpc_listen) = (cores[0].address()?, http.address()?);
    let p2p = plan.p2p_listen.map(|address| P2pServer::bind(&node, address)).transpose()?;
    let p2p_listen = p2p.as_ref().map(P2pServer::address).transpose()?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(RUNTIME_THREADS)
        .max_blocking_threads(BLOCKING_THREADS)
        .thread_name("runtime")
        .enable_all()
        .build()?;
    let _in_runtime = runtime.enter();
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let cookie = dir.new_cookie()?;

    let block_interval = match plan.block_interval {
        BlockInterval::Seconds(interval) => Some(interval),
        BlockInterval::Manual => None,
    };
    let site = Site { data_dir: dir.path().into(), block_interval };
    runtime.spawn(node.vital("meter", node.keep_meters(site)));
    runtime.spawn(node.vital("clock watch", plan.clock.run()));

    let mut threads = Threads { node: node.clone(), handles: Vec::new() };
    let (reward, backbone) = match duty {
        Duty::Mint(committer, reward) => {
            threads.spawn("committer", move || Ok(committer.run()?))?;
            (Some(reward), None)
        }
        Duty::Relay => (None, None),
        Duty::Backbone(mut settings, reward) => {
            settings.advertise =
                settings.advertise.or(Some(listen).filter(|at| !at.ip().is_unspecified()));
            if settings.advertise.is_none() {
                tracing::warn!("without --advertise, this node can be neither audited nor seated");
            }
            let (backbone, work) = coopmint_backbone::join(node.clone(), *settings, rpc_listen);
            (Some(reward), Some((backbone, runtime.spawn(node.vital("voter", work)))))
        }
    };
    let (backbone, voting) = backbone.unzip();
    if let Some((reward, interval)) = reward.zip(block_interval) {
        let node = node.clone();
        threads.spawn("clock", move || seal_on_the_clock(&node, interval, &reward))?;
    }
    let upkeep: [(_, fn(&Ledger)); 3] = [
        ("assembler", |ledger| ledger.upkeep().keep_assembled()),
        ("indexer", |ledger| ledger.upkeep().keep_indexed()),
        ("archivist", |ledger| ledger.upkeep().keep_archived()),
    ];
    for (name, job) in upkeep {
        let ledger = node.ledger().clone();
        threads.spawn(name, move || {
            job(&ledger);
            Ok(())
        })?;
    }
    for number in 0..cores.len().div_ceil(CORES_PER_SLOW_THREAD) {
        let node = node.clone();
        threads.spawn(&format!("slow-{number}"), move || {
            host::yield_to_the_cores();
            Ok(node.run_slow_queue()?)
        })?;
    }
    // These only read, and a node that is stopping need not wait for that.
    for read in node.readers() {
        let reader = || {
            host::yield_to_the_cores();
            read();
        };
        thread::Builder::new()
            .name("reader".into())
            .spawn(reader)
            .context("cannot start a reader")?;
    }
    let mut cpus = plan.cpus.iter().copied().cycle();
    for (number, core) in cores.into_iter().enumerate() {
        let cpu = cpus.next();
        threads.spawn(&format!("core-{number}"), move || {
            if let Some(cpu) = cpu {
                host::pin_this_thread(cpu);
            }
            Ok(core.run()?)
        })?;
    }
    let http = runtime.spawn(node.vital("HTTP listener", http.run(rpc_routes(&node, &cookie))));
    if let Some(p2p) = p2p {
        runtime.spawn(node.vital("P2P listener", p2p.start()?));
    }
    let voted = async { voting?.await.ok() };
    let links =
        runtime.spawn(node.vital("link keeper", keep_links(node.clone(), rpc_listen, voted)));

    dir.announce(&Running { pid: std::process::id(), listen, rpc_listen, p2p_listen })?;
    tracing::info!("ready: payments on {listen}, JSON-RPC and API on http://{rpc_listen}");
    let mut after_stop = AfterStop::Exit;
    let served = runtime.block_on(async {
        let release = async { Some(backbone.as_ref()?.release_due().await) };
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = node.stopping() => {
                if backbone.as_ref().is_some_and(|backbone| backbone.needs_seed()) {
                    after_stop = AfterStop::Seed;
                }
            }
            Some(due) = release => after_stop = AfterStop::Install(due),
        }
        tracing::info!("stopping");
        if let Some(backbone) = backbone.filter(|_| node.failure().is_none()) {
            tokio::task::spawn_blocking(move || backbone.step_down(STEP_DOWN_TIME)).await?;
        }
        // Sockets first, while the committer can still sign for what they have taken.
        node.stop();
        links.await?;
        http.await
    });
    node.mint().into_iter().for_each(|mint| mint.stop());
    let stopped = threads.join();
    runtime.shutdown_background();
    dir.withdraw();
    stopped.and(served?.context("the HTTP listener failed"))?;
    if let Some(failure) = node.failure() {
        bail!("the node cannot go on: {failure}");
    }
    tracing::info!("stopped at entry {}", node.ledger().marks().held);
    Ok(after_stop)
}

/// Threads that the node cannot do without: when one ends, the node stops.
struct Threads {
    node: Arc<Node>,
    handles: Vec<JoinHandle<Result<()>>>,
}

impl Threads {
    fn spawn(
        &mut self,
        name: &str,
        job: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (node, failure) = (self.node.clone(), format!("the {name} failed"));
        let handle = thread::Builder::new().name(name.into()).spawn(move || {
            let outcome = job().context(failure);
            node.stop();
            outcome
        });
        self.handles.push(handle.with_context(|| format!("cannot start the {name}"))?);
        Ok(())
    }

    /// Waits for all, and returns the failure of the one that was started first.
    fn join(self) -> Result<()> {
        let join =
            |handle: JoinHandle<_>| handle.join().unwrap_or_else(|_| Err(anyhow!("a panic")));
        self.handles.into_iter().map(join).fold(Ok(()), Result::and)
    }
}

fn seal_on_the_clock(node: &Node, interval: NonZeroU32, reward: &Address) -> Result<()> {
    let (ledger, mut schedule, mut slot) =
        (node.ledger(), Schedule::new(interval, clock::now()), None);
    while ledger.pause(schedule.wait(clock::now()).min(CLOCK_TICK)).is_ok() {
        // A backbone's slot stays open until the next, in case its block is set aside or the mint moves.
        slot = schedule.due(clock::now()).or(slot.filter(|_| ledger.is_backbone()));
        let Some((mint, slot)) = node.ready_mint().zip(slot) else { continue };
        if ledger.is_backbone() && (mint.has_sealed(slot) || mint.is_full()) {
            continue;
        }
        match mint.seal(reward, slot) {
            Ok(block) => tracing::info!(
                "sealed block {} with {} transactions: {}",
                block.height,
                block.transactions,
                block.hash
            ),
            Err(Error::Stopped | Error::SetAside) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
