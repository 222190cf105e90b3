//! Every part, queue and task of a node's backbone, and which parts each is given.
//!
//! ```text
//!  mesh ----- events ---> voter --- status ---> liveness
//!  service -- requests -'
//!  doubts --- requests -'
//!
//!  duties -- a release is due --> handle <-- a seed is needed -- seed::keep_up
//! ```

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use coopmint_finality::Status;
use coopmint_relay::{Node, clock};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::agents::duties::install::{Installation, Releases};
use crate::agents::duties::polls::Poller;
use crate::agents::duties::{self, Duties};
use crate::agents::operations::Operations;
use crate::evidence::Convictions;
use crate::joining::directory::Card;
use crate::joining::{Discovery, Seeder, anchor, seed, upstreams};
use crate::liveness::Liveness;
use crate::mesh::Mesh;
use crate::replica::Replica;
use crate::service::Service;
use crate::settings::Settings;
use crate::voter::{Doubts, Voter, VoterHandle};

/// Room for the voter's requests.
const REQUESTS_LEN: usize = 64;

/// Joins `node`, whose chain has a backbone and whose API is at `api`, to that backbone.
///
/// The future does the work. It ends once the node has stopped and its sockets are drained.
pub fn join(
    node: Arc<Node>,
    settings: Settings,
    api: SocketAddr,
) -> (Handle, impl Future<Output = ()>) {
    // The mesh bounds its events by each peer's permits.
    let (events, delivered) = mpsc::unbounded_channel();
    let (requests, requested) = mpsc::channel(REQUESTS_LEN);
    let (status, status_seen) = watch::channel(Status::default());
    let release = watch::Sender::new(None);
    let needs_seed = Arc::new(AtomicBool::new(false));

    let Settings { name, advertise, anchor, contacts, upstreams, .. } = settings.clone();
    let card = advertise.map(|address| Card { address, name: name.clone(), time: clock::now() });
    let replica = Arc::new(Replica::new(node.clone(), api));
    let liveness = Liveness { replica: replica.clone(), status: status_seen };
    let discovery = Arc::new(Discovery::new(replica.clone(), &contacts, &upstreams, card));
    let seeder = Arc::new(Seeder::new(node.clone()));
    let mesh = Arc::new(Mesh::new(replica.clone(), discovery.clone(), events));
    let operations = Arc::new(Operations::new(
        replica.clone(),
        discovery.clone(),
        liveness.clone(),
        name.clone(),
    ));
    let convictions = Arc::new(Convictions::default());
    let (voter, doubts) = (VoterHandle(requests), Arc::new(Doubts::default()));
    let doubting = doubts.clone().keep(node.clone(), voter.clone(), settings.mint.max_block_weight);
    let duties = Duties {
        replica: replica.clone(),
        liveness: liveness.clone(),
        poller: Poller { replica: replica.clone(), discovery: discovery.clone() },
        convictions: convictions.clone(),
        seeder: seeder.clone(),
        releases: Arc::new(Releases {
            node: node.clone(),
            installer: settings.installer.clone(),
            data_dir: settings.data_dir.clone(),
            due: release.clone(),
        }),
        advertise,
    };
    node.attach(Arc::new(Service {
        replica: replica.clone(),
        liveness: liveness.clone(),
        discovery: discovery.clone(),
        seeder,
        mesh: mesh.clone(),
        operations: operations.clone(),
        convictions: convictions.clone(),
        voter: voter.clone(),
        doubts,
        anchor,
        name,
    }));

    let handle = Handle { node: node.clone(), voter, release, needs_seed: needs_seed.clone() };
    (handle, async move {
        let mut tasks = JoinSet::new();
        tasks.spawn(seed::keep_up(replica.clone(), discovery.clone(), needs_seed));
        if let Some(anchor) = anchor {
            tasks.spawn(anchor::keep(node.clone(), anchor));
        }
        let choosing = upstreams::keep(replica.clone(), discovery.clone(), liveness, upstreams);
        tasks.spawn(node.vital("mesh", mesh.keep()));
        tasks.spawn(node.vital("check of rejections", doubting));
        tasks.spawn(node.vital("directory", choosing));
        tasks.spawn(node.vital("operations agent", operations.keep()));
        tasks.spawn(node.vital("round of duties", duties::keep(duties)));
        match Voter::open(replica, discovery, convictions, status, &settings) {
            Ok(voter) => voter.run(delivered, requested).await,
            Err(error) => node.fail(error),
        }
    })
}

/// What the program needs of a backbone in order to stop the node, and to know what comes next.
pub struct Handle {
    node: Arc<Node>,
    voter: VoterHandle,
    release: watch::Sender<Option<Installation>>,
    needs_seed: Arc<AtomicBool>,
}

impl Handle {
    /// Moves the mint away if it is here, for a node that is about to stop. Blocks, at most for `time`.
    pub fn step_down(&self, time: Duration) {
        if self.node.mint().is_some()
            && let Err(cause) = self.voter.hand_over(None, time)
        {
            tracing::warn!("cannot hand the mint over: {cause}");
        }
    }

    /// Whether the node has stopped since its peers have pruned what it lacks.
    pub fn needs_seed(&self) -> bool {
        self.needs_seed.load(Relaxed)
    }

    /// Waits until the node is to stop for a release, and says what is to be done then.
    pub async fn release_due(&self) -> Installation {
        let mut due = self.release.subscribe();
        let due = due.wait_for(Option::is_some).await.expect("the handle holds a sender");
        due.clone().expect("it was waited for")
    }
}
