//! A backbone's mint that signs whatever a test tells it to, and to each super peer its own.
//!
//! It takes an honest mint's place in the middle of a term, with that node's key, port and past.
//! It keeps its links, proposes all that it has signed and votes for it, so the others have no
//! cause to replace it but what it writes, and that it answers no payment.

mod history;
mod links;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use coopmint_devnet::Coin;
use coopmint_protocol::certificate::{Certificate, Decision, Term};
use coopmint_protocol::{Entry, Event, Height, NodeKey, Timestamp};
use coopmint_relay::link::Identity;
use tokio::sync::oneshot;

use crate::rig::Network;
use history::History;

/// It ends by itself after this long.
const LIFE: Duration = Duration::from_secs(300);

/// What the test and the links share.
struct Mind {
    us: Identity,
    term: Term,
    /// The newest decision that it has heard of.
    decided: Mutex<Decision>,
    /// What each super peer is shown.
    faces: Mutex<BTreeMap<NodeKey, History>>,
    /// It rejects what is forwarded to it, instead of passing it over.
    rejects: AtomicBool,
}

/// It falls silent when dropped.
pub(crate) struct Liar {
    /// The place of the host that it stands in for.
    pub(crate) at: usize,
    /// The places of the other super peers.
    pub(crate) peers: Vec<usize>,
    /// The term that it has taken over.
    pub(crate) term: Term,
    keys: Vec<NodeKey>,
    open: Height,
    mind: Arc<Mind>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Liar {
    /// Kills the mint of a network that seals only on request, and carries its term on.
    ///
    /// The other super peers are frozen meanwhile, so that they never miss it.
    pub(crate) fn usurp(network: &mut Network) -> Liar {
        let at = network.mint();
        let (peers, status) = (network.founders_but(at), network.status(at));
        let shown = network.http(at).get("/api/certificate").unwrap()["certificate"].take();
        let Certificate { decision, .. } = serde_json::from_value(shown).unwrap();
        for &peer in &peers {
            network.hosts_mut()[peer].process_mut().unwrap().pause().unwrap();
        }
        network.hosts_mut()[at].kill();

        let (hosts, chain_id, term) = (network.hosts(), network.chain().id(), decision.term);
        let (host, key) = (&hosts[at], hosts[at].secret().unwrap());
        let face = |&peer: &usize| {
            let dir = network.dir.path().join(format!("lie-{}-to-{peer}", term.epoch));
            let history =
                History::copy((&host.data_dir, &dir), key.clone(), (chain_id, term.epoch));
            (hosts[peer].key, history)
        };
        let mind = Arc::new(Mind {
            faces: Mutex::new(peers.iter().map(face).collect()),
            us: Identity { key, chain_id, api: host.rpc_listen },
            term,
            decided: Mutex::new(decision),
            rejects: AtomicBool::new(false),
        });
        let listener = TcpListener::bind(host.listen).unwrap();
        let addresses = peers.iter().map(|&peer| hosts[peer].listen).collect();
        let (keys, links) = (hosts.iter().map(|host| host.key).collect(), mind.clone());
        let (stay, dropped) = oneshot::channel::<()>();
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                tokio::spawn(links::keep(links, listener, addresses));
                drop(tokio::time::timeout(LIFE, dropped).await);
            });
        });
        for &peer in &peers {
            network.hosts_mut()[peer].process_mut().unwrap().resume().unwrap();
        }
        let open = Height(status["height"].as_u64().unwrap() as u32 + 1);
        Liar { at, peers, term, keys, open, mind, running: Some((stay, thread)) }
    }

    /// Accepts each payment, unchecked, in the history that the super peer beside it is shown.
    ///
    /// The payments spend P2WPKH coins and leave [`Coin::FEE`]. The entries bear `time`.
    pub(crate) fn accept<'a>(
        &self,
        payments: impl IntoIterator<Item = (usize, &'a Transaction)>,
        time: Timestamp,
    ) {
        let mut faces = self.mind.faces.lock().unwrap();
        for (peer, payment) in payments {
            let event = Event::Accepted {
                txid: payment.compute_txid(),
                height: self.open,
                fee: Coin::FEE,
                weight: payment.weight().to_wu() as u32,
                sigops: payment.input.len() as u16,
            };
            let entry = Entry { epoch: self.term.epoch, time, event };
            faces.get_mut(&self.keys[peer]).unwrap().push(entry, &serialize(payment));
        }
    }

    /// The same in every history.
    pub(crate) fn accept_for_all(&self, payment: &Transaction, time: Timestamp) {
        self.accept(self.peers.iter().map(|&peer| (peer, payment)), time);
    }

    /// From now on it answers that every forwarded payment has a bad script.
    pub(crate) fn reject_everything(&self) {
        self.mind.rejects.store(true, Relaxed);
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
