//! What the rest of the node asks of the voter.

use std::time::Duration;

use coopmint_finality::HandoverError;
use coopmint_finality::message::Payment;
use coopmint_protocol::NodeKey;
use tokio::sync::mpsc;

/// An operator who waits for a move.
pub(crate) type Requester = std::sync::mpsc::Sender<Result<NodeKey, HandoverError>>;

pub(crate) enum Request {
    HandOver(Option<NodeKey>, Requester),
    /// The mint has rejected these, which it owes a place.
    Rejected(Vec<Payment>),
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

    pub(super) async fn note_rejected(&self, payments: Vec<Payment>) {
        let _the_voter_may_have_stopped = self.0.send(Request::Rejected(payments)).await;
    }
}
