//! A node's links to those it follows: the ledger and the answers come down, and payments go up.
//!
//! These are streams, so they deliver in order or break.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use coopmint_finality::forwarding::{Failover, Progress};
use coopmint_finality::{Input, Provenance, Refusal};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{LogIndex, NodeKey};

use crate::checker::Violation;
use crate::keys;
use crate::ledger::{Entry, Event as Written, Spend};
use crate::node::{Answer, Batch, Disk, Sender};
use crate::plan::Trick;
use crate::world::{Down, Event, FeedLink, Piece, STALE, World, tell};

const PIECE_LEN: usize = 256;
const UPSTREAM: usize = 0;
/// As on a real backbone.
const STALL: Duration = Duration::from_millis(2500);

impl World {
    /// Brings the links of `node` in line with its route, or with its own choice if it is a relay.
    pub(crate) fn keep_feeds(&mut self, node: usize) {
        let route = self.process(node).route;
        let wanted = match self.roster(node).has(self.key(node)) {
            true => [route.upstream, route.fetch],
            false => [Some(self.choose_upstream(node)), None],
        };
        for (kind, key) in wanted.into_iter().enumerate() {
            let upstream =
                key.filter(|_| !self.is_minting(node)).map(|key| self.resolve(node, key));
            if let Some(link) = self.process(node).feeds[kind] {
                let FeedLink { broken, upstream: linked, .. } = self.feeds[link];
                if upstream == Some(linked) && broken.is_none_or(|at| self.time < at + STALE) {
                    continue;
                }
                self.close_feed(link);
            }
            let answers =
                |&it: &usize| self.is_open(node, it) && self.nodes[it].paused_until <= self.time;
            upstream.filter(answers).into_iter().for_each(|it| self.open_feed(node, kind, it));
        }
    }

    /// A relay's upstream: the next seat, whenever the last has failed it.
    fn choose_upstream(&mut self, node: usize) -> NodeKey {
        let (roster, now) = (self.roster(node).clone(), self.instant());
        let seat = |at: usize| roster.members()[at % roster.members().len()].key;
        let chosen = self.process(node).choice.0;
        let backups = [1, 2].map(|further| self.resolve(node, seat(chosen + further)));
        let backups = backups.into_iter().filter(|&backup| self.is_open(node, backup));
        let backup_size = backups.map(|backup| self.nodes[backup].disk.ledger.size()).max();
        let size = self.nodes[node].disk.decisions.size().0;
        let process = self.process(node);
        let waiting_since =
            process.forwarded.waiting_since().filter(|_| !process.forwarded.is_answered());
        let progress = Progress { size, backup_size, waiting_since, is_busy: false };
        let is_due = process.choice.1.as_mut().is_none_or(|it| it.is_due(now, progress));
        if is_due || process.feeds[UPSTREAM].is_none() {
            process.choice = (chosen + 1, Some(Failover::new(now, STALL)));
        }
        seat(process.choice.0)
    }

    fn open_feed(&mut self, follower: usize, kind: usize, upstream: usize) {
        tell!(self, "{follower} {} {upstream}", ["follows", "fetches from"][kind]);
        let (link, decisions) = (self.feeds.len(), &self.nodes[follower].disk.decisions);
        let sent = (decisions.floor.0, decisions.lineage.changes.len(), 0);
        // A handshake comes first.
        let ready = self.time + 2 * self.delay(follower, upstream);
        let (era, is_deaf, answers) = (self.process(upstream).era, false, Default::default());
        let busy_until = [ready; 2];
        self.feeds.push(FeedLink {
            follower,
            upstream,
            broken: None,
            busy_until,
            sent,
            era,
            is_deaf,
            answers,
        });
        self.process(follower).feeds[kind] = Some(link);
        self.process(upstream).followers.push(link);
        self.feed(link);
        if kind == UPSTREAM {
            self.send_again(follower);
        }
    }

