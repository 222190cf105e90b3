//! One run: the plan's faults and payments, until every payment is final or a promise is broken.

use std::time::Duration;

use coopmint_finality::{Input, Provenance};
use rand::Rng;
use rand::seq::IteratorRandom;

use crate::checker::Violation;
use crate::driver::TICK;
use crate::feeds::STALL;
use crate::keys;
use crate::ledger::{Event as Written, Spend};
use crate::node::{Disk, Sender, VoteFile};
use crate::plan::{Amnesia, Fault, Plan};
use crate::world::{Client, Event, World, micros, tell};

/// A run ends if a third of the stake is still faulty this long after the calm.
const GIVE_UP_AFTER: Duration = Duration::from_secs(8);

/// What a run has come to.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    /// The first promise that was broken.
    pub violation: Option<Violation>,
    /// The faults never came within the promise, so only safety was checked.
    pub is_beyond_promise: bool,
    /// The longest that a payment took, of those that are held to the plan's own bound.
    pub slowest: Duration,
    /// The mint of each epoch in the longest final ledger.
    pub mints: Vec<usize>,
    /// How often an honest node set a tail aside.
    pub tails_set_aside: u64,
    /// The number of decisions.
    pub decisions: u64,
    /// The number of events.
    pub events: u64,
    /// What happened, if that was asked for.
    pub story: Vec<String>,
}

/// Runs `plan`. The same plan always comes to the same.
pub fn run(plan: Plan, tells_story: bool) -> Outcome {
    let mut world = World::new(plan, tells_story);
    world.begin();
    while world.violation.is_none() && !world.is_over() {
        let event = world.next_event().expect("the liars plot for ever");
        world.take(event);
        // Each pair of nodes has little to say in a millisecond.
        let most = (world.nodes.len() as u64).pow(2) * (10_000 + world.time / 1000);
        world.require(if world.events > most { Err(Violation::Chatter) } else { Ok(()) });
    }
    let honest = (0..world.nodes.len()).filter(|&node| world.is_honest(node));
    let longest = honest.map(|node| &world.nodes[node].disk).max_by_key(|it| it.decisions.size());
    let settled =
        longest.into_iter().flat_map(|it| &it.ledger.entries[..it.decisions.size().0 as usize]);
    let starts = settled.filter(|entry| matches!(entry.event, Written::EpochStart(_)));
    let plain = world.clients.iter().filter(|it| world.bound_of(it) == world.plan.bound);
    Outcome {
        is_beyond_promise: world.is_given_up(),
        mints: starts.map(|entry| keys::id(entry.mint)).collect(),
        slowest: plain.map(|it| world.wait_of(it)).max().unwrap_or_default(),
        tails_set_aside: world.tails_set_aside,
        decisions: world.checker.decisions(),
        events: world.events,
        violation: world.violation,
        story: world.story.unwrap_or_default(),
    }
}

impl World {
    fn begin(&mut self) {
        for node in 0..self.plan.nodes {
            let time = self.rng.gen_range(0..50_000);
            self.schedule(time, Event::Start(node));
        }
        for (time, fault) in self.plan.faults.clone() {
            self.schedule(micros(time), Event::Fault(fault));
        }
        for (client, time) in self.plan.payments.clone().into_iter().enumerate() {
            // Some are rivals of the one before.
            let rival = u8::from(client > 0 && self.rng.gen_bool(0.2));
            let spend = Spend::Coin(client as u32 - u32::from(rival), rival);
            self.clients.push(Client { spend, since: micros(time), at: None, done: None });
            self.schedule(micros(time), Event::Pay(client));
        }
        self.take_sides();
        self.schedule(0, Event::Plot);
    }

    fn is_over(&self) -> bool {
        let is_paid = self.is_calm() && self.clients.iter().all(|client| client.done.is_some());
        self.is_given_up()
            || (is_paid && (!self.plan.liars.is_empty() || self.sitting_out().next().is_none()))
    }

