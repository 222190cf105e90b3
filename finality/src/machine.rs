//! The step: takes one input, and then does whatever is due.
//!
//! What is due follows from how things stand, so no action depends on an input having been seen.

use std::time::{Duration, Instant};

use coopmint_protocol::{LogIndex, NodeKey, Timestamp};

use crate::abstention::Abstention;
use crate::agreement::Agreement;
use crate::ballot::Ballot;
use crate::complaints::{self, COMPLAIN_AFTER, Complaints};
use crate::decisions::{Decisions, Provenance};
use crate::interface::{Action, Config, Host, Input, Now, PastVotes, Route, Status};
use crate::keys::Keys;
use crate::message::{Heartbeat, Hello, Message, Packet, Signable, Signature, Vote};
use crate::peers::{HEARTBEAT, Peers};
use crate::route::Router;
use crate::schedule;
use crate::term::OwnTerm;
use crate::view::{Basis, STRIDE, View};
use crate::vote_log::{Entry, VoteLog};
use crate::watch::Watch;

/// The least time between the starts of two decisions. Each costs every super peer a few
/// signatures and syncs, so a busy backbone makes fewer: the gap grows with the last one's size.
const GAPS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];
const GAP_PER_ENTRY: Duration = Duration::from_micros(700);
/// The mint is told this often how far a super peer has got.
const REPORT_GAP: Duration = Duration::from_millis(25);
/// A node that alone wants another mint calls for a decision no more often than this.
const CHALLENGE_GAP: Duration = Duration::from_millis(500);
/// A node that has not run for this long may have missed a loss of the quorum.
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// One node's part in a backbone, as a super peer or as a relay.
pub struct Machine {
    keys: Keys,
    run: u64,
    started: Timestamp,
    term_seconds: u32,
    max_tail: u64,
    peers: Peers,
    abstention: Abstention,
    watch: Watch,
    complaints: Complaints,
    term: OwnTerm,
    router: Router,
    route: Route,
    /// What the next decision starts from, once the ledger has applied the last.
    basis: Option<Basis>,
    agreement: Option<Agreement>,
    /// The log of votes of the last decision that this key has begun, unless that is under way.
    votes: VoteLog,
    is_log_own: bool,
    /// The newest decision that has been acted on, and its size.
    seen: (u64, LogIndex),
    pace: Pace,
}

/// When this node last did what it must not do too often, or may next.
struct Pace {
    stepped: Instant,
    began: Instant,
    next_decision: Instant,
    /// The term that it last challenged is not challenged again before this.
    next_challenge: Instant,
    next_complaint: Instant,
    next_heartbeat: Instant,
    next_report: Instant,
    /// The size of its ledger that the mint has been told of.
    reported: LogIndex,
}

/// A step under way.
struct Step<'a> {
    now: Now,
    host: &'a dyn Host,
    decisions: Decisions,
    actions: Vec<Action>,
}

/// What the parts are shown. A macro, since it borrows some fields and leaves the rest free.
macro_rules! view {
    ($machine:ident, $step:ident) => {
        View {
            now: $step.now,
            us: $machine.keys.public,
            own: &$machine.own_word(&$step.decisions),
            host: $step.host,
            decisions: &$step.decisions,
            peers: &$machine.peers,
            term_seconds: $machine.term_seconds,
            max_tail: $machine.max_tail,
        }
    };
}

impl Machine {
    /// A machine that has done nothing yet. Its first step is due at once.
    pub fn new(now: Now, config: Config, decisions: &Decisions) -> Machine {
        let Now { instant: now, time: started } = now;
        let abstention = Abstention::new(&config, decisions.number());
        let Config { keys, run, term_seconds, max_tail, past_votes, .. } = config;
        Machine {
            keys,
            run,
            started,
            term_seconds,
            max_tail,
            peers: Peers::new(now),
            abstention,
            watch: Watch::new(now),
            complaints: Complaints::default(),
            term: OwnTerm::default(),
            router: Router::default(),
            route: Route::default(),
            basis: None,
            agreement: None,
            is_log_own: matches!(past_votes, PastVotes::Own(_)),
            votes: match past_votes {
                PastVotes::Own(log) | PastVotes::Copied(log) => log,
                PastVotes::Missing | PastVotes::Damaged => VoteLog::default(),
            },
            seen: (0, LogIndex(0)),
            pace: Pace {
                stepped: now,
                began: now,
                next_decision: now,
                next_challenge: now,
                next_complaint: now,
                next_heartbeat: now,
                next_report: now,
                reported: LogIndex(0),
            },
        }
    }

