//! All that a run consists of, and its events in order of time.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_finality::message::Message;
use coopmint_finality::{Input, Now};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Hash, Member, NodeKey, Roster, Timestamp};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::checker::{Checker, Violation};
use crate::keys;
use crate::ledger::{Entry, Spend};
use crate::node::{Disk, Node, Process};
use crate::plan::{Amnesia, Fault, Plan, Trick};

/// The true time at the start of each run.
const EPOCH: u64 = 1_800_000_000_000_000;
/// A link that has carried nothing for this long is closed.
pub(crate) const STALE: u64 = 2_500_000;

/// Times are microseconds since the start. Nodes are named by their place among [`World::nodes`].
pub(crate) struct World {
    pub(crate) plan: Plan,
    pub(crate) rosters: Vec<Roster>,
    pub(crate) rng: ChaCha8Rng,
    pub(crate) time: u64,
    start: Instant,
    /// Each event's time, its turn among those of that time, and its place in `waiting`.
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    waiting: Vec<Option<Event>>,
    free: Vec<usize>,
    pub(crate) events: u64,
    /// The plan's nodes, and then the liars' twins.
    pub(crate) nodes: Vec<Node>,
    /// For each node, its link to each other, if it has dialled that.
    pub(crate) mesh: Vec<Vec<Option<MeshLink>>>,
    pub(crate) feeds: Vec<FeedLink>,
    pub(crate) weather: Weather,
    pub(crate) liars: Liars,
    pub(crate) clients: Vec<Client>,
    /// The node whose folder is to be copied or has been, and what will become of it how soon.
    pub(crate) victim: Option<(usize, Amnesia, u64, Option<Disk>)>,
    /// Payments are not waited for before this, since the faults are not within the promise.
    pub(crate) excused_until: u64,
    pub(crate) tails_set_aside: u64,
    pub(crate) checker: Checker,
    pub(crate) violation: Option<Violation>,
    pub(crate) story: Option<Vec<String>>,
}

pub(crate) enum Event {
    Start(usize),
    /// The run of this number dies, unless it has.
    Crash(usize, u64),
    Forget,
    Wake(usize),
    /// Looks after a node's links. Each of these names the run that it is for.
    Tick(usize, u64),
    Input(usize, u64, Box<Input>),
    Certificates(usize, u64, Vec<Certificate>),
    /// From the first node to the second, on the link that was opened at that time.
    Gossip(usize, usize, u64, Message),
    /// The same, with proof that this key has signed something false.
    Evidence(usize, usize, u64, NodeKey),
    /// On a feed's link.
    Down(usize, Down),
    Up(usize, Vec<Spend>),
    Fault(Fault),
    Pay(usize),
    /// A liar pays at this node.
    Submit(usize, Vec<Spend>),
    /// The liars think of something new.
    Plot,
}

#[derive(Clone, Copy)]
pub(crate) struct MeshLink {
    pub(crate) opened: u64,
    /// When its hello arrives, and when its last message does.
    pub(crate) greeted: u64,
    pub(crate) busy_until: u64,
    /// The receiver has taken its hello.
    pub(crate) is_heard: bool,
    /// It has carried nothing since then.
    pub(crate) broken: Option<u64>,
}

pub(crate) struct FeedLink {
    pub(crate) follower: usize,
    pub(crate) upstream: usize,
    pub(crate) broken: Option<u64>,
    /// When the last message arrives, downwards and upwards.
    pub(crate) busy_until: [u64; 2],
    /// What has been sent: entries, roster changes and decisions. And the upstream's era.
    pub(crate) sent: (u64, usize, u64),
    pub(crate) era: u32,
    /// Batches that a lying upstream has not taken. Answers go by their order, so none may pass.
    pub(crate) held: VecDeque<Vec<Spend>>,
    /// Those that wait for the follower's ledger.
    pub(crate) answers: VecDeque<Vec<(usize, u64)>>,
}

pub(crate) enum Down {
    Piece(Piece),
    /// The index of the entry that answers each payment, and the ledger's root with it.
    Answer(Vec<(usize, u64)>),
}

pub(crate) struct Piece {
    pub(crate) changes: Vec<Arc<Certificate>>,
    pub(crate) goal: Option<Arc<Certificate>>,
    pub(crate) first: u64,
    pub(crate) entries: Vec<Entry>,
    /// It comes with proof that its entries lead to the goal's.
    pub(crate) is_proved: bool,
}