    fn is_given_up(&self) -> bool {
        self.excused_until > micros(self.plan.calm + GIVE_UP_AFTER)
    }

    /// The honest super peers that are running and doubt their past votes.
    fn sitting_out(&self) -> impl Iterator<Item = usize> {
        (0..self.plan.nodes).filter(|&node| {
            let machine = self.nodes[node].process.as_ref().and_then(|it| it.machine.as_ref());
            self.is_honest(node)
                && machine.is_some_and(|it| !it.is_voting())
                && self.roster(node).has(self.key(node))
        })
    }

    /// Holds the network to its bound, as far as under a third of the stake is faulty.
    ///
    /// A node that may have forgotten its votes is faulty until it has sat them out.
    fn check_progress(&mut self) {
        let out: Vec<_> = self.sitting_out().collect();
        if self.is_calm()
            && let Some(&first) = out.first()
        {
            self.weather.cuts.iter_mut().for_each(|row| row.fill(0));
            let is_sound = |key| !out.contains(&keys::id(key)) && self.is_honest(keys::id(key));
            if !self.plan.liars.is_empty() && !self.roster(first).is_quorum(is_sound) {
                self.excused_until = self.time;
            } else if self.time > self.excused_until + micros(self.plan.bound)
                && self.plan.liars.is_empty()
            {
                self.require(Err(Violation::SittingOut(first)));
            }
        }
        // With no other fault, the first founder is the first mint, and its term has no end.
        let is_steady = self.plan.faults.is_empty() && self.plan.term_seconds == u32::MAX;
        if is_steady && !self.is_liar(0) && self.nodes[0].disk.ledger.epoch().0 > 0 {
            self.require(Err(Violation::Unseated));
        }
        let late = self.clients.iter().position(|it| self.wait_of(it) > self.bound_of(it));
        self.require(late.map_or(Ok(()), |client| Err(Violation::Late(client, self.plan.bound))));
    }

    /// A relay must first leave an upstream that lies. And no other node takes up the cause of a
    /// payment that a rival has beaten, so its rejection may be slow to come.
    fn bound_of(&self, client: &Client) -> Duration {
        let Some(at) = client.at.filter(|_| !self.plan.liars.is_empty()) else {
            return self.plan.bound;
        };
        let (ledger, is_relay) = (&self.nodes[at].disk.ledger, !self.roster(at).has(self.key(at)));
        let is_beaten = !ledger.would_accept(client.spend) && ledger.find(client.spend).is_none();
        let leaving = 2 * STALL * self.plan.liars.len() as u32 * u32::from(is_relay);
        (self.plan.bound + leaving) * if is_beaten { 3 } else { 1 }
    }

    fn wait_of(&self, client: &Client) -> Duration {
        let since = client.since.max(self.excused_until);
        Duration::from_micros(client.done.unwrap_or(self.time).saturating_sub(since))
    }

    /// The node that an event is for, which must be running to take it.
    fn addressee(&self, event: &Event) -> Option<usize> {
        match *event {
            Event::Wake(node)
            | Event::Submit(node, _)
            | Event::Tick(node, _)
            | Event::Input(node, ..)
            | Event::Certificates(node, ..) => Some(node),
            Event::Gossip(_, node, ..) | Event::Evidence(_, node, ..) => Some(node),
            Event::Down(link, _) => Some(self.feeds[link].follower),
            Event::Up(link, _) => Some(self.feeds[link].upstream),
            _ => None,
        }
    }

