//! What all of a node's sockets share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use coopmint_engine::{Error, Ledger, Mint};
use coopmint_protocol::frame::Welcome;
use coopmint_protocol::{LogIndex, NodeKey};
use tokio::sync::watch;

use crate::door::Throttle;
use crate::lane::Lane;
use crate::submissions::Submissions;
use crate::{Limits, Transport};

/// How long connections have to take their last answers when the node stops.
pub(crate) const GRACE: Duration = Duration::from_secs(3);

/// A running node, as its sockets see it.
pub struct Node {
    pub(crate) key: NodeKey,
    pub(crate) mint: Arc<Mint>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) limits: Limits,
    pub(crate) transport: Transport,
    pub(crate) throttle: Throttle,
    /// The Bitcoin peers that have shaken hands.
    pub(crate) p2p_peers: AtomicUsize,
    /// One per core.
    pub(crate) lanes: Vec<Lane>,
    next_lane: AtomicUsize,
    stop: watch::Sender<bool>,
}

impl Node {
    /// A node that serves `mint` on `cores` cores.
    pub fn new(
        key: NodeKey,
        mint: Arc<Mint>,
        cores: usize,
        transport: Transport,
        limits: Limits,
    ) -> Arc<Node> {
        Arc::new(Node {
            key,
            ledger: mint.ledger().clone(),
            mint,
            throttle: Throttle::new(limits.rejections_per_second),
            limits,
            transport,
            p2p_peers: AtomicUsize::new(0),
            lanes: (0..cores.max(1)).map(|_| Lane::default()).collect(),
            next_lane: AtomicUsize::new(0),
            stop: watch::Sender::new(false),
        })
    }

    /// Asks every socket to answer what it has taken, and close.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }

    /// Waits until the node is asked to stop.
    pub async fn stopping(&self) {
        self.stop.subscribe().wait_for(|&stop| stop).await.expect("the node holds the sender");
    }

    /// Waits until the cores have closed their connections, or have had their time to.
    pub async fn drained(&self) {
        let cores = async {
            for lane in &self.lanes {
                lane.closed().await;
            }
        };
        let _a_core_may_be_waiting_for_the_disk = tokio::time::timeout(GRACE, cores).await;
    }

    /// The mint, if this node is one.
    pub(crate) fn mint(&self) -> Option<&Mint> {
        Some(&self.mint)
    }

    pub(crate) fn welcome(&self) -> Welcome {
        Welcome { chain_id: self.ledger.chain().id(), node: self.key, mint: self.key }
    }

    /// Submits from outside the cores, in order, and waits until every answer is final.
    pub(crate) async fn submit(&self, batches: Vec<Submissions>) -> Result<Vec<LogIndex>, Error> {
        let lane = &self.lanes[self.next_lane.fetch_add(1, Relaxed) % self.lanes.len()];
        let mut answers = Vec::new();
        for batch in batches {
            answers.extend(lane.admit(batch).await?);
        }
        self.settle(&answers).await.map(|()| answers)
    }

    /// Waits until `answers` may be given.
    pub(crate) async fn settle(&self, answers: &[LogIndex]) -> Result<(), Error> {
        match answers.iter().max() {
            Some(last) => self.ledger.reach(last.next()).await,
            None => Ok(()),
        }
    }

    /// Runs `work`, which may read the disk or wait, off the runtime's own threads.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        let node = self.clone();
        match tokio::task::spawn_blocking(move || work(&node)).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // Cancelled: the runtime is ending, and this task with it.
            Err(_) => std::future::pending().await,
        }
    }
}
