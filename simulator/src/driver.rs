//! Starts and stops a node, steps its machine, and does what that asks.

use std::sync::Arc;

use coopmint_finality::message::{Message, Packet};
use coopmint_finality::vote_log::VoteLog;
use coopmint_finality::{Action, Config, Input, Machine, Provenance};
use rand::Rng;

use crate::checker::{Checker, Violation};
use crate::keys;
use crate::ledger::Spend;
use crate::node::{Disk, Node, Process, Seen, Sender, VoteFile};
use crate::plan::Trick;
use crate::world::{Event, World, micros, tell};

/// How often a node looks after its links.
pub(crate) const TICK: u64 = 100_000;

impl World {
    pub(crate) fn start(&mut self, node: usize) {
        tell!(self, "{node} starts");
        let (now, is_liar) = (self.now(node), self.is_liar(node));
        let stays = is_liar
            && self
                .plan
                .tricks
                .iter()
                .any(|it| matches!(it, Trick::Renew | Trick::Predate | Trick::Usurp));
        let Node { id, disk, process, runs, .. } = &mut self.nodes[node];
        *runs += 1;
        let config = Config {
            keys: keys::of(*id),
            // Twins share theirs, so that both mint.
            run: if is_liar { *runs } else { self.rng.r#gen() },
            term_seconds: if stays { u32::MAX } else { self.plan.term_seconds },
            max_tail: self.plan.max_tail,
            past_votes: disk.open_votes(),
            abstains_to: disk.abstains_to,
            vote_at_once: is_liar,
        };
        let machine = Some(Box::new(Machine::new(now, config, &disk.decisions)));
        let choice = (self.rng.gen_range(0..100), None);
        *process = Some(Process { machine, wake: u64::MAX, choice, ..Process::default() });
        self.schedule(self.time, Event::Tick(node, self.nodes[node].runs));
        self.changed(node);
    }

    /// Ends the process. Unless its links are `closed`, the others find out by its silence.
    pub(crate) fn crash(&mut self, node: usize, downtime: Option<u64>, closes: bool) {
        let Some(process) = self.nodes[node].process.take() else { return };
        tell!(self, "{node} dies");
        (self.nodes[node].doom, self.nodes[node].paused_until) = (None, 0);
        process.feeds.into_iter().flatten().for_each(|link| self.close_feed(link));
        for link in process.followers {
            if closes { self.close_feed(link) } else { self.feeds[link].broken = Some(self.time) }
        }
        for other in 0..self.nodes.len() {
            // What it has sent may still arrive, but nothing more.
            let links = [self.mesh[node][other].take(), self.mesh[other][node].take()];
            let (key, runs) = (self.key(node), self.nodes[other].runs);
            let noticed =
                self.time + if closes { self.delay(node, other) } else { crate::world::STALE };
            if links[0].is_some_and(|link| link.is_heard) {
                self.schedule(noticed, Event::Input(other, runs, Input::HungUp(key).into()));
            }
        }
        for client in 0..self.clients.len() {
            if self.clients[client].done.is_none() && self.clients[client].at == Some(node) {
                self.clients[client].at = None;
                self.schedule(self.time + 50_000, Event::Pay(client));
            }
        }
        downtime.into_iter().for_each(|it| self.schedule(self.time + it, Event::Start(node)));
    }

    pub(crate) fn step(&mut self, node: usize, input: Input) {
        let (now, deputy) = (self.now(node), self.deputy_of(node));
        let renews = self.plays(node, Trick::Renew) && self.rng.gen_bool(0.02);
        let mut machine = self.process(node).machine.take().expect("no step is under way");
        let Node { disk, process, .. } = &self.nodes[node];
        let process = process.as_ref().expect("it is running");
        let seen = Seen { disk, process, rosters: &self.rosters, deputy, renews };
        let is_wake = matches!(input, Input::Wake);
        let actions = machine.step(now, input, &seen);
        let wake = self.time_of(machine.next_wake());
        if self.is_honest(node) {
            self.require(Checker::check_memory(node, self.plan.nodes, machine.footprint()));
            let is_spinning = is_wake && wake <= self.time && actions.is_empty();
            self.require(if is_spinning { Err(Violation::Spinning(node)) } else { Ok(()) });
        }
        self.process(node).machine = Some(machine);
        self.wake(node, wake.max(self.time));
        let has_written =
            actions.iter().any(|it| matches!(it, Action::AppendVotes(_) | Action::StartVotes(_)));
        // A node's vote for its own proposal may leave before that does.
        for action in &actions {
            if let Action::Broadcast(Message::Agree(Packet::Proposal(proposal, _))) = action {
                self.checker.note_value(&proposal.value);
            }
        }
        for action in actions {
            if self.nodes[node].doom.is_some() && has_written && self.rng.gen_bool(0.4) {
                self.tear(node, action);
                return self.crash(node, self.nodes[node].doom, false);
            }
            self.act(node, action);
        }
        if has_written {
            self.copy_if_victim(node);
        }
    }

    /// Does a part of a write: its end is missing, or is zeros.
    fn tear(&mut self, node: usize, action: Action) {
        let Disk { votes: VoteFile::Whole(log), is_original: true, .. } = &self.nodes[node].disk
        else {
            return;
        };
        let (synced, mut bytes) = match action {
            Action::StartVotes(new) => (VoteLog::HEADER_LEN, new.encode()),
            Action::AppendVotes(more) => {
                let old = log.encode();
                (old.len(), [&old, &more.encode()[VoteLog::HEADER_LEN..]].concat())
            }
            _ => return,
        };
        let (written, len) = (self.rng.gen_range(synced..=bytes.len()), bytes.len());
        bytes.truncate(written);
        bytes.resize(self.rng.gen_range(written..=len), 0);
        self.nodes[node].disk.votes = VoteFile::Bytes(bytes);
    }

    fn copy_if_victim(&mut self, node: usize) {
        if let Some((_, _, later, copy @ None)) = self.victim.as_mut().filter(|it| it.0 == node) {
            let time = self.time + *later;
            *copy = Some(self.nodes[node].disk.clone());
            tell!(self, "the folder of {node} is copied");
            self.schedule(time, Event::Forget);
            // What it says from now on may reach only some, who can then not remind it.
            if self.rng.r#gen() && time < micros(self.plan.calm) {
                let side: Vec<_> = (0..self.plan.nodes).map(|_| self.rng.gen_bool(0.5)).collect();
                self.sever(|a, b| side[a] != side[b], time);
            }
        }
    }

