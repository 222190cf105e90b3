//! Work that may read the disk or wait, and so must leave the runtime's own threads.
//!
//! What is done for a connection is charged to its address. What makes large answers for
//! strangers runs on a few threads of its own, so it can crowd nothing else out.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::Node;
use crate::budget::{Connection, JobSize, Resource};
use crate::listener::ConnectionPermit;

impl Node {
    /// Serves a connection at its address's expense. `None` if its slot or memory went to others.
    pub async fn metered<T>(
        &self,
        permit: ConnectionPermit,
        peer: IpAddr,
        serving: impl Future<Output = T>,
    ) -> Option<T> {
        let connection = Connection::new(self.budgets.of(peer));
        permit.keep(connection.scope(connection.timed(serving))).await
    }

    /// The job of each thread that reads for strangers. It ends only with the node.
    pub fn readers(&self) -> impl Iterator<Item = impl FnOnce() + Send + use<>> {
        self.readers.threads()
    }

    /// Runs `work`. If a connection's task calls this, it waits its turn and is charged for.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        self.in_turn(JobSize::Small, work).await
    }

    /// The same for a job that makes a large answer, which waits for room too.
    pub async fn bulky<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        self.in_turn(JobSize::Bulky, work).await
    }

    /// The same for a job that may take seconds, which has turns and a budget apart.
    pub async fn scan<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        self.in_turn(JobSize::Scan, work).await
    }

    async fn in_turn<T: Send + 'static>(
        self: &Arc<Node>,
        job: JobSize,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        let Some(connection) = Connection::current() else { return self.unmetered(work).await };
        let Some(turn) = connection.turn(job).await else { return self.unmetered(work).await };
        let (node, payer, (reply, done)) = (self.clone(), connection.clone(), oneshot::channel());
        let task = move || {
            let _caller_may_be_gone = reply.send(payer.charged(job.resource(), || work(&node)));
            drop(turn);
        };
        self.readers.start(Box::new(task));
        connection.excused(done).await.expect("a panic aborts the node")
    }

    /// Runs a short job at once, and charges for it.
    pub async fn charged<T: Send + 'static>(
        self: &Arc<Node>,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> T {
        let Some(connection) = Connection::current() else { return self.unmetered(work).await };
        let payer = connection.clone();
        let work = move |node: &Node| payer.charged(Resource::Requests, || work(node));
        connection.excused(self.unmetered(work)).await
    }

    /// Runs the node's own work, which nobody is charged for.
    pub async fn unmetered<T: Send + 'static>(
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
