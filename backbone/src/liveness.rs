//! Which super peers are up and voting, as the state machine last saw them.

use std::sync::Arc;

use coopmint_finality::Status;
use coopmint_finality::message::Heartbeat;
use coopmint_protocol::NodeKey;
use tokio::sync::watch;

use crate::replica::Replica;

/// A super peer may have this many times an even share of all followers: a tenth, among a hundred.
const SHARES: usize = 10;
/// However few nodes there are, a super peer takes this many.
const LEAST_CAP: usize = 8;

#[derive(Clone)]
pub(crate) struct Liveness {
    pub(crate) replica: Arc<Replica>,
    /// The voter keeps it fresh.
    pub(crate) status: watch::Receiver<Status>,
}

impl Liveness {
    /// Where `key` stands, if it has been heard from just now.
    pub(crate) fn alive(&self, key: NodeKey) -> Option<Heartbeat> {
        self.status.borrow().peers.get(&key).copied()
    }

    /// Whether `key` is this node's, or has been heard from just now.
    pub(crate) fn is_up(&self, key: NodeKey) -> bool {
        key == self.replica.key() || self.alive(key).is_some()
    }

    /// Whether this node is within its share of the followers that the super peers have.
    pub(crate) fn has_room(&self) -> bool {
        let (roster, ours) = (self.replica.roster(), self.replica.public_followers());
        let theirs =
            roster.keys().filter_map(|key| self.alive(key)).map(|peer| peer.followers as usize);
        !roster.has(self.replica.key())
            || ours < follower_cap(roster.members().len(), ours + theirs.sum::<usize>())
    }

    /// Why nothing is becoming final, if that is so.
    pub(crate) fn why_stalled(&self) -> Option<String> {
        let (roster, us) = (self.replica.roster(), self.replica.key());
        let decided = self.replica.decided();
        let is_voting = self.status.borrow().is_voting;
        let votes = |key| match key == us {
            true => is_voting,
            false => self.alive(key).is_some_and(|peer| peer.abstains_to <= decided),
        };
        let full = self.replica.node.mint().is_some_and(|mint| mint.is_full());
        let waiting =
            if full { ", and the mint takes no more payments until there is one" } else { "" };
        if roster.has(us) && !roster.is_quorum(votes) {
            let percent = 100.0 * roster.stake(votes) as f64 / roster.stake(|_| true) as f64;
            return Some(format!(
                "no quorum: super peers with {percent:.0}% of the stake can vote{waiting}"
            ));
        }
        full.then(|| "the mint is waiting for the super peers to catch up with its tail".into())
    }
}

/// The most followers that one of `members` super peers takes, when they have `total` in all.
fn follower_cap(members: usize, total: usize) -> usize {
    ((total + 1) * SHARES).div_ceil(members).max(LEAST_CAP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_of_a_hundred_super_peers_takes_a_tenth_of_the_followers() {
        assert_eq!(follower_cap(100, 29_999), 3000);
        assert_eq!(follower_cap(100, 0), LEAST_CAP);
        assert!(follower_cap(4, 500) > 500, "a few super peers are not capped");
    }
}
