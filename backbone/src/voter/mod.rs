//! A super peer's part in deciding: when to start, what to say, and whom to take the ledger from.
//!
//! It is one task beside the cores, and admission never waits for it. Whatever wakes it, it looks
//! at how things stand and does what is due, so no event depends on another having been seen.

mod ballot;
mod hearing;
mod memory;
mod office;
pub(crate) mod schedule;
mod source;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopmint_engine::Provenance;
use coopmint_protocol::certificate::Decision;
use coopmint_protocol::{LogIndex, NodeKey, Roster};
use coopmint_relay::clock;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::Station;
use crate::consensus::{Agreement, Event, Packet, Proposal, Signature, Turn};
use crate::mesh::{Gossip, Heard, PULSE};
use ballot::{Footing, STRIDE, Verdict};
use memory::Memory;
use office::{Office, Requester};
use source::Source;
use watch::Watch;

/// The least time between the starts of two decisions. Each costs every super peer a few
/// signatures and syncs, so a busy backbone makes fewer: the gap grows with the last one's size.
const GAPS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];
const GAP_PER_ENTRY: Duration = Duration::from_micros(700);
/// The mint is told this often how far a super peer has got.
const REPORT_GAP: Duration = Duration::from_millis(25);

/// What the rest of the node asks of the voter.
pub(crate) enum Errand {
    HandOver(Option<NodeKey>, Requester),
    Doubt(LogIndex, Vec<u8>),
}

struct Voter {
    station: Arc<Station>,
    memory: Memory,
    /// Started when this node first votes, since its log is the sign that it has.
    agreement: Option<Agreement>,
    /// The last decision that has been begun, and what it started from.
    begun: Option<Footing>,
    /// What peers have sent for decisions that have not begun here.
    early: BTreeMap<NodeKey, Vec<Packet>>,
    unjudged: Vec<(Proposal, Signature)>,
    office: Office,
    watch: Watch,
    source: Source,
    /// The newest decision that has been acted on, and its size.
    seen: (u64, LogIndex),
    /// When this node last began one.
    began_at: Instant,
    next_proposal: Instant,
    next_pulse: Instant,
    reported: (Instant, LogIndex),
}

/// Runs until the node has stopped, and its sockets have had their last answers.
pub(crate) async fn run(
    station: Arc<Station>,
    mut heard: mpsc::Receiver<(NodeKey, Heard)>,
    mut errands: mpsc::Receiver<Errand>,
) {
    let (node, now) = (station.node.clone(), Instant::now());
    let reviewed = node.blocking(|node| node.ledger().review_tail(clock::now())).await;
    let memory = reviewed.map_err(|error| error.to_string()).and_then(|()| Memory::open(&station));
    let mut voter = match memory {
        Err(cause) => return node.fail(cause),
        Ok(memory) => Voter {
            station,
            memory,
            agreement: None,
            begun: None,
            early: BTreeMap::new(),
            unjudged: Vec::new(),
            office: Office::default(),
            watch: Watch::new(),
            source: Source::new(),
            seen: (0, LogIndex(0)),
            began_at: now,
            next_proposal: now,
            next_pulse: now,
            reported: (now, LogIndex(0)),
        },
    };
    let stopped = async {
        node.stopping().await;
        node.drained().await;
    };
    tokio::select! {
        Err(cause) = voter.work(&mut heard, &mut errands) => node.fail(cause),
        () = stopped => {}
    }
    voter.office.close().await;
}

impl Voter {
    async fn work(
        &mut self,
        heard: &mut mpsc::Receiver<(NodeKey, Heard)>,
        errands: &mut mpsc::Receiver<Errand>,
    ) -> Result<std::convert::Infallible, String> {
        let (station, mut marks) = (self.station.clone(), self.station.ledger().watch());
        loop {
            marks.mark_unchanged();
            let is_member = self.step().await?;
            let now = Instant::now();
            let timers = [self.next_proposal, self.reported.0 + REPORT_GAP]
                .into_iter()
                .filter(|&due| due > now);
            let wake = timers.fold(self.next_pulse, Ord::min);
            // While a proposal is not due, a growing ledger changes nothing for the mint.
            let is_resting =
                self.office.is_minting() && (self.next_proposal > now || self.is_deciding());
            let agreed = async { Some(self.agreement.as_mut()?.next().await) };
            tokio::select! {
                Some(event) = agreed => self.take_event(event).await?,
                Some((from, heard)) = heard.recv() => self.hear(from, heard).await?,
                Some(errand) = errands.recv() => match errand {
                    Errand::HandOver(to, requester) => self.office.request(&station, to, requester),
                    Errand::Doubt(index, payment) => self.watch.take_doubt(&station, index, payment),
                },
                () = self.office.ended(&station) => {}
                _ = marks.changed(), if is_member && !is_resting => {}
                () = sleep_until(wake) => {}
            }
        }
    }