    pub(crate) fn close_feed(&mut self, link: usize) {
        let FeedLink { follower, upstream, .. } = self.feeds[link];
        self.feeds[link].broken = Some(0);
        if let Some(process) = &mut self.nodes[follower].process {
            process.feeds.iter_mut().for_each(|feed| *feed = feed.filter(|&it| it != link));
        }
        if let Some(process) = &mut self.nodes[upstream].process {
            process.followers.retain(|&it| it != link);
        }
    }

    fn carry(&mut self, link: usize, is_up: bool, event: Event) {
        let FeedLink { follower, upstream, .. } = self.feeds[link];
        let time = self.time + self.delay(follower, upstream);
        let busy_until = &mut self.feeds[link].busy_until[usize::from(is_up)];
        *busy_until = time.max(*busy_until);
        let time = *busy_until;
        self.schedule(time, event);
    }

    /// Sends a follower what it has not been sent.
    fn feed(&mut self, link: usize) {
        let FeedLink { follower, upstream, era, .. } = self.feeds[link];
        if era != self.process(upstream).era {
            return self.close_feed(link);
        }
        while !self.picks_on(upstream, Trick::Starve, follower) {
            let Disk { ledger, decisions, .. } = &self.nodes[upstream].disk;
            let (first, changes, decided) = self.feeds[link].sent;
            let (goal, known) = (decisions.applied.clone(), decisions.lineage.changes.len());
            let number = goal.as_ref().map_or(0, |goal| goal.decision.number);
            if first >= ledger.size() && changes >= known && decided >= number {
                return;
            }
            let entries: Vec<_> =
                ledger.entries.iter().skip(first as usize).take(PIECE_LEN).cloned().collect();
            let end = first + entries.len() as u64;
            let is_proved = !entries.is_empty() && end < decisions.size().0;
            let changes = decisions.lineage.changes.iter().skip(changes).cloned().collect();
            self.feeds[link].sent = (end, known.max(self.feeds[link].sent.1), number);
            let piece = Piece { changes, goal, first, entries, is_proved };
            self.carry(link, false, Event::Down(link, Down::Piece(piece)));
        }
    }

    pub(crate) fn take_down(&mut self, link: usize, down: Down) {
        let node = self.feeds[link].follower;
        match down {
            Down::Answer(answer) => self.feeds[link].answers.push_back(answer),
            Down::Piece(piece) => {
                if self.is_minting(node) || self.take_piece(node, piece).is_none() {
                    self.close_feed(link);
                }
            }
        }
        self.changed(node);
    }

    /// What the engine's follower does. `None` if the feed is bad.
    fn take_piece(&mut self, node: usize, piece: Piece) -> Option<()> {
        piece
            .changes
            .iter()
            .try_for_each(|change| self.certify(node, change, Provenance::Hearsay))?;
        let last = piece.entries.last().map(|last| last.root);
        let end = piece.first + piece.entries.len() as u64;
        for (index, entry) in (piece.first..).zip(piece.entries) {
            if let Written::EpochStart(opening) = &entry.event {
                self.certify(node, opening, Provenance::Hearsay)?;
            }
            self.straighten(node);
            let ours = self.nodes[node].disk.ledger.root_at(index + 1);
            if ours.is_some_and(|ours| ours != entry.root) {
                self.part(node, (index, &entry), piece.goal.as_ref());
            }
            if ours != Some(entry.root) {
                self.extend(node, index, entry)?;
            }
        }
        let newest = self.nodes[node].disk.decisions.newest.clone();
        newest
            .iter()
            .chain(&piece.goal)
            .try_for_each(|it| self.certify(node, it, Provenance::Hearsay))?;
        let Disk { ledger, decisions, .. } = &mut self.nodes[node].disk;
        let counts = piece.goal.is_some_and(|goal| !decisions.lineage.is_superseded(&goal));
        if piece.is_proved && counts && ledger.root_at(end) == last {
            decisions.floor = decisions.floor.max(LogIndex(end));
        }
        Some(())
    }

