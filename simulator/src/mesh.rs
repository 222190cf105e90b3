//! The links between super peers. Each dials every other, and speaks on the link that it made.

use coopmint_finality::Input;
use coopmint_finality::message::Message;
use coopmint_protocol::NodeKey;
use rand::Rng;

use crate::checker::Violation;
use crate::keys;
use crate::plan::Amnesia;
use crate::world::{Event, MeshLink, STALE, World, tell};

impl World {
    /// Closes the links of `node` that have gone stale, and dials those that it lacks.
    pub(crate) fn keep_mesh(&mut self, node: usize) {
        let (roster, us) = (self.roster(node).clone(), self.key(node));
        for other in 0..self.nodes.len() {
            let time = self.time;
            let is_stale = |link: MeshLink| link.broken.is_some_and(|at| at + STALE <= time);
            let is_unwanted = || !roster.has(us) || !roster.has(self.key(other));
            let [ours, theirs] = [self.mesh[node][other], self.mesh[other][node]];
            if ours.is_some_and(|link| is_stale(link) || is_unwanted()) {
                self.hang_up(node, other);
            }
            if theirs.is_some_and(is_stale) {
                self.hang_up(other, node);
            }
        }
        for key in roster.keys().filter(|&key| key != us && roster.has(us)) {
            let other = self.resolve(node, key);
            if self.mesh[node][other].is_none() && self.can_dial(node, other) {
                let (opened, is_heard, broken) = (self.time, false, None);
                let link = MeshLink { opened, greeted: 0, busy_until: 0, is_heard, broken };
                self.mesh[node][other] = Some(link);
                self.give(node, Input::Dialled(key));
            }
        }
    }

    pub(crate) fn hang_up(&mut self, from: usize, to: usize) {
        if self.mesh[from][to].take().is_some_and(|link| link.is_heard) && self.is_up(to) {
            self.give(to, Input::HungUp(self.key(from)));
        }
    }

    /// When what is sent now arrives, and on which link. Only a hello can be the first.
    fn arrival(&mut self, from: usize, to: usize, is_hello: bool) -> Option<(u64, u64)> {
        let mut link = self.mesh[from][to]
            .filter(|it| it.broken.is_none() && is_hello == (it.greeted == 0))?;
        let (mut time, (loss, until)) = (self.time + self.delay(from, to), self.weather.noise);
        if self.time < until && !is_hello {
            time = link
                .greeted
                .max(time + self.rng.gen_range(0..800_000) * u64::from(self.rng.gen_bool(0.3)));
            return (!self.rng.gen_bool(loss)).then_some((time, link.opened));
        }
        link.busy_until = link.busy_until.max(time);
        link.greeted = if is_hello { time } else { link.greeted };
        self.mesh[from][to] = Some(link);
        Some((link.busy_until, link.opened))
    }

    pub(crate) fn gossip(&mut self, from: usize, to: usize, message: Message) {
        let is_hello = matches!(message, Message::Hello(_));
        let Some((time, link)) = self.arrival(from, to, is_hello) else { return };
        self.schedule(time, Event::Gossip(from, to, link, message));
        if is_hello {
            let convicts = self.process(from).convicts.clone();
            convicts.into_iter().for_each(|convict| self.accuse(from, to, convict));
        }
    }

    fn accuse(&mut self, from: usize, to: usize, convict: NodeKey) {
        if let Some((time, link)) = self.arrival(from, to, false) {
            self.schedule(time, Event::Evidence(from, to, link, convict));
        }
    }

    /// Gives `node` proof against `key`, which it passes on. Liars do not mind each other.
    pub(crate) fn convict(&mut self, node: usize, key: NodeKey) {
        if self.is_honest(node) && self.process(node).convicts.insert(key) {
            let id = keys::id(key);
            tell!(self, "{node} convicts {id}");
            let is_faulty = !self.is_honest(id) || self.is_rolled_back(id);
            self.require(is_faulty.then_some(()).ok_or(Violation::Framed(id)));
            (0..self.nodes.len()).for_each(|other| self.accuse(node, other, key));
            self.wake(node, self.time);
        }
    }

    pub(crate) fn is_linked(&self, from: usize, to: usize, opened: u64) -> bool {
        self.mesh[from][to].is_some_and(|link| link.opened == opened && link.broken.is_none())
    }

    /// What the receiver's sockets make of `message`, before its machine has it.
    pub(crate) fn admit(&mut self, from: usize, to: usize, message: &Message) -> bool {
        if let Message::Hello(hello) = message {
            let decisions = &self.nodes[to].disk.decisions;
            let news = decisions.news_for(hello.heartbeat.changes, hello.heartbeat.decided);
            let time = self.time + self.delay(to, from);
            self.schedule(time, Event::Certificates(from, self.nodes[from].runs, news));
        }
        if [from, to].iter().any(|&end| !self.roster(to).has(self.key(end))) {
            self.hang_up(from, to);
            return false;
        }
        self.mesh[from][to].iter_mut().for_each(|link| link.is_heard = true);
        if let Message::Heartbeat(heartbeat) = message
            && let Some(held) =
                heartbeat.held.filter(|it| self.nodes[to].disk.ledger.contradicts(it))
        {
            self.convict(to, held.signer);
        }
        true
    }

    pub(crate) fn is_rolled_back(&self, id: usize) -> bool {
        matches!(self.victim, Some((victim, Amnesia::RolledBack, ..)) if victim == id)
    }
}