    fn is_deciding(&self) -> bool {
        self.begun.as_ref().is_some_and(|begun| begun.number > self.station.decided())
    }

    /// Does whatever is due. Returns whether this node is a super peer.
    async fn step(&mut self) -> Result<bool, String> {
        let (station, now) = (self.station.clone(), Instant::now());
        let (newest, footing) = (station.ledger().newest_certificate(), Footing::of(&station));
        let newest = newest.as_ref().map(|newest| &newest.decision);
        if let Some(newest) = newest.filter(|newest| newest.number > self.seen.0) {
            self.move_past(newest);
        }
        self.office.follow(&station, newest.map(|newest| newest.term), footing.is_some());
        let (is_member, is_pulse) = (station.node.is_member(station.key()), self.next_pulse <= now);
        if is_pulse {
            self.next_pulse = now + PULSE;
        }
        if !is_member {
            station.ledger().pin(false);
            self.watch.tidy();
            return Ok(false);
        }
        self.report(is_pulse, newest.map(|newest| newest.term.mint));
        self.memory.settle(&station)?;
        if let Some(footing) = &footing {
            if is_pulse || self.watch.is_behind(footing) {
                self.watch.review(&station, footing);
            }
            self.begin_if_due(footing).await?;
            self.judge();
        }
        let proposer = self.unjudged.last().map(|(proposal, _)| proposal.proposer);
        self.source.choose(&station, newest, footing.is_some(), proposer);
        Ok(true)
    }

    fn move_past(&mut self, decision: &Decision) {
        let entries = decision.size().0.saturating_sub(self.seen.1.0).min(STRIDE) as u32;
        let gap = (GAP_PER_ENTRY * entries).clamp(GAPS[0], GAPS[1]);
        self.next_proposal = Instant::now().max(self.began_at + gap);
        self.seen = (decision.number, decision.size());
        self.unjudged.clear();
        self.early
            .values_mut()
            .for_each(|early| early.retain(|packet| packet.number() > decision.number));
        self.early.retain(|_, early| !early.is_empty());
        self.station.ledger().pin(false);
    }

    /// Says where this node stands: to all at every pulse, and to the mint as the ledger grows.
    fn report(&mut self, is_pulse: bool, mint: Option<NodeKey>) {
        let (station, held) = (&self.station, self.station.ledger().marks().held);
        let is_news = held != self.reported.1 && self.reported.0.elapsed() >= REPORT_GAP;
        let standing = || Gossip::Standing(station.standing().into());
        match mint.filter(|&mint| is_news && mint != station.key()) {
            _ if is_pulse => station.mesh.broadcast(&standing()),
            Some(mint) => station.mesh.send(mint, &standing()),
            None => return,
        }
        self.reported = (Instant::now(), held);
    }

    /// The size that super peers with a quorum's stake say they hold, of this node's history.
    fn quorum_holds(&self, roster: &Roster) -> u64 {
        let (station, ours) = (&self.station, self.station.ledger().marks().held.0);
        let held = |key| match key == station.key() {
            true => ours,
            false => {
                station.mesh.alive(key).and_then(|peer| peer.held).map_or(0, |held| held.size.0)
            }
        };
        let sizes: BTreeMap<_, _> = roster.keys().map(|key| (key, held(key))).collect();
        let enough = |size: &u64| roster.is_quorum(|key| sizes[&key] >= *size);
        sizes.values().copied().filter(enough).max().unwrap_or(0)
    }