    fn take(&mut self, event: Event) {
        if let Some(node) = self.addressee(&event) {
            if !self.is_up(node) {
                return;
            } else if self.time < self.nodes[node].paused_until {
                return self.schedule(self.nodes[node].paused_until, event);
            }
        }
        match event {
            Event::Start(node) if !self.is_up(node) => self.start(node),
            Event::Crash(node, runs)
                if self.nodes[node].runs == runs && self.nodes[node].doom.is_some() =>
            {
                let closes = self.rng.r#gen();
                self.crash(node, self.nodes[node].doom, closes);
            }
            Event::Forget => self.forget(),
            Event::Wake(node) if self.process(node).wake <= self.time => {
                self.process(node).wake = u64::MAX;
                self.step(node, Input::Wake);
            }
            Event::Tick(node, runs) if self.nodes[node].runs == runs => {
                self.keep_mesh(node);
                self.serve_overdue(node);
                self.keep_feeds(node);
                self.schedule(self.time + TICK, Event::Tick(node, runs));
            }
            Event::Input(node, runs, input) if self.nodes[node].runs == runs => {
                self.step(node, *input)
            }
            Event::Certificates(node, runs, news) if self.nodes[node].runs == runs => {
                self.take_certificates(node, news, Provenance::Hearsay);
            }
            Event::Gossip(from, to, link, message)
                if self.is_linked(from, to, link) && self.admit(from, to, &message) =>
            {
                if !self.is_honest(to) {
                    self.overhear(to, &message);
                }
                self.step(to, Input::Message(self.key(from), message));
            }
            Event::Evidence(from, to, link, key) if self.is_linked(from, to, link) => {
                self.convict(to, key)
            }
            Event::Down(link, down) if self.feeds[link].broken.is_none() => {
                self.take_down(link, down)
            }
            Event::Up(link, spends) if self.feeds[link].broken.is_none() => {
                self.take_up(link, spends)
            }
            Event::Fault(fault) => self.befall(fault),
            Event::Pay(client) => self.pay(client),
            Event::Submit(node, spends) => self.submit(node, spends, Sender::Nobody),
            Event::Plot => {
                self.plot();
                self.check_progress();
                self.schedule(self.time + TICK, Event::Plot);
            }
            _ => {}
        }
    }

    /// An honest node that is running.
    fn any_server(&mut self) -> Option<usize> {
        let servers = (0..self.plan.nodes).filter(|&node| self.is_up(node) && !self.is_liar(node));
        servers.collect::<Vec<_>>().into_iter().choose(&mut self.rng)
    }

    /// A client stays with its node for as long as that runs.
    fn pay(&mut self, client: usize) {
        let Client { spend, at, .. } = self.clients[client];
        let at = at.or(self.plan.server.filter(|&it| self.is_up(it) && !self.is_liar(it)));
        match at.or_else(|| self.any_server()).filter(|&it| self.nodes[it].paused_until < self.time)
        {
            Some(node) => {
                tell!(self, "client {client} pays at {node}");
                self.clients[client].at = Some(node);
                self.submit(node, vec![spend], Sender::Client(client));
            }
            None => self.schedule(self.time + TICK, Event::Pay(client)),
        }
    }

    fn befall(&mut self, fault: Fault) {
        tell!(self, "{fault:?}");
        let mint = (0..self.plan.nodes).find(|&node| self.is_minting(node)).unwrap_or(0);
        let (time, left) = (self.time, micros(self.plan.calm).saturating_sub(self.time));
        let bounded = |length| micros(length).min(left);
        match fault {
            Fault::Crash(node, downtime) => {
                self.doom(node.unwrap_or(mint), bounded(downtime), 200_000)
            }
            Fault::Blackout(downtime) => {
                (0..self.nodes.len()).for_each(|it| self.doom(it, bounded(downtime), 10_000))
            }
            Fault::Kill(closes) => self.crash(mint, None, closes),
            Fault::Pause(node, length) => {
                let node = &mut self.nodes[node.unwrap_or(mint)];
                node.paused_until = node.paused_until.max(time + bounded(length));
            }
            Fault::Partition(side, length) => {
                self.sever(|a, b| side.contains(&a) != side.contains(&b), time + bounded(length));
            }
            Fault::CutFromMint(node) => {
                self.sever(|a, b| [a, b] == [node, mint] || [b, a] == [node, mint], u64::MAX)
            }
            Fault::Noise(loss, length) => self.weather.noise = (loss, time + bounded(length)),
            Fault::Forget(node, kind, later) => {
                self.victim = Some((node, kind, micros(later), None))
            }
            Fault::HandOver(to) if self.is_up(mint) => {
                self.give(mint, Input::HandOver(to.map(keys::public)))
            }
            Fault::HandOver(_) => {}
            Fault::Call(number) => {
                self.clients.push(Client {
                    spend: Spend::Roster(number),
                    since: time,
                    at: None,
                    done: None,
                });
                self.pay(self.clients.len() - 1);
            }
            Fault::Junk(count) => {
                let server = self.any_server();
                server
                    .into_iter()
                    .for_each(|it| self.submit(it, vec![Spend::Junk; count], Sender::Nobody));
            }
        }
    }