#[derive(Default)]
pub(crate) struct Weather {
    /// The one-way delay from each of the plan's nodes to each.
    pub(crate) delays: Vec<Vec<u64>>,
    /// Until when each of them cannot reach each.
    pub(crate) cuts: Vec<Vec<u64>>,
    /// The share of messages that is lost, and until when.
    pub(crate) noise: (f64, u64),
}

#[derive(Default)]
pub(crate) struct Liars {
    /// They have stopped telling the truth.
    pub(crate) have_begun: bool,
    /// For each of the plan's nodes: whether it is shown the second twin, and is picked on.
    pub(crate) sides: Vec<(bool, bool)>,
    /// Messages that they have seen.
    pub(crate) memory: VecDeque<Message>,
    /// Each liar with a round and a value that it has voted for there, beside its own vote.
    pub(crate) backed: BTreeSet<(usize, u32, Hash)>,
}

pub(crate) struct Client {
    pub(crate) spend: Spend,
    pub(crate) since: u64,
    /// The node that it waits at.
    pub(crate) at: Option<usize>,
    /// When it had its final answer.
    pub(crate) done: Option<u64>,
}

/// Adds a line to the story, if one is being kept.
macro_rules! tell {
    ($world:expr, $($words:tt)*) => {
        if $world.story.is_some() {
            let line = format!("{:10.6} {}", $world.time as f64 / 1e6, format_args!($($words)*));
            $world.story.iter_mut().for_each(|story| story.push(line.clone()));
        }
    };
}
pub(crate) use tell;

