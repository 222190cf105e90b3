//! Calls between nodes, the messages of the mesh, and the log of votes.
//!
//! The input is messages in JSON, one to a line. Those of the mesh go to a real state machine, as
//! if from the mint, whose every signature counts as true. Other lines let time pass, or restart
//! the machine from its log. It must not panic, vote twice, or decide on a quarter of the stake.

#![no_main]

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use coopmint_backbone::calls::{self, Call};
use coopmint_backbone::mesh::Gossip;
use coopmint_finality::message::{Heartbeat, Hello, Message, Packet, Payment};
use coopmint_finality::vote_log::VoteLog;
use coopmint_finality::{
    Action, Config, Decisions, Host, Input, Keys, Lineage, Machine, Now, PastVotes, Provenance,
};
use coopmint_protocol::certificate::{Certificate, Decision};
use coopmint_protocol::{Chain, Checkpoint, Epoch, Hash, LogIndex, NodeKey, Roster, Timestamp};
use coopmint_relay::link;

/// A super peer whose ledger holds whatever it is asked about.
struct Peer(Decisions);

static CHAIN: LazyLock<Chain> = LazyLock::new(|| {
    let file = include_str!("../../tests/golden/v1-backbone/coopmint-data/chain.toml");
    Chain::from_toml(file).unwrap()
});

/// It stands where the golden log of votes begins.
static PEER: LazyLock<Peer> = LazyLock::new(|| {
    let mut lineage = Lineage::founding(&CHAIN).unwrap();
    let rosters = include_str!("../../tests/golden/v1-backbone/rosters.json");
    let change = serde_json::from_str::<serde_json::Value>(rosters).unwrap()["changes"][0].take();
    let mut last: Certificate = serde_json::from_value(change).unwrap();
    assert!(lineage.follow(&last.clone().into()).unwrap());
    (last.decision.number, last.decision.roster, last.decision.next_roster) = (33, 1, None);
    let (floor, last) = (last.decision.size(), Some(Arc::new(last)));
    Peer(Decisions::new(lineage.into(), [last.clone(), last], floor))
});

impl Peer {
    fn last(&self) -> &Decision {
        &self.0.applied.as_ref().unwrap().decision
    }
}

impl Host for Peer {
    fn decisions(&self) -> Decisions {
        self.0.clone()
    }
    fn called_roster(&self) -> Roster {
        self.0.lineage.roster().clone()
    }
    fn held(&self) -> LogIndex {
        self.0.size().next()
    }
    fn held_epoch(&self) -> Epoch {
        self.last().term.epoch
    }
    fn checkpoint_covering(&self, index: LogIndex) -> Option<Checkpoint> {
        Some(Checkpoint { size: index.next(), ..self.last().checkpoint? })
    }
    fn holds(&self, _: &Checkpoint) -> bool {
        true
    }
    fn is_signed(&self, _: &Checkpoint) -> bool {
        true
    }
    fn date(&self, _: LogIndex) -> Option<Timestamp> {
        Some(self.last().term.since)
    }
    fn is_convict(&self, _: NodeKey) -> bool {
        false
    }
    fn preferred_deputy(&self) -> NodeKey {
        self.last().term.deputy
    }
    fn is_snapshot_due(&self) -> bool {
        false
    }
    fn waiting_since(&self) -> Option<Instant> {
        None
    }
    fn unanswered_since(&self) -> Option<Instant> {
        None
    }
    fn waiting_payments(&self) -> Vec<Payment> {
        Vec::new()
    }
    fn followers(&self) -> u32 {
        0
    }
}

fn seal(domain: &str, message: &[u8]) -> [u8; 64] {
    [blake3::derive_key(domain, message); 2].concat().try_into().unwrap()
}

/// The deputy's machine, and all that it has written and said.
struct Run {
    machine: Machine,
    now: Now,
    log: VoteLog,
    votes: BTreeMap<(u64, u32, bool), Option<Hash>>,
}

fn machine(now: Now, log: &VoteLog) -> Machine {
    let (chain, public) = (CHAIN.id(), PEER.last().term.deputy);
    let verify = |key, domain: &str, message: &[u8], signature: &[u8; 64]| {
        let term = PEER.last().term;
        key == term.mint || (key == term.deputy && *signature == seal(domain, message))
    };
    let config = Config {
        keys: Keys { chain, public, sign: Arc::new(seal), verify },
        run: 0,
        term_seconds: 3600,
        max_tail: 1000,
        past_votes: PastVotes::Own(VoteLog::decode(&log.encode()).unwrap().0),
        abstains_to: 0,
        vote_at_once: true,
    };
    Machine::new(now, config, &PEER.0)
}

impl Run {
    /// Has the other members greet a new machine, so that it votes.
    fn restart(&mut self) {
        self.machine = machine(self.now, &self.log);
        for key in PEER.0.lineage.roster().keys().filter(|&key| key != PEER.last().term.deputy) {
            let heartbeat = Heartbeat { run: PEER.last().term.run, ..Heartbeat::default() };
            let hello = Hello { heartbeat, your_vote: None };
            self.step(Input::Message(key, Message::Hello(hello.into())));
        }
    }

    fn step(&mut self, input: Input) {
        for action in self.machine.step(self.now, input, &*PEER) {
            match action {
                Action::StartVotes(log) => self.log = log,
                Action::AppendVotes(more) => self.log.entries.extend(more.entries),
                Action::Certify(_, from) => assert_eq!(from, Provenance::Hearsay),
                Action::Broadcast(Message::Agree(Packet::Vote(vote, _))) => {
                    assert_eq!(
                        *self.votes.entry(vote.position()).or_insert(vote.value),
                        vote.value
                    );
                }
                _ => {}
            }
        }
    }
}

fn read(line: &[u8]) -> Option<Message> {
    let carried = || link::Message::Call(line.to_vec());
    match (calls::read(carried()), calls::read(carried())) {
        (Ok(Call::Mesh(hello)), _) => Some(Message::Hello(hello)),
        (Ok(call), _) => calls::read::<Call>(calls::message(&call)).map(|_| None).unwrap(),
        (_, Ok(Gossip::Heartbeat(heartbeat))) => Some(Message::Heartbeat(heartbeat)),
        (_, Ok(Gossip::Agree(packet))) => Some(Message::Agree(packet)),
        (_, Ok(Gossip::Certificates(certificates))) => Some(Message::Certificates(certificates)),
        (_, Ok(Gossip::Complaint(payments))) => Some(Message::Complaint(payments)),
        _ => None,
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok((log, _)) = VoteLog::decode(bytes) {
        assert_eq!(VoteLog::decode(&log.encode()).unwrap().0, log);
    }
    let (now, log) =
        (Now { instant: Instant::now(), time: PEER.last().term.since }, <_>::default());
    let mut run = Run { machine: machine(now, &log), now, log, votes: BTreeMap::new() };
    run.restart();
    for line in bytes.split(|&byte| byte == b'\n') {
        match (line, read(line)) {
            (_, Some(message)) => run.step(Input::Message(PEER.last().term.mint, message)),
            ([], _) => run.restart(),
            ([byte, ..], _) => {
                run.now.instant += Duration::from_millis(10 * u64::from(*byte));
                run.step(Input::Wake);
            }
        }
    }
});