    /// Takes `input`, and returns what must be done, in order.
    pub fn step(&mut self, now: Now, input: Input, host: &dyn Host) -> Vec<Action> {
        let step = &mut Step { now, host, decisions: host.decisions(), actions: Vec::new() };
        self.excuse_pause(now.instant);
        self.catch_up(step);
        // A vote or a heartbeat seldom changes whom to follow, and there are many of them.
        let is_routine = matches!(
            input,
            Input::Message(_, Message::Agree(Packet::Vote(..)) | Message::Heartbeat(_))
        );
        self.take(step, input);
        self.term.follow(&view!(self, step), &mut step.actions);
        let is_heartbeat = self.pace.next_heartbeat <= now.instant;
        if is_heartbeat {
            self.pace.next_heartbeat = now.instant + HEARTBEAT;
            self.complaints.review(now.instant, self.keys.public, &mut step.actions);
        }
        if self.is_member(&step.decisions) {
            if is_heartbeat {
                self.review(step);
            }
            let round = self.agreement.as_ref().map(Agreement::round);
            self.begin_if_due(step);
            self.agree(step);
            if !is_routine || is_heartbeat || round != self.agreement.as_ref().map(Agreement::round)
            {
                self.reroute(step);
            }
            self.report(step, is_heartbeat);
        } else {
            // A relay's upstreams are chosen as it joins.
            (self.route, self.router) = Default::default();
            let last = step.decisions.size().0.checked_sub(1).map(LogIndex);
            let is_recent = || last.and_then(|last| host.date(last)) > Some(self.started);
            if self.abstention.clear_newcomer(self.keys.public, &step.decisions, is_recent) {
                self.own_the_log(step);
            }
        }
        std::mem::take(&mut step.actions)
    }

    /// When the next [`Input::Wake`] is due, if the ledger does not change before.
    pub fn next_wake(&self) -> Instant {
        let Pace { stepped, next_decision, next_challenge, next_report, .. } = self.pace;
        let mint = self.basis.as_ref().and_then(Basis::term).map(|term| term.mint);
        let awaited = self.agreement.as_ref().map(Agreement::proposer).or(mint);
        let expiry =
            awaited.filter(|&key| key != self.keys.public).map(|key| self.peers.expiry(key));
        let next_decision = Some(next_decision).filter(|_| self.term.is_minting());
        let lapses = [next_decision, Some(next_challenge), Some(next_report), expiry];
        let timeout = self.agreement.as_ref().and_then(Agreement::next_timeout);
        let times = lapses.into_iter().flatten().filter(|&due| due > stepped).chain(timeout);
        times.fold(self.pace.next_heartbeat, Ord::min)
    }

    /// Whether a ledger that grows changes nothing until [`Machine::next_wake`] or a decision.
    pub fn is_resting(&self) -> bool {
        let is_early = self.pace.stepped < self.pace.next_decision;
        self.term.is_minting() && (is_early || self.agreement.is_some())
    }

    /// Whether it has no doubt of its past votes.
    pub fn is_voting(&self) -> bool {
        !self.abstention.is_in_doubt()
    }

    /// Where it stands.
    pub fn status(&self, now: Instant, decisions: &Decisions) -> Status {
        Status {
            peers: self.peers.linked(now),
            is_voting: self.is_member(decisions) && self.is_voting(),
            grievance: decisions.mint().and_then(|mint| self.watch.grievance(mint)),
        }
    }

    /// The round of the decision under way, and how many things are held for all causes.
    pub fn footprint(&self) -> (u32, usize) {
        let (round, deciding) =
            self.agreement.as_ref().map_or((0, 0), |it| (it.round(), it.footprint()));
        (round, deciding + self.peers.footprint() + self.complaints.footprint())
    }

    fn is_member(&self, decisions: &Decisions) -> bool {
        decisions.lineage.roster().has(self.keys.public)
    }

    /// This node's heartbeat, but for what has to be looked up.
    fn own_word(&self, decisions: &Decisions) -> Heartbeat {
        Heartbeat {
            run: self.run,
            decided: decisions.number(),
            changes: decisions.lineage.changes.len() as u32,
            held: None,
            resigned: self.term.resigned,
            abstains_to: self.abstention.until,
            followers: 0,
            is_cut_off: self.router.is_cut_off(),
            objects_to: None,
            copied_at: self.abstention.copied_at,
        }
    }