    /// The feed has another entry at `index` than the ledger.
    fn part(
        &mut self,
        node: usize,
        (index, entry): (u64, &Entry),
        goal: Option<&Arc<Certificate>>,
    ) {
        let theirs = keys::checkpoint(entry.mint, entry.epoch, index + 1, entry.root);
        if self.nodes[node].disk.ledger.contradicts(&theirs) {
            self.convict(node, entry.mint);
        }
        goal.and_then(|goal| self.certify(node, goal, Provenance::Hearsay));
        let keep = self.nodes[node].disk.decisions.yields_from();
        keep.filter(|keep| keep.0 <= index).into_iter().for_each(|keep| self.cut(node, keep));
    }

    fn extend(&mut self, node: usize, index: u64, entry: Entry) -> Option<()> {
        let Disk { ledger, decisions, .. } = &mut self.nodes[node].disk;
        let has_ended =
            decisions.applied.as_ref().is_some_and(|it| entry.epoch < it.decision.term.epoch);
        if has_ended || index != ledger.size() || ledger.root_at(index) != Some(entry.parent) {
            return None;
        }
        if !ledger.is_valid(&entry, decisions) {
            self.convict(node, entry.mint);
            return None;
        }
        ledger.push(entry);
        Some(())
    }

    /// `None` if the certificate does not hold.
    pub(crate) fn certify(
        &mut self,
        node: usize,
        certificate: &Arc<Certificate>,
        from: Provenance,
    ) -> Option<()> {
        let (Disk { ledger, decisions, .. }, number) =
            (&self.nodes[node].disk, certificate.decision.number);
        let fork = certificate.decision.checkpoint.filter(|it| ledger.contradicts(it));
        let taken = decisions.with(certificate, from, |checkpoint| ledger.holds(checkpoint));
        fork.into_iter().for_each(|fork| self.convict(node, fork.signer));
        match taken {
            Ok(None) => {}
            Ok(Some(decisions)) => {
                let (size, term) = (certificate.decision.size(), certificate.decision.term);
                let level = if decisions.is_level() { "" } else { ", and is behind" };
                let mint = keys::id(term.mint);
                tell!(
                    self,
                    "{node} takes decision {number}: {size} entries, mint {mint} in epoch {}{level}",
                    term.epoch
                );
                self.nodes[node].disk.decisions = decisions;
            }
            Err(Refusal::Schism(_)) if self.is_honest(node) => {
                self.require(Err(Violation::Halted(node, number)))
            }
            Err(_) => return None,
        }
        Some(())
    }

    fn straighten(&mut self, node: usize) {
        let Disk { ledger, decisions, .. } = &self.nodes[node].disk;
        let stray =
            decisions.stray_from((LogIndex(ledger.size()), ledger.epoch()), |it| ledger.holds(it));
        stray.filter(|_| !self.is_minting(node)).into_iter().for_each(|keep| self.cut(node, keep));
    }

    fn cut(&mut self, node: usize, keep: LogIndex) {
        tell!(self, "{node} sets aside all from entry {keep}");
        self.tails_set_aside += u64::from(self.is_honest(node));
        let salvage = self.nodes[node].disk.ledger.cut(keep);
        let process = self.process(node);
        process.salvage.extend(salvage);
        process.era += 1;
        // Answers that were set aside are asked for again, over a new link.
        process.feeds[UPSTREAM].into_iter().for_each(|link| self.close_feed(link));
        self.check_kept();
    }

    pub(crate) fn check_kept(&mut self) {
        let honest = (0..self.nodes.len()).filter(|&node| self.is_honest(node));
        self.require(self.checker.check_kept(honest.map(|node| &self.nodes[node].disk)));
    }

