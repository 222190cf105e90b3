//! A node's links to those it follows: the ledger comes down them.
//!
//! These are streams, so they deliver in order or break.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use coopmint_finality::forwarding::{Failover, Progress};
use coopmint_finality::{Provenance, Refusal};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{LogIndex, NodeKey};

use crate::checker::Violation;
use crate::keys;
use crate::ledger::{Entry, Event as Written};
use crate::node::Disk;
use crate::plan::Trick;
use crate::world::{Down, Event, FeedLink, Piece, STALE, World, tell};

const PIECE_LEN: usize = 256;
pub(crate) const UPSTREAM: usize = 0;
/// As on a real backbone.
pub(crate) const STALL: Duration = Duration::from_millis(2500);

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
        let sizes = backups.map(|backup| self.nodes[backup].disk.decisions.size().0);
        let (shown_size, size) = (sizes.max(), self.nodes[node].disk.decisions.size().0);
        let held = self.nodes[node].disk.ledger.size();
        // A lying upstream can keep a relay as busy as it likes.
        let upstream = self.resolve(node, seat(chosen));
        let is_busy = self.plays(upstream, Trick::Churn);
        let process = self.process(node);
        let progress = Progress {
            size,
            held,
            shown_size: shown_size.unwrap_or(0),
            waiting_since: process.forwarded.waiting_since(),
            unanswered_since: process.forwarded.unanswered_since(),
            is_busy,
        };
        let is_due = process
            .choice
            .1
            .as_mut()
            .is_none_or(|it| it.is_due(now, progress) && shown_size.is_some());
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
        let (era, answers) = (self.process(upstream).era, VecDeque::new());
        let busy_until = [ready; 2];
        self.feeds.push(FeedLink {
            follower,
            upstream,
            broken: None,
            busy_until,
            sent,
            era,
            held: VecDeque::new(),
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

    pub(crate) fn carry(&mut self, link: usize, is_up: bool, event: Event) {
        let FeedLink { follower, upstream, .. } = self.feeds[link];
        let time = self.time + self.delay(follower, upstream);
        let busy_until = &mut self.feeds[link].busy_until[usize::from(is_up)];
        *busy_until = time.max(*busy_until);
        let time = *busy_until;
        self.schedule(time, event);
    }

    /// Sends a follower what it has not been sent.
    pub(crate) fn feed(&mut self, link: usize) {
        let FeedLink { follower, upstream, era, .. } = self.feeds[link];
        if era != self.process(upstream).era {
            return self.close_feed(link);
        }
        while !self.starves(upstream, follower) {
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
        let decisions = &self.nodes[node].disk.decisions;
        let is_proved = goal.is_some_and(|goal| {
            index < goal.decision.size().0 && !decisions.lineage.is_superseded(goal)
        });
        let keep = decisions.yields_from().filter(|keep| is_proved && keep.0 <= index);
        keep.into_iter().for_each(|keep| self.cut(node, keep));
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
}