    fn heartbeat(&self, step: &Step<'_>) -> Heartbeat {
        let last = step.host.held().0.checked_sub(1);
        let held = last.and_then(|last| step.host.checkpoint_covering(LogIndex(last)));
        let objects_to = step.decisions.mint().filter(|&mint| self.watch.grievance(mint).is_some());
        Heartbeat {
            held,
            followers: step.host.followers(),
            objects_to,
            ..self.own_word(&step.decisions)
        }
    }

    /// A step is due with every heartbeat, so a longer gap is this node's own doing.
    fn excuse_pause(&mut self, now: Instant) {
        let pause =
            (now - std::mem::replace(&mut self.pace.stepped, now)).saturating_sub(2 * HEARTBEAT);
        if !pause.is_zero() {
            self.peers.excuse(pause);
        }
        if pause >= LONG_PAUSE {
            self.watch.interrupt();
        }
    }

    /// Moves past a new decision, and on to the next once the ledger has applied it.
    fn catch_up(&mut self, step: &Step<'_>) {
        let (now, decisions) = (step.now.instant, &step.decisions);
        if let Some(newest) =
            decisions.newest.as_ref().filter(|_| decisions.number() != self.seen.0)
        {
            let newest = &newest.decision;
            let entries = newest.size().0.saturating_sub(self.seen.1.0).min(STRIDE) as u32;
            let gap = (GAP_PER_ENTRY * entries).clamp(GAPS[0], GAPS[1]);
            self.pace.next_decision = now.max(self.pace.began + gap);
            if newest.opens_term() {
                self.pace.next_challenge = now;
            }
            (self.seen, self.basis) = ((newest.number, newest.size()), None);
            self.leave_agreement();
            self.peers.take_early(newest.number);
        }
        if self.basis.is_none() {
            self.basis = Basis::of(decisions, step.host);
        }
    }

    fn leave_agreement(&mut self) {
        if let Some(agreement) = self.agreement.take() {
            self.votes = agreement.into_log();
        }
    }

    fn take(&mut self, step: &mut Step<'_>, input: Input) {
        let (now, us) = (step.now.instant, self.keys.public);
        match input {
            Input::Wake => {}
            Input::Dialled(key) => {
                let hello =
                    Hello { heartbeat: self.heartbeat(step), your_vote: self.peers.last_vote(key) };
                step.actions.push(Action::Send(key, Message::Hello(hello.into())));
                if let Some(agreement) = &mut self.agreement {
                    agreement.repeat(&mut step.actions, |message| Action::Send(key, message));
                }
            }
            Input::HungUp(key) => self.peers.unlink(now, key),
            Input::Message(from, message) => self.hear(step, from, message),
            Input::Rejected(payments) => self.complaints.note_rejected(payments),
            Input::Examined(id, valid) => {
                let is_member = self.is_member(&step.decisions);
                self.complaints.examined(now, (id, valid), (us, is_member), &mut step.actions);
            }
            Input::Answered(id) => self.complaints.answered(now, id, &mut step.actions),
            Input::HandOver(to) => {
                let refusal = self.term.request(&view!(self, step), self.basis.as_ref(), to).err();
                step.actions.extend(refusal.map(|refusal| Action::HandedOver(Err(refusal))));
            }
            Input::MintReady => self.term.ready(),
            Input::MintStopped => step.actions.extend(self.term.stopped(us)),
        }
    }

    fn hear(&mut self, step: &mut Step<'_>, from: NodeKey, message: Message) {
        let now = step.now.instant;
        self.peers.hear(now, from, None);
        match message {
            Message::Hello(hello) => {
                self.peers.link(now, from, hello.heartbeat);
                if let Some((vote, _)) = hello.your_vote.filter(|it| self.has_forgotten(step, it)) {
                    self.abstention.forget(vote.number, &mut step.actions);
                }
                self.abstention.consult(from, hello.heartbeat);
            }
            Message::Heartbeat(heartbeat) => {
                self.peers.hear(now, from, Some(*heartbeat));
                self.help(step, from, &heartbeat);
            }
            Message::Agree(packet) => self.take_packet(step, from, packet),
            Message::Certificates(mut certificates) => {
                certificates.truncate(Decisions::MAX_NEWS);
                step.actions.push(Action::Certify(certificates, Provenance::Hearsay));
            }
            Message::Complaint(payments) => step.actions.extend(self.complaints.open(
                now,
                (from, payments),
                self.term.is_minting(),
            )),
        }
    }

