//! Whom a super peer takes the ledger from, and sends its payments to.
//!
//! That is the mint, unless it cannot be reached or serves this node worse than others: then it is
//! a *detour* through a peer. Entries that are needed and do not come are fetched over a second
//! link, so nobody's claim to have some takes a node away from its upstream.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use coopmint_protocol::{Checkpoint, NodeKey};

use crate::interface::Route;
use crate::message::Proposal;
use crate::schedule;
use crate::view::View;
use crate::watch::Watch;

/// A mint that is gone for all is replaced sooner than this.
const CUT_OFF_AFTER: Duration = Duration::from_secs(1);
/// How long an upstream may leave payments unanswered. Time under load counts a third.
/// Each further one in the same wait has as much more, since a change costs the place in line.
const PATIENCE: Duration = Duration::from_millis(1500);
/// A detour lasts at least this long.
const DETOUR_TIME: Duration = Duration::from_secs(10);
/// How long needed entries may take, if the ledger is idle and if it is busy.
const FETCH_AFTER: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(3)];

#[derive(Default)]
pub(crate) struct Router {
    mint: Option<NodeKey>,
    /// Since when the mint has been out of reach.
    cut_off: Option<Instant>,
    /// The peer that it goes through, and since when.
    detour: Option<(NodeKey, Instant)>,
    /// How long the present upstream has left payments unanswered, and when that was counted.
    waited: Option<(Duration, Instant)>,
    /// The upstreams that it has left in this wait.
    left: u32,
    /// The last that it has gone through.
    tried: Option<NodeKey>,
    /// A size that the ledger must reach, and since when its present sources have had to.
    need: Option<(u64, Instant)>,
    fetch: Option<NodeKey>,
    /// The sources that have been tried in vain, one after the other.
    failures: u32,
    /// For each peer, the first checkpoint that it has shown and the ledger lacks, and since when.
    shown: BTreeMap<NodeKey, (Checkpoint, Instant)>,
    /// When it began to fetch from one of those.
    turn_began: Option<Instant>,
}

