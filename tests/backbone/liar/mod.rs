//! A super peer that signs whatever a test tells it to, and to each of the others its own.
//!
//! It takes an honest node's place in the middle of a term, with that node's key, port and past.
//! It keeps its links, and does by itself what its [`Conduct`] says. The rest is up to the test.

mod history;
mod links;
mod state;

use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bitcoin::Transaction;
use coopmint_backbone::mesh::Gossip;
use coopmint_finality::Keys;
use coopmint_finality::message::{Signable, Signature, Vote};
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Height, NodeKey, Reason, Timestamp};
use coopmint_relay::link::Identity;
use tokio::sync::oneshot;

use crate::rig::{Network, wait_for};
pub(crate) use history::History;
pub(crate) use state::{Claims, Conduct, Proposes, Step};
use state::{Peer, State};

/// It ends by itself after this long.
const LIFE: Duration = Duration::from_secs(300);

/// It falls silent when dropped.
pub(crate) struct Liar {
    /// The place of the host that it stands in for.
    pub(crate) at: usize,
    /// The places of the other super peers.
    pub(crate) peers: Vec<usize>,
    /// The last decision before it came.
    pub(crate) last: Decision,
    /// The term of that decision.
    pub(crate) term: Term,
    keys: Vec<NodeKey>,
    open: Height,
    state: Arc<State>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Liar {
    /// Kills the mint of a network that seals only on request, and carries its term on.
    pub(crate) fn usurp(network: &mut Network, conduct: Conduct) -> Liar {
        let mint = network.mint();
        Liar::stand_in(network, mint, conduct)
    }

    /// Kills the super peer at `at`, and takes its place.
    ///
    /// The other super peers are frozen meanwhile, so that they never miss it.
    pub(crate) fn stand_in(network: &mut Network, at: usize, conduct: Conduct) -> Liar {
        let is_peer = |&peer: &usize| {
            peer != at && network.hosts()[peer].status().is_ok_and(|it| it["role"] != "relay")
        };
        let peers: Vec<_> = (0..network.hosts().len()).filter(is_peer).collect();
        let mint = network.mint();
        let open = Height(network.figure(mint, "height") as u32 + 1);
        let past = (last_decision(network, mint), open);
        let mut liar = Liar::prepare(network, (at, peers), past, conduct);
        // It answers no call for the directory, by which a node that starts again would find it.
        let contact = format!("--peer={}@{}", network.hosts()[at].key, network.hosts()[at].listen);
        for &peer in &liar.peers {
            network.hosts_mut()[peer].flags.push(contact.clone());
            network.hosts_mut()[peer].process_mut().unwrap().pause().unwrap();
        }
        network.hosts_mut()[at].kill();
        liar.open_links(network);
        for &peer in &liar.peers {
            network.hosts_mut()[peer].process_mut().unwrap().resume().unwrap();
        }
        liar
    }

    /// Hangs up on all, and comes back having forgotten all that it has written and heard.
    pub(crate) fn start_over(self, network: &Network, conduct: Conduct) -> Liar {
        let (places, past) = ((self.at, self.peers.clone()), (self.last.clone(), self.open));
        let mut liar = Liar::prepare(network, places, past, conduct);
        drop(self);
        liar.open_links(network);
        liar
    }

    fn prepare(
        network: &Network,
        (at, peers): (usize, Vec<usize>),
        (last, open): (Decision, Height),
        conduct: Conduct,
    ) -> Liar {
        let (hosts, chain_id, term) = (network.hosts(), network.chain().id(), last.term);
        let (host, key) = (&hosts[at], hosts[at].secret().unwrap());
        let history = |&peer: &usize| {
            let dir = network.dir.path().join(format!("lie-{:x}", rand::random::<u64>()));
            let history =
                History::copy((&host.data_dir, &dir), key.clone(), (chain_id, term.epoch));
            (hosts[peer].key, history)
        };
        let state = Arc::new(State {
            histories: Mutex::new(peers.iter().map(history).collect()),
            keys: Keys::new(key.clone(), chain_id),
            us: Identity { key, chain_id, api: host.rpc_listen },
            term,
            conduct: Mutex::new(conduct),
            decided: Mutex::new((last.clone(), Timestamp::now())),
            peers: Mutex::default(),
        });
        let keys = hosts.iter().map(|host| host.key).collect();
        Liar { at, peers, last, term, keys, open, state, running: None }
    }

    fn open_links(&mut self, network: &Network) {
        let (hosts, state) = (network.hosts(), self.state.clone());
        // A child of another test holds this process's sockets between its fork and its exec.
        let listener = wait_for("the port", || TcpListener::bind(hosts[self.at].listen).ok());
        let addresses = self.peers.iter().map(|&peer| hosts[peer].listen).collect();
        let (stay, dropped) = oneshot::channel::<()>();
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                tokio::spawn(links::keep(state, listener, addresses));
                drop(tokio::time::timeout(LIFE, dropped).await);
            });
        });
        self.running = Some((stay, thread));
    }

    /// Accepts each payment, unchecked, in the history that the super peer beside it is shown.
    ///
    /// The entries bear `time`.
    pub(crate) fn accept<'a>(
        &self,
        payments: impl IntoIterator<Item = (usize, &'a Transaction)>,
        time: Timestamp,
    ) {
        let mut histories = self.state.histories.lock().unwrap();
        for (peer, payment) in payments {
            histories.get_mut(&self.keys[peer]).unwrap().accept(payment, (self.open, time));
        }
    }

    /// The same in every history.
    pub(crate) fn accept_for_all(&self, payment: &Transaction, time: Timestamp) {
        self.accept(self.peers.iter().map(|&peer| (peer, payment)), time);
    }

    /// From now on it rejects every forwarded payment for `reason`.
    pub(crate) fn reject_everything(&self, reason: Reason) {
        self.state.conduct.lock().unwrap().rejects = Some(reason);
    }

    /// The decision after [`Liar::last`] that makes final all that `peer` is shown.
    pub(crate) fn all_shown(&self, peer: usize) -> Decision {
        self.state.all_shown(self.keys[peer], self.last.clone())
    }

    /// Its proposal for a round, with the earlier one in which it says a quorum prevoted for that.
    pub(crate) fn proposal(&self, rounds: (u32, Option<u32>), decision: &Decision) -> Gossip {
        self.state.proposal(rounds, decision)
    }

    /// Its vote in the first round of the decision after [`Liar::last`].
    pub(crate) fn vote(&self, step: Step, value: Option<&Decision>) -> Gossip {
        self.state.vote(step, (self.last.number + 1, 0), value.map(Decision::id))
    }

    /// Both its votes in a round of that decision.
    pub(crate) fn votes(&self, round: u32, value: Option<&Decision>) -> [Gossip; 2] {
        self.state.votes((self.last.number + 1, round), value.map(Decision::id))
    }

    /// Sends `gossip` to each of `peers`, and waits until it has left.
    pub(crate) fn say(&self, peers: &[usize], gossip: &[Gossip]) {
        peers
            .iter()
            .for_each(|&peer| self.with_peer(peer, |it| it.unsent.extend_from_slice(gossip)));
        let has_left = |&peer: &usize| self.with_peer(peer, |it| it.unsent.is_empty());
        wait_for("the liar's words to leave", || peers.iter().all(has_left).then_some(()));
    }

    /// The votes that it has had from `peer` on the decision after [`Liar::last`].
    pub(crate) fn votes_of(&self, peer: usize) -> Vec<(Vote, Signature)> {
        let mut votes = self.with_peer(peer, |it| it.votes.clone());
        votes.retain(|(vote, _)| vote.number == self.last.number + 1);
        votes
    }

    /// Waits for the vote of `peer` in the first round of that decision.
    pub(crate) fn await_vote(&self, peer: usize, step: Step) -> (Vote, Signature) {
        let is_it = |it: &(Vote, _)| (it.0.round, it.0.precommit) == (0, step == Step::Precommit);
        wait_for("a vote", || self.votes_of(peer).into_iter().find(is_it))
    }

    /// The same from each of `peers`. `None` if one is not for `decision`, having come too late.
    pub(crate) fn await_support(
        &self,
        peers: &[usize],
        step: Step,
        decision: &Decision,
    ) -> Option<Vec<(Vote, Signature)>> {
        let votes = peers.iter().map(|&peer| self.await_vote(peer, step));
        votes.map(|it| (it.0.value == Some(decision.id())).then_some(it)).collect()
    }

    /// Waits until `peer` has run for so many more heartbeats, and so has had time to act.
    pub(crate) fn await_heartbeats(&self, peer: usize, count: usize) {
        let heard = || self.with_peer(peer, |it| it.heartbeats);
        let goal = heard() + count;
        wait_for("heartbeats", || (heard() >= goal).then_some(()));
    }

    /// Whether `peer` has asked it for the ledger.
    pub(crate) fn has_subscriber(&self, peer: usize) -> bool {
        self.with_peer(peer, |it| it.has_subscribed)
    }

    /// The payments in the last complaint of `peer`.
    pub(crate) fn complaint_of(&self, peer: usize) -> Vec<Vec<u8>> {
        self.with_peer(peer, |it| it.complaints.iter().map(|payment| payment.0.clone()).collect())
    }

    fn with_peer<T>(&self, peer: usize, work: impl FnOnce(&mut Peer) -> T) -> T {
        self.state.with_peer(self.keys[peer], work)
    }
}