    /// Whether `vote` is this key's, and later than all that it has a record of.
    fn has_forgotten(&self, step: &Step<'_>, (vote, signature): &(Vote, Signature)) -> bool {
        let log = self.agreement.as_ref().map_or(&self.votes, Agreement::log);
        let is_logged =
            log.number > vote.number || log.entries.contains(&Entry::Vote(*vote, *signature));
        // A log is begun anew only after the last decision is stored, and that may have been lost.
        let is_over = log.entries.is_empty() && vote.number <= step.decisions.number();
        vote.voter == self.keys.public
            && !is_logged
            && !is_over
            && vote.is_signed(&self.keys, signature)
    }

    /// Sends certificates to a peer that is behind.
    fn help(&mut self, step: &mut Step<'_>, peer: NodeKey, heartbeat: &Heartbeat) {
        let (now, lag) = (step.now.instant, self.seen.0.saturating_sub(heartbeat.decided));
        // One that is only a moment behind is about to decide for itself.
        let is_behind = lag > 1 || (lag == 1 && self.pace.next_decision + HEARTBEAT < now);
        if is_behind && self.peers.take_turn_to_help(now, peer) {
            let news = step.decisions.news_for(heartbeat.changes, heartbeat.decided);
            step.actions.push(Action::Send(peer, Message::Certificates(news)));
        }
    }

    fn take_packet(&mut self, step: &Step<'_>, from: NodeKey, packet: Packet) {
        if let Packet::Vote(vote, signature) = packet {
            self.peers.note_vote(from, vote, signature);
        }
        let (number, members) = (packet.number(), step.decisions.lineage.roster().members().len());
        match &mut self.agreement {
            _ if number <= self.seen.0 || packet.signatures() > members => {}
            Some(agreement) if agreement.number() == number => {
                agreement.hear(step.now.instant, packet)
            }
            _ => self.peers.keep_early(from, packet),
        }
    }

    fn review(&mut self, step: &mut Step<'_>) {
        let (now, roster) = (step.now.instant, step.decisions.lineage.roster());
        self.peers.retain(|key| roster.has(key));
        let view = view!(self, step);
        self.watch.review(
            &view,
            self.basis.as_ref(),
            (self.complaints.refused_since(), 2 * HEARTBEAT),
        );
        self.term.review(&view, &self.watch, &mut step.actions);
        let is_overdue =
            step.host.waiting_since().is_some_and(|since| now >= since + COMPLAIN_AFTER);
        let may_help = self.watch.has_quorum() && !self.term.is_minting();
        if is_overdue && may_help && self.pace.next_complaint <= now {
            self.pace.next_complaint = now + COMPLAIN_AFTER;
            let payments = Some(complaints::first_of(step.host.waiting_payments()));
            let complaint = payments.filter(|it| !it.is_empty()).map(Message::Complaint);
            step.actions.extend(complaint.map(Action::Broadcast));
        }
    }

    /// From here on, this folder has every vote of this key that matters.
    fn own_the_log(&mut self, step: &mut Step<'_>) {
        if !std::mem::replace(&mut self.is_log_own, true) {
            step.actions.push(Action::StartVotes(self.votes.clone()));
        }
    }

    fn begin_if_due(&mut self, step: &mut Step<'_>) {
        let now = step.now.instant;
        if !self.abstention.may_vote(self.keys.public, &step.decisions, &mut step.actions) {
            return self.leave_agreement();
        }
        self.own_the_log(step);
        let is_free =
            |basis: &&Basis| self.agreement.is_none() && self.votes.number <= basis.number;
        let Some(basis) = self.basis.as_ref().filter(is_free) else { return };
        let view = view!(self, step);
        if self.term.is_minting() && now >= self.pace.next_decision {
            self.term.consider_moving(&view, (basis, &self.watch), &mut step.actions);
        }
        let is_early = self.term.is_minting() && now < self.pace.next_decision;
        let is_challenge = basis.term().is_some_and(|term| self.watch.wants_change(&view, term));
        let may_challenge = is_challenge && now >= self.pace.next_challenge;
        if is_early || self.term.is_stopping() || !(may_challenge || self.has_work(&view, basis)) {
            return;
        }
        if is_challenge {
            self.pace.next_challenge = now + CHALLENGE_GAP;
        }
        let (number, order) = (basis.number, schedule::proposers(&basis.roster, basis.term()));
        let past = Some(self.votes.entries.clone()).filter(|_| self.votes.number == number);
        let log = VoteLog { number, entries: past.unwrap_or_default() };
        let Ok(mut agreement) =
            Agreement::begin(now, &self.keys, (basis.roster.clone(), order), log)
        else {
            self.votes = VoteLog { number: number + 1, entries: Vec::new() };
            return self.abstention.forget(number, &mut step.actions);
        };
        self.peers.take_early(number).into_iter().for_each(|packet| agreement.hear(now, packet));
        (self.agreement, self.pace.began) = (Some(agreement), now);
    }

