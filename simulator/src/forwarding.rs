//! A node's payments, from when it takes them until their senders have final answers.

use std::rc::Rc;

use coopmint_finality::{COMPLAIN_AFTER, Input};

use crate::feeds::UPSTREAM;
use crate::ledger::{Event as Written, Spend};
use crate::node::{Answer, Batch, Disk, Node, Sender};
use crate::plan::Trick;
use crate::world::{Down, Event, FeedLink, World, tell};

impl World {
    pub(crate) fn submit(&mut self, node: usize, spends: Vec<Spend>, sender: Sender) {
        let (now, count) = (self.instant(), spends.len());
        let is_members = matches!(sender, Sender::Follower(link)
            if self.roster(node).has(self.key(self.feeds[link].follower)));
        let batch = Batch::new(spends, sender, is_members);
        self.process(node).forwarded.push(now, batch.clone(), count);
        self.process(node).unsent.push_back(batch);
        self.forward(node);
    }

    /// Sends all that is not final to a new upstream, or into a new term.
    pub(crate) fn send_again(&mut self, node: usize) {
        let (now, is_member) = (self.instant(), self.roster(node).has(self.key(node)));
        let (process, feeds) =
            (self.nodes[node].process.as_mut().expect("it is running"), &self.feeds);
        let spends = Some(std::mem::take(&mut process.salvage)).filter(|_| is_member);
        let salvage = spends.map(|spends| {
            let count = spends.len();
            (Batch::new(spends, Sender::Nobody, false), count)
        });
        let prune = |batch: &mut Rc<Batch>| match batch.sender {
            Sender::Follower(link) if feeds[link].broken.is_some() && !batch.is_answered.get() => 0,
            _ => batch.spends.len(),
        };
        process.forwarded.restart(now, salvage, prune);
        process.unsent = process.forwarded.unanswered().cloned().collect();
        self.forward(node);
    }

    fn forward(&mut self, node: usize) {
        if self.is_minting(node) {
            return self.changed(node);
        }
        let Some(link) = self.process(node).feeds[UPSTREAM] else { return };
        while let Some(batch) = self.process(node).unsent.pop_front() {
            self.carry(link, true, Event::Up(link, batch.spends.clone()));
        }
    }

    pub(crate) fn take_up(&mut self, link: usize, spends: Vec<Spend>) {
        let FeedLink { follower, upstream, .. } = self.feeds[link];
        if self.process(upstream).route.is_detour && self.roster(upstream).has(self.key(follower)) {
            self.close_feed(link);
        } else if self.ignores(upstream, follower)
            || self.picks_on(upstream, Trick::Trickle, follower)
            || !self.feeds[link].held.is_empty()
        {
            self.feeds[link].held.push_back(spends);
        } else {
            self.submit(upstream, spends, Sender::Follower(link));
        }
    }

    /// Takes the upstream's answers, as far as the ledger has got and agrees with them.
    pub(crate) fn take_answers(&mut self, node: usize) {
        let Some(link) = self.process(node).feeds[UPSTREAM] else { return };
        loop {
            let (ledger, answers) = (&self.nodes[node].disk.ledger, &mut self.feeds[link].answers);
            let is_reached =
                |it: &Vec<(usize, u64)>| it.iter().all(|it| it.0 < ledger.entries.len());
            if !answers.front().is_some_and(is_reached) {
                return;
            }
            let answer = answers.pop_front().expect("there is one");
            if answer.iter().any(|&(index, root)| ledger.entries[index].root != root) {
                return self.close_feed(link);
            }
            let doubts = answer.iter().filter_map(|it| match ledger.entries[it.0].event {
                Written::Rejected(spend) => Some(spend.encode()),
                _ => None,
            });
            let doubts: Vec<_> = ledger.owed(doubts.collect()).collect();
            let oldest = self.process(node).forwarded.unanswered().next();
            if !doubts.is_empty() && oldest.is_some_and(|it| !it.is_members) {
                self.give(node, Input::Rejected(doubts));
            }
            self.settle(node, answer.into_iter().map(|it| it.0).collect());
        }
    }

    /// Gives the oldest unanswered batch its answer, and passes that down.
    pub(crate) fn settle(&mut self, node: usize, indexes: Vec<usize>) {
        let entries = &self.nodes[node].disk.ledger.entries;
        let answer = indexes.iter().map(|&index| (index, entries[index].root)).collect();
        let process = self.process(node);
        let batch = process.forwarded.answer(Answer(indexes, process.era)).expect("one was sent");
        if let (Sender::Follower(link), false) = (batch.sender, batch.is_answered.replace(true)) {
            self.carry(link, false, Event::Down(link, Down::Answer(answer)));
        }
    }

    pub(crate) fn confirm(&mut self, node: usize) {
        let size = self.nodes[node].disk.decisions.size().0;
        let process = self.process(node);
        let era = process.era;
        let is_final = |it: &Answer| it.1 == era && it.0.iter().all(|&index| (index as u64) < size);
        for (batch, _) in process.forwarded.confirm(is_final) {
            self.finish(node, &batch);
        }
    }

    /// Answers those whose payments are overdue, and have become final by another way.
    pub(crate) fn serve_overdue(&mut self, node: usize) {
        let (now, Node { disk, process, .. }) = (self.instant(), &mut self.nodes[node]);
        let forwarded = &mut process.as_mut().expect("it is running").forwarded;
        if forwarded.unanswered_since().is_none_or(|since| now < since + COMPLAIN_AFTER) {
            return;
        }
        let (size, mut served) = (disk.decisions.size().0, Vec::new());
        let is_final =
            |&spend: &Spend| disk.ledger.find(spend).is_some_and(|it| (it as u64) < size);
        // A follower's answers go in order, and it has its own ledger.
        forwarded.serve(|batch| match batch.sender {
            Sender::Follower(_) => batch.spends.len(),
            _ if !batch.spends.iter().all(is_final) => batch.spends.len(),
            _ => {
                served.push(batch.clone());
                0
            }
        });
        served.iter().for_each(|batch| self.finish(node, batch));
    }

    fn finish(&mut self, node: usize, batch: &Batch) {
        match batch.sender {
            _ if batch.is_served.replace(true) => {}
            Sender::Client(client) => self.answer_client(node, client),
            Sender::Complaint(id) => self.give(node, Input::Answered(id)),
            Sender::Follower(_) | Sender::Nobody => {}
        }
    }

    /// A client whose payment is rejected, and not for a rival that is final, tries again.
    fn answer_client(&mut self, node: usize, client: usize) {
        let Disk { ledger, decisions, .. } = &self.nodes[node].disk;
        if ledger.is_settled(self.clients[client].spend, decisions.size()) {
            tell!(self, "client {client} has its final answer from {node}");
            self.clients[client].done = Some(self.time);
        } else {
            self.schedule(self.time + 300_000, Event::Pay(client));
        }
    }
}