    async fn begin_if_due(&mut self, footing: &Footing) -> Result<(), String> {
        let (station, number) = (self.station.clone(), footing.number);
        let abstains = station.mood.lock().abstains_to >= number;
        if self.is_deciding() || !self.memory.is_sure || abstains {
            return Ok(());
        }
        let is_asked = self.early.values().flatten().any(|packet| packet.number() == number);
        if self.office.is_minting() {
            if Instant::now() < self.next_proposal && !is_asked {
                return Ok(());
            }
            let quorum_holds = self.quorum_holds(&footing.roster);
            self.office.consider_moving(&station, footing, quorum_holds);
        }
        if self.office.is_winding_up() || !(is_asked || self.has_work(footing)) {
            return Ok(());
        }
        self.memory.account_for(number);
        self.watch.note_decision(&station, footing);
        let agreement = match &mut self.agreement {
            Some(agreement) => agreement,
            none => {
                let (key, chain) = (station.identity.key.clone(), station.identity.chain_id);
                none.insert(Agreement::start(key, chain, &self.memory.log_path()).await?)
            }
        };
        agreement.begin(
            number,
            &footing.roster,
            schedule::proposers(&footing.roster, footing.term()),
        );
        (self.begun, self.began_at) = (Some(footing.clone()), Instant::now());
        for (from, early) in std::mem::take(&mut self.early) {
            early.into_iter().for_each(|packet| self.take_packet(from, packet));
        }
        Ok(())
    }

    fn has_work(&self, footing: &Footing) -> bool {
        let station = &self.station;
        let Some(term) = footing.term() else {
            return self.watch.has_waited()
                || station.mesh.has_met(footing.roster.members()[0].key)
                || footing.roster.members()[0].key == station.key();
        };
        // A peer that sits decisions out needs them to be made.
        let is_awaited =
            |key| station.mesh.alive(key).is_some_and(|peer| peer.abstains_to >= footing.number);
        station.ledger().marks().held > footing.size()
            || footing.next_roster.is_some()
            || self.watch.may_challenge(station, term)
            || (self.office.is_minting() && footing.roster.keys().any(is_awaited))
    }

    fn judge(&mut self) {
        let (Some(agreement), Some(footing)) = (&self.agreement, &self.begun) else { return };
        self.unjudged.retain(|(proposal, signature)| {
            let valid = match footing.judge(&self.station, proposal) {
                Verdict::Lacking => return true,
                Verdict::Valid => true,
                // Malachite would go by its earlier verdict on the same value.
                Verdict::Invalid(_) if agreement.decision(proposal.value.id).is_some() => {
                    return false;
                }
                Verdict::Invalid(cause) => {
                    tracing::warn!(
                        "refusing the proposal of {}: {cause}",
                        self.station.node.name(proposal.proposer)
                    );
                    false
                }
            };
            agreement.judge(proposal.clone(), *signature, valid);
            false
        });
    }

    fn propose(&self, turn: Turn) {
        let (Some(agreement), Some(footing)) = (&self.agreement, &self.begun) else { return };
        let (station, us) = (&self.station, self.station.key());
        let held = station.ledger().marks().held;
        let ends = footing.term().is_none_or(|term| {
            self.watch.wants_change(station, term) || !footing.coming_roster().has(term.mint)
        });
        let decision = if ends {
            let is_false = footing.term().is_some_and(|term| station.is_convict(term.mint));
            let mut hosts =
                self.office.heir.into_iter().chain([us]).chain(footing.coming_roster().keys());
            let heir = hosts.find_map(|key| Watch::fit(station, footing, key));
            // Others may hold another side of a fork. Its payments are sent again either way.
            footing.decision(station, if is_false { footing.size() } else { held }, heir)
        } else {
            let size = self.quorum_holds(&footing.roster).max(footing.size().0) + STRIDE;
            footing.decision(station, held.min(LogIndex(size)), None)
        };
        tracing::debug!(
            "proposing {} entries in round {} of decision {}",
            decision.size(),
            turn.round,
            turn.number
        );
        agreement.propose(turn, decision);
    }

    async fn take_event(&mut self, event: Event) -> Result<(), String> {
        match event {
            Event::Publish(packet) if self.vouches(&packet) => {
                self.station.mesh.broadcast(&Gossip::Agree(packet))
            }
            Event::Publish(_) => {}
            Event::Turn(turn) => self.propose(turn),
            Event::Decided(certificate) => {
                self.station.certify(*certificate, Provenance::Checked).await;
            }
            Event::Failed => return Err("the log of votes has failed".into()),
        }
        Ok(())
    }

    /// A precommit promises the entries to whoever needs them, so they must stay until it is over.
    fn vouches(&self, packet: &Packet) -> bool {
        let Packet::Vote(vote, _) = packet else { return true };
        let id = vote.value.filter(|_| vote.precommit && vote.number > self.seen.0);
        let promised = id.and_then(|id| self.agreement.as_ref()?.decision(id)?.checkpoint);
        promised.is_none_or(|promised| {
            self.station.ledger().pin(true);
            self.station.ledger().holds(&promised)
        })
    }
}