impl Router {
    /// Whether others should not count on this node to reach the mint.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.cut_off.is_some() || self.detour.is_some()
    }

    /// `lacking` is the present round's proposal, if it waits for its entries.
    pub(crate) fn route(
        &mut self,
        view: &View<'_>,
        watch: &Watch,
        lacking: Option<&Proposal>,
    ) -> Route {
        let mint = view.decisions.mint().filter(|&mint| mint != view.us);
        // A new mint is tried afresh, unless it is one that has kept this node waiting already.
        if std::mem::replace(&mut self.mint, mint) != mint
            && !mint.is_some_and(|it| watch.has_waited_for(it))
        {
            *self = Router { mint, tried: self.tried, ..Router::default() };
        }
        let direct = mint.filter(|&mint| !view.host.is_convict(mint));
        mint.into_iter().for_each(|mint| self.choose_detour(view, watch, (mint, direct.is_some())));
        let upstream = self.detour.map(|detour| detour.0).or(direct);
        self.choose_fetch(view, watch, upstream, lacking);
        Route { upstream, fetch: self.fetch, is_detour: self.detour.is_some() }
    }

    fn choose_detour(&mut self, view: &View<'_>, watch: &Watch, (mint, is_sound): (NodeKey, bool)) {
        let now = view.now.instant;
        let is_cut_off = !is_sound || view.is_silent(mint);
        self.cut_off = is_cut_off.then(|| self.cut_off.unwrap_or(now));
        let serves = |&key: &NodeKey| {
            key != mint && key != view.us && view.alive(key).is_some_and(|it| !it.is_cut_off)
        };
        let unanswered = view.host.unanswered_since().filter(|_| watch.has_quorum());
        let (waited, then) = self.waited.unwrap_or((Duration::ZERO, now));
        let waited = waited + (now - then) / if watch.is_busy() { 3 } else { 1 };
        self.waited = unanswered.map(|since| (waited.min(now - since), now));
        let left = if unanswered.is_some_and(|it| now >= it + PATIENCE) { self.left } else { 0 };
        let is_overdue = self.waited.take_if(|waited| waited.0 >= PATIENCE * (1 + left)).is_some();
        self.left = left + u32::from(is_overdue);
        self.detour.take_if(|detour| !is_cut_off && now >= detour.1 + DETOUR_TIME);
        let is_stranded = match self.detour {
            None => self.cut_off.is_some_and(|since| now >= since + CUT_OFF_AFTER),
            Some((via, _)) => !serves(&via),
        };
        if is_overdue || is_stranded {
            let mut others = schedule::after(view.roster(), self.tried.unwrap_or(view.us));
            let via = others.find(|key| serves(key) && self.detour.is_none_or(|it| it.0 != *key));
            (self.detour, self.tried) = (via.map(|via| (via, now)), via.or(self.tried));
        }
    }

    fn choose_fetch(
        &mut self,
        view: &View<'_>,
        watch: &Watch,
        upstream: Option<NodeKey>,
        lacking: Option<&Proposal>,
    ) {
        let (now, held) = (view.now.instant, view.host.held().0);
        let decided = view.decisions.newest.as_ref().filter(|_| !view.decisions.is_level());
        let decided = decided.map(|newest| newest.decision.size().0);
        let proposed = lacking.map(|proposal| proposal.value.decision.size().0);
        let Some(size) = decided.or(proposed) else {
            (self.need, self.failures) = (None, 0);
            return self.fetch_tail(view, watch, upstream);
        };
        let (_, since) = match self
            .need
            .filter(|&(wanted, _)| held < wanted && wanted <= size || wanted == size)
        {
            Some(need) => need,
            None => *self.need.insert((size, now)),
        };
        let laps = self.failures / view.roster().members().len() as u32;
        let is_slow = now >= since + FETCH_AFTER[usize::from(watch.is_busy())] * (1 + laps);
        let is_there =
            |source: Option<NodeKey>| source.is_some_and(|key| view.alive(key).is_some());
        let has_it =
            |&key: &NodeKey| key != view.us && Some(key) != upstream && view.size_of(key) >= size;
        let proposer = lacking.map(|it| it.proposer).filter(|&key| Some(key) != self.mint);
        let is_bare = !is_there(self.fetch) && (proposer.is_some() || !is_there(upstream));
        if is_slow || is_bare {
            let mut holders =
                schedule::after(view.roster(), self.fetch.unwrap_or(view.us)).filter(has_it);
            let first = proposer
                .filter(|_| self.fetch.is_none())
                .filter(|&key| key != view.us && Some(key) != upstream);
            self.fetch = first.or_else(|| holders.next()).or(self.fetch);
        }
        if is_slow {
            (self.need, self.failures) = (Some((size, now)), self.failures + 1);
        }
    }

    /// Fetches what the mint has signed for another node and does not send here. So it can neither
    /// starve a node, nor keep one alone in waiting for a tail.
    fn fetch_tail(&mut self, view: &View<'_>, watch: &Watch, upstream: Option<NodeKey>) {
        let (now, held, term) = (view.now.instant, view.host.held(), view.term());
        let is_lacking = |it: &Checkpoint| {
            it.size > held
                && term.is_some_and(|term| (it.epoch, it.signer) == (term.epoch, term.mint))
        };
        let claim =
            |key| view.alive(key).filter(|_| Some(key) != upstream)?.held.filter(is_lacking);
        self.shown.retain(|&key, shown| is_lacking(&shown.0) && claim(key).is_some());
        for (key, claim) in view.roster().keys().filter_map(|key| Some((key, claim(key)?))) {
            self.shown.entry(key).or_insert((claim, now));
        }
        let patience = FETCH_AFTER[usize::from(watch.is_busy())];
        let mut turns = schedule::after(view.roster(), self.fetch.unwrap_or(view.us));
        let is_overdue =
            |key: &NodeKey| self.shown.get(key).is_some_and(|it| now >= it.1 + patience);
        if self.turn_began.is_none_or(|since| now >= since + patience)
            && let Some(key) = turns.find(is_overdue)
            && let Some((claim, since)) = self.shown.get_mut(&key)
        {
            *since = now;
            if view.host.is_signed(claim) {
                (self.fetch, self.turn_began) = (Some(key), Some(now));
            }
        }
        self.fetch.take_if(|key| !self.shown.contains_key(key));
    }
}