    /// Has `node` die in its next write, or soon.
    fn doom(&mut self, node: usize, downtime: u64, within: u64) {
        if self.is_up(node) {
            self.nodes[node].doom = Some(downtime);
            let time = self.time + self.rng.gen_range(0..within);
            self.schedule(time, Event::Crash(node, self.nodes[node].runs));
        }
    }

    pub(crate) fn sever(&mut self, is_cut: impl Fn(usize, usize) -> bool, until: u64) {
        let (ids, time): (Vec<_>, _) = (self.nodes.iter().map(|node| node.id).collect(), self.time);
        for (a, b) in (0..ids.len()).flat_map(|a| (0..ids.len()).map(move |b| (a, b))) {
            if is_cut(ids[a], ids[b]) {
                let cut = &mut self.weather.cuts[ids[a]][ids[b]];
                *cut = until.max(*cut);
                self.mesh[a][b]
                    .iter_mut()
                    .for_each(|link| link.broken = link.broken.or(Some(time)));
            }
        }
        let across = self.feeds.iter_mut().filter(|it| is_cut(ids[it.follower], ids[it.upstream]));
        across.for_each(|link| link.broken = link.broken.or(Some(time)));
    }

    /// Kills the victim, and starts it again with less than it knew.
    fn forget(&mut self) {
        let Some((node, kind, _, Some(copy))) = self.victim.clone() else { return };
        // With no log and no decision to be heard of, a node cannot know that it is not new.
        let seated = &self.nodes[node].disk.decisions.lineage.changes;
        let seated = seated.last().map_or(0, |change| change.decision.number);
        let is_young = |it: &crate::node::Node| it.disk.decisions.number() <= seated + 1;
        // One that has never voted sits out too, and two at once may be a third of the stake.
        let is_alone = self.nodes[..self.plan.nodes].iter().all(|it| it.disk.is_original);
        if self.is_calm()
            || !is_alone
            || (kind == Amnesia::Wiped && self.nodes.iter().any(is_young))
        {
            return;
        }
        tell!(self, "{node} is {kind:?}");
        let downtime = self.rng.gen_range(0..300_000);
        self.crash(node, Some(downtime), true);
        let disk = &mut self.nodes[node].disk;
        match (kind, &disk.votes) {
            (Amnesia::Restored, _) => *disk = Disk { is_original: false, ..copy },
            (Amnesia::RolledBack, _) => *disk = copy,
            (Amnesia::Wiped, _) => *disk = Disk::empty(self.rosters[0].clone()),
            (Amnesia::Damaged, VoteFile::Whole(log)) if !log.entries.is_empty() => {
                let mut bytes = log.encode();
                let at = self
                    .rng
                    .gen_range(coopmint_finality::vote_log::VoteLog::HEADER_LEN..bytes.len() - 10);
                bytes[at] ^= 1 << self.rng.gen_range(0..8);
                disk.votes = VoteFile::Bytes(bytes);
            }
            (Amnesia::Damaged, _) => {}
        }
        self.checker.excuse(node);
        self.check_kept();
    }
}
