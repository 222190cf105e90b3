//! What the rest of the node asks of the voter. None of it waits for room.

use std::time::Duration;

use coopmint_finality::HandoverError;
use coopmint_finality::message::Payment;
use coopmint_protocol::{LogIndex, NodeKey};
use tokio::sync::mpsc;

/// An operator who waits for a move.
pub(crate) type Requester = std::sync::mpsc::Sender<Result<NodeKey, HandoverError>>;

pub(crate) enum Request {
    HandOver(Option<NodeKey>, Requester),
    /// This entry rejects a payment that the node has forwarded.
    Doubt(LogIndex, Payment),
    /// The node has convicted a mint.
    Accuse,
}

#[derive(Clone)]
pub(crate) struct VoterHandle(pub(crate) mpsc::Sender<Request>);

impl VoterHandle {
    /// Blocks until the mint has moved, at most for `time`, and returns where to.
    pub(crate) fn hand_over(
        &self,
        to: Option<NodeKey>,
        time: Duration,
    ) -> Result<NodeKey, HandoverError> {
        let (reply, moved) = std::sync::mpsc::channel();
        self.0.try_send(Request::HandOver(to, reply)).map_err(|_| HandoverError::Stopping)?;
        moved.recv_timeout(time).map_err(|_| HandoverError::TimedOut)?
    }

    pub(crate) fn accuse(&self) {
        let _each_new_link_is_told_too = self.0.try_send(Request::Accuse);
    }

    /// Doubts take at most a quarter of the queue.
    pub(crate) fn doubt(&self, index: LogIndex, transaction: &[u8]) {
        if self.0.capacity() > self.0.max_capacity() * 3 / 4 {
            let _a_sample_is_enough =
                self.0.try_send(Request::Doubt(index, Payment(transaction.to_vec())));
        }
    }
}