impl Drop for Liar {
    fn drop(&mut self) {
        if let Some((stay, thread)) = self.running.take() {
            drop(stay);
            let _its_panic_is_printed = thread.join();
        }
    }
}

/// The decision that the node at `at` shows as final.
pub(crate) fn last_decision(network: &Network, at: usize) -> Decision {
    let shown = network.http(at).get("/api/certificate").unwrap()["certificate"].take();
    serde_json::from_value::<Certificate>(shown).unwrap().decision
}

/// The place of the mint's deputy.
pub(crate) fn deputy(network: &Network) -> usize {
    let key = last_decision(network, network.mint()).term.deputy;
    network.hosts().iter().position(|host| host.key == key).unwrap()
}

/// The precommit for `decision`, in its first round, that the key of the host at `at` can make.
pub(crate) fn precommit(network: &Network, at: usize, decision: &Decision) -> Signature {
    let keys = Keys::new(network.hosts()[at].secret().unwrap(), network.chain().id());
    let (number, value) = (decision.number, Some(decision.id()));
    Vote { precommit: true, number, round: 0, value, voter: keys.public }.sign(&keys)
}

/// A certificate of the first round, from precommits with the places of their founders.
pub(crate) fn certificate(
    decision: &Decision,
    precommits: impl IntoIterator<Item = (usize, Signature)>,
) -> Certificate {
    let mut votes: Vec<_> = precommits.into_iter().map(|(at, it)| (at as u16, it.0)).collect();
    votes.sort_unstable();
    Certificate { decision: decision.clone(), round: 0, votes }
}