    fn act(&mut self, node: usize, action: Action) {
        let disk = &mut self.nodes[node].disk;
        match action {
            Action::StartVotes(log) => {
                (disk.votes, disk.is_original) = (VoteFile::Whole(log), true)
            }
            Action::AppendVotes(more) => match &mut disk.votes {
                VoteFile::Whole(log) if log.number == more.number => {
                    log.entries.extend(more.entries)
                }
                _ => panic!("node {node} appends to a log that it has not begun"),
            },
            Action::Abstain(to) => {
                disk.abstains_to = to;
                tell!(self, "{node} sits out decisions up to {to}");
            }
            Action::Certify(certificates, from) => self.take_certificates(node, certificates, from),
            Action::Send(key, message) => {
                self.observe(node, &message);
                self.send(node, self.resolve(node, key), message);
            }
            Action::Broadcast(message) => {
                self.observe(node, &message);
                for other in 0..self.nodes.len() {
                    if self.mesh[node][other].is_some() {
                        self.send(node, other, message.clone());
                    }
                }
            }
            Action::Follow(route) => {
                self.process(node).route = route;
                self.keep_feeds(node);
            }
            Action::LeaveUpstream => self.process(node).choice.1 = None,
            Action::Examine(id, payments, most) => {
                let valid = disk.ledger.owed(payments).take(most).collect();
                self.give(node, Input::Examined(id, valid));
            }
            Action::Submit(id, payments) => self.submit(
                node,
                payments.iter().map(Spend::decode).collect(),
                Sender::Complaint(id),
            ),
            Action::StartMint(epoch) => self.start_mint(node, epoch),
            Action::LimitTail(limit) => {
                self.process(node).minting.iter_mut().for_each(|it| *it = limit);
                self.changed(node);
            }
            Action::StopMint => {
                tell!(self, "{node} stops minting");
                if self.process(node).minting.take().is_some() {
                    self.give(node, Input::MintStopped);
                    self.changed(node);
                }
            }
            Action::SignOver(_) => {}
            Action::HandedOver(outcome) => {
                tell!(self, "{node} has handed over: {:?}", outcome.map(keys::id))
            }
            Action::Object(key, objection) => {
                tell!(self, "{node} objects to {}: {objection}", keys::id(key))
            }
        }
    }

    pub(crate) fn take_certificates(
        &mut self,
        node: usize,
        certificates: Vec<coopmint_protocol::certificate::Certificate>,
        from: Provenance,
    ) {
        certificates.into_iter().try_for_each(|it| self.certify(node, &Arc::new(it), from));
        self.changed(node);
    }

    /// Shows the checker, the liars and the story what leaves a node.
    fn observe(&mut self, node: usize, message: &Message) {
        match message {
            Message::Agree(Packet::Proposal(proposal, _)) => {
                let (it, round) = (&proposal.value, proposal.round);
                let (number, size, mint) =
                    (it.decision.number, it.decision.size(), keys::id(it.decision.term.mint));
                tell!(
                    self,
                    "{node} sends {:.6} for {number}/{round}: {size} entries, mint {mint}",
                    it.id.to_string()
                );
            }
            Message::Agree(Packet::Vote(vote, _)) => {
                let (step, value) =
                    (["prevotes", "precommits"][usize::from(vote.precommit)], vote.value);
                tell!(
                    self,
                    "{node} {step} {:.6} in {}/{}",
                    value.map_or("nil".into(), |id| id.to_string()),
                    vote.number,
                    vote.round
                );
                if self.is_honest(node) && node < self.plan.nodes {
                    let mut checker = std::mem::take(&mut self.checker);
                    let lies =
                        |key| !self.is_honest(keys::id(key)) || self.is_rolled_back(keys::id(key));
                    let before = checker.decisions();
                    let outcome = checker.check_vote(vote, &self.nodes[node].disk, lies);
                    self.checker = checker;
                    self.require(outcome);
                    if self.checker.decisions() > before {
                        self.check_kept();
                    }
                }
            }
            Message::Complaint(payments) => tell!(self, "{node} complains of {}", payments.len()),
            _ => {}
        }
    }
}