    /// Whether there is something to decide, or others are deciding.
    fn has_work(&self, view: &View<'_>, basis: &Basis) -> bool {
        let has_begun = |key| self.peers.has_begun(key, basis.number);
        let Some(term) = basis.term() else {
            let first = basis.roster.members()[0].key;
            return first == view.us || self.peers.has_met(first) || view.is_silent(first);
        };
        // A peer that sits decisions out needs them to be made.
        let calls = |key| has_begun(key) || view.sits_out(key);
        view.host.held() > basis.size()
            || basis.next_roster.is_some()
            || self.votes.number == basis.number
            || match term.mint == view.us {
                // One's word is enough for that, so such decisions are few.
                true => {
                    view.now.instant >= self.pace.began + HEARTBEAT
                        && basis.roster.keys().any(calls)
                }
                // One liar alone cannot start this node's timeouts behind the mint's back.
                false => calls(term.mint) || basis.roster.is_credible(has_begun),
            }
    }

    /// Takes the decision under way as far as it will go just now.
    fn agree(&mut self, step: &mut Step<'_>) {
        let (now, view) = (step.now.instant, view!(self, step));
        let (Some(agreement), Some(basis)) = (&mut self.agreement, &self.basis) else { return };
        loop {
            let (watch, chain, round) = (&self.watch, self.keys.chain, agreement.round());
            let ballot = Ballot {
                view,
                basis,
                watch,
                chain,
                has_dragged_on: round > 0 && agreement.has_dragged_on(),
            };
            agreement.propose(now, |round| ballot.decision(round, self.term.heir()));
            agreement.judge(now, |proposal| {
                let objection = ballot.judge(&proposal.value.decision)?.err();
                step.actions.extend(objection.map(|it| Action::Object(proposal.proposer, it)));
                Some(objection.is_none())
            });
            let proposer = agreement.proposer();
            if view.is_absent(proposer) || watch.grievance(proposer).is_some() {
                agreement.give_up_on_proposer(now);
            }
            agreement.give_up_on_votes(now, |key| view.is_absent(key));
            if !agreement.time_out(now, &mut step.actions) && round == agreement.round() {
                return agreement.flush(&mut step.actions);
            }
        }
    }

    fn reroute(&mut self, step: &mut Step<'_>) {
        let route = match self.term.is_minting() || self.term.is_stopping() {
            true => {
                self.router = Router::default();
                Route::default()
            }
            false => {
                let lacking = self.agreement.as_ref().and_then(Agreement::lacking);
                self.router.route(&view!(self, step), &self.watch, lacking)
            }
        };
        if std::mem::replace(&mut self.route, route) != route {
            step.actions.push(Action::Follow(route));
        }
    }

    /// Says where this node stands: to all at every heartbeat, and to the mint as the ledger grows.
    fn report(&mut self, step: &mut Step<'_>, is_heartbeat: bool) {
        let (now, held) = (step.now.instant, step.host.held());
        let is_news = held != self.pace.reported && self.pace.next_report <= now;
        let heartbeat = || Message::Heartbeat(self.heartbeat(step).into());
        let action = match step.decisions.mint().filter(|&mint| is_news && mint != self.keys.public)
        {
            _ if is_heartbeat => Action::Broadcast(heartbeat()),
            Some(mint) => Action::Send(mint, heartbeat()),
            None => return,
        };
        step.actions.push(action);
        if held != std::mem::replace(&mut self.pace.reported, held) {
            self.pace.next_report = now + REPORT_GAP;
        }
    }
}