    /// Does all that follows from a change in the ledger or the certificates of `node`.
    pub(crate) fn changed(&mut self, node: usize) {
        self.straighten(node);
        self.mint_waiting(node);
        self.take_answers(node);
        self.confirm(node);
        for link in self.process(node).followers.clone() {
            self.feed(link);
        }
        if self.is_honest(node) {
            let latest = self.clock(self.plan.skews.iter().copied().max().unwrap_or(0));
            let outcome = self.checker.check_disk(node, &self.nodes[node].disk, latest);
            self.require(outcome);
        }
        self.wake(node, self.time);
    }

    pub(crate) fn submit(&mut self, node: usize, spends: Vec<Spend>, sender: Sender) {
        let (now, count) = (self.instant(), spends.len());
        let batch = Rc::new(Batch { spends, sender, is_answered: false.into() });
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
            (Rc::new(Batch { spends, sender: Sender::Nobody, is_answered: false.into() }), count)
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
        } else if self.plays(upstream, Trick::Ignore)
            || self.picks_on(upstream, Trick::Censor, follower)
        {
            self.feeds[link].is_deaf = true;
        } else if !self.feeds[link].is_deaf {
            self.submit(upstream, spends, Sender::Follower(link));
        }
    }

    /// Orders what waits, as far as the tail has room.
    fn mint_waiting(&mut self, node: usize) {
        let (time, settled) = (self.now(node).time, self.nodes[node].disk.decisions.size().0);
        let [rejects, counterfeits] =
            [Trick::Reject, Trick::Counterfeit].map(|it| self.plays(node, it));
        while self.process(node).minting.is_some_and(|limit| {
            self.nodes[node].disk.ledger.size() < settled.saturating_add(limit)
        }) {
            let Some(batch) = self.process(node).unsent.pop_front() else { return };
            let ledger = &mut self.nodes[node].disk.ledger;
            let order = |&spend: &Spend| match ledger.find(spend) {
                Some(known) if !counterfeits => known,
                _ if counterfeits || (ledger.would_accept(spend) && !rejects) => {
                    ledger.write(Written::Accepted(spend), time)
                }
                _ => ledger.write(Written::Rejected(spend), time),
            };
            let indexes = batch.spends.iter().map(order).collect();
            self.settle(node, indexes);
        }
    }

    /// Takes the upstream's answers, as far as the ledger has got and agrees with them.
    fn take_answers(&mut self, node: usize) {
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
            let doubt = answer.iter().find_map(|it| match ledger.entries[it.0].event {
                Written::Rejected(spend) => Some(spend),
                _ => None,
            });
            doubt.into_iter().for_each(|spend| self.give(node, Input::Rejected(spend.encode())));
            self.settle(node, answer.into_iter().map(|it| it.0).collect());
        }
    }

    /// Gives the oldest unanswered batch its answer, and passes that down.
    fn settle(&mut self, node: usize, indexes: Vec<usize>) {
        let entries = &self.nodes[node].disk.ledger.entries;
        let answer = indexes.iter().map(|&index| (index, entries[index].root)).collect();
        let process = self.process(node);
        let batch = process.forwarded.answer(Answer(indexes, process.era)).expect("one was sent");
        if let (Sender::Follower(link), false) = (batch.sender, batch.is_answered.replace(true)) {
            self.carry(link, false, Event::Down(link, Down::Answer(answer)));
        }
    }

    fn confirm(&mut self, node: usize) {
        let (now, size) = (self.instant(), self.nodes[node].disk.decisions.size().0);
        let process = self.process(node);
        let era = process.era;
        let is_final = |it: &Answer| it.1 == era && it.0.iter().all(|&index| (index as u64) < size);
        for (batch, _) in process.forwarded.confirm(now, is_final) {
            match batch.sender {
                Sender::Client(client) => self.answer_client(node, client),
                Sender::Complaint(key) => self.give(node, Input::Answered(key)),
                Sender::Follower(_) | Sender::Nobody => {}
            }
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