pub(crate) fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl World {
    pub(crate) fn new(plan: Plan, tells: bool) -> World {
        let member = |&(id, stake): &(usize, u64)| Member { key: keys::public(id), stake };
        let roster =
            |seats: &Vec<_>| Roster::try_from(seats.iter().map(member).collect::<Vec<_>>());
        let rosters: Vec<_> =
            plan.rosters.iter().map(|it| roster(it).expect("it is sound")).collect();
        let twins = plan.liars.iter().copied().filter(|_| plan.tricks.contains(&Trick::Twins));
        let node = |id| {
            let disk = Disk::empty(rosters[0].clone());
            Node { id, disk, process: None, paused_until: 0, doom: None, runs: 0 }
        };
        let nodes: Vec<_> = (0..plan.nodes).chain(twins).map(node).collect();
        let mut rng = ChaCha8Rng::seed_from_u64(plan.seed);
        let [least, most] = plan.delays.map(micros);
        let mut row = |_| (0..plan.nodes).map(|_| rng.gen_range(least..=most)).collect();
        let delays = (0..plan.nodes).map(&mut row).collect();
        World {
            rosters,
            rng,
            time: 0,
            // Only differences from it are ever used.
            start: Instant::now(),
            queue: BinaryHeap::new(),
            waiting: Vec::new(),
            free: Vec::new(),
            events: 0,
            mesh: vec![vec![None; nodes.len()]; nodes.len()],
            nodes,
            feeds: Vec::new(),
            weather: Weather {
                delays,
                cuts: vec![vec![0; plan.nodes]; plan.nodes],
                noise: (0.0, 0),
            },
            liars: Liars { sides: vec![(false, false); plan.nodes], ..Liars::default() },
            clients: Vec::new(),
            victim: None,
            excused_until: micros(plan.calm),
            tails_set_aside: 0,
            checker: Checker::default(),
            violation: None,
            story: tells.then(Vec::new),
            plan,
        }
    }

    pub(crate) fn schedule(&mut self, time: u64, event: Event) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.waiting.push(None);
            self.waiting.len() - 1
        });
        (self.waiting[place], self.events) = (Some(event), self.events + 1);
        self.queue.push(Reverse((time, self.events, place)));
    }

    /// Moves the clock on to the next event.
    pub(crate) fn next_event(&mut self) -> Option<Event> {
        let Reverse((time, _, place)) = self.queue.pop()?;
        self.time = time;
        self.free.push(place);
        self.waiting[place].take()
    }

    pub(crate) fn require(&mut self, outcome: Result<(), Violation>) {
        self.violation = self.violation.take().or(outcome.err());
    }

    pub(crate) fn is_calm(&self) -> bool {
        self.time >= micros(self.plan.calm)
    }

    pub(crate) fn instant(&self) -> Instant {
        self.start + Duration::from_micros(self.time)
    }

    pub(crate) fn time_of(&self, instant: Instant) -> u64 {
        (instant - self.start).as_nanos().div_ceil(1000) as u64
    }

    pub(crate) fn clock(&self, skew: i64) -> Timestamp {
        Timestamp((EPOCH + self.time).saturating_add_signed(skew))
    }

    pub(crate) fn now(&self, node: usize) -> Now {
        const YEAR: i64 = 365 * 86_400_000_000;
        let is_ahead = self.plays(node, Trick::Predate) && self.is_minting(node);
        let skew = if is_ahead { YEAR } else { self.plan.skews[self.nodes[node].id] };
        Now { instant: self.instant(), time: self.clock(skew) }
    }

    pub(crate) fn key(&self, node: usize) -> NodeKey {
        keys::public(self.nodes[node].id)
    }

    pub(crate) fn process(&mut self, node: usize) -> &mut Process {
        self.nodes[node].process.as_mut().expect("it is running")
    }

    pub(crate) fn is_up(&self, node: usize) -> bool {
        self.nodes[node].process.is_some()
    }

    pub(crate) fn is_minting(&self, node: usize) -> bool {
        self.nodes[node].process.as_ref().is_some_and(|process| process.minting.is_some())
    }

    /// The roster in office, as `node` knows it.
    pub(crate) fn roster(&self, node: usize) -> &Roster {
        self.nodes[node].disk.decisions.lineage.roster()
    }

    /// Whether the plan has `node` lie, now or later.
    pub(crate) fn is_liar(&self, node: usize) -> bool {
        self.plan.liars.contains(&self.nodes[node].id)
    }

    pub(crate) fn is_honest(&self, node: usize) -> bool {
        !(self.liars.have_begun && self.is_liar(node))
    }

    pub(crate) fn plays(&self, node: usize, trick: Trick) -> bool {
        !self.is_honest(node) && self.plan.tricks.contains(&trick)
    }

    /// Whether `node` plays `trick` on `other` just now.
    pub(crate) fn picks_on(&self, node: usize, trick: Trick, other: usize) -> bool {
        self.plays(node, trick) && self.liars.sides[self.nodes[other].id].1
    }

    /// The node that answers when `from` dials `key`.
    pub(crate) fn resolve(&self, from: usize, key: NodeKey) -> usize {
        let id = keys::id(key);
        let twin = (self.plan.nodes..self.nodes.len()).find(|&twin| self.nodes[twin].id == id);
        twin.filter(|&twin| self.shows(twin, from)).unwrap_or(id)
    }

    /// Whether `node` is that one of two twins which `other` is shown. Twins keep to their kind.
    fn shows(&self, node: usize, other: usize) -> bool {
        let is_second = |node| node >= self.plan.nodes;
        let side = match self.is_liar(other) {
            true => is_second(other),
            false => self.liars.sides[self.nodes[other].id].0,
        };
        is_second(node) == (side && self.plays(node, Trick::Twins))
    }

    /// Whether a link between the two can carry anything just now.
    pub(crate) fn is_open(&self, a: usize, b: usize) -> bool {
        let is_cut = self.weather.cuts[self.nodes[a].id][self.nodes[b].id] > self.time;
        self.is_up(a) && self.is_up(b) && !is_cut
    }

    /// Whether a new link can be made. A second twin may listen to all, and speaks to its side.
    pub(crate) fn can_dial(&self, from: usize, to: usize) -> bool {
        self.is_open(from, to) && self.nodes[to].paused_until <= self.time && self.shows(from, to)
    }

    pub(crate) fn delay(&mut self, from: usize, to: usize) -> u64 {
        let usual = self.weather.delays[self.nodes[from].id][self.nodes[to].id];
        usual + self.rng.gen_range(0..=usual / 8)
    }

    /// Has `node` take `input` a moment later, unless it has died.
    pub(crate) fn give(&mut self, node: usize, input: Input) {
        self.schedule(self.time + 200, Event::Input(node, self.nodes[node].runs, input.into()));
    }

    /// Has the machine of `node` woken by `time`.
    pub(crate) fn wake(&mut self, node: usize, time: u64) {
        if time < self.process(node).wake {
            self.process(node).wake = time;
            self.schedule(time, Event::Wake(node));
        }
    }
}
