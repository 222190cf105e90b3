//! The agent's state: who has reported, who has come and gone, and what is wrong.
//!
//! It knows no socket and no clock. Every list has a bound, which holds too of a state that
//! another host hands on, and no number of strangers can take a super peer's place in it.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use coopmint_protocol::{ChainId, LogIndex, NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use super::alerts::{self, Alert, Kind, Subject, Troubles};
use super::error::OperationsError;
use super::report::Report;
use crate::{Signed, Statement};

pub(super) const MAX_NODES: usize = 1024;
/// Of those, the most that one network may have without seats.
pub(super) const MAX_NEIGHBOURS: usize = 64;
const MAX_OUTAGES: usize = 256;
const CHURN_MINUTES: u32 = 60;
/// Nodes report this often, and less often when there are many.
const LEAST_PACE: Duration = Duration::from_secs(2);
const PACE_PER_NODE: Duration = Duration::from_millis(30);
/// A super peer is down once it has no link to the host, and has not reported for this long.
const MEMBER_SILENCE: Duration = Duration::from_secs(4);
/// A node that is down is forgotten after this long.
const MEMORY: Duration = Duration::from_secs(3600);
/// This many nodes without seats in one network are suspected of having one owner.
const SYBIL_NODES: usize = 8;
/// The most final entries that a super peer may lack.
const MAX_LAG: u64 = 100_000;
/// A ban lasts, but its alert does not.
const BAN_NEWS_SECONDS: u32 = 3600;
/// A disk is low when less than one part in this many is free.
const DISK_PARTS: u64 = 20;

/// What the host knows for itself.
pub(super) struct HostView {
    pub(super) now: Timestamp,
    /// How long it has been the host. Nobody can have reported to it before.
    pub(super) hosted: Duration,
    /// The recent mints, each with the last time that it was seen to be the mint.
    pub(super) mints: BTreeMap<NodeKey, Timestamp>,
    pub(super) final_size: LogIndex,
    /// The super peers, and whether each has a live link to the host.
    pub(super) members: BTreeMap<NodeKey, bool>,
    /// The banned keys, each with its reason.
    pub(super) bans: Vec<(NodeKey, String)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct NodeEntry {
    pub(super) report: Report,
    /// The first address of the network that it called from. The host's own has none.
    pub(super) network: Option<IpAddr>,
    pub(super) first_seen: Timestamp,
    pub(super) last_seen: Timestamp,
    /// How many of the host's final entries it lacked then.
    pub(super) lag: u64,
    pub(super) up: bool,
}

/// A time for which a super peer was down.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Outage {
    pub(super) key: NodeKey,
    pub(super) was_mint: bool,
    pub(super) from: Timestamp,
    pub(super) until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Churn {
    pub(super) joined: u32,
    pub(super) left: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Overview {
    /// Counts reviews, over all hosts. Of two copies, a new host goes on from the higher.
    pub(super) revision: u64,
    pub(super) time: Timestamp,
    pub(super) nodes: BTreeMap<NodeKey, NodeEntry>,
    /// By the minute since 1970.
    pub(super) churn: BTreeMap<u32, Churn>,
    /// Oldest first.
    pub(super) outages: VecDeque<Outage>,
    /// Oldest first.
    pub(super) alerts: Vec<Alert>,
}

impl Statement for Overview {
    const DOMAIN: &'static str = "coopmint operations state";
    /// Room for the longest report of every node.
    const MAX_LEN: usize = 3 << 20;
}

impl Overview {
    pub(super) fn open(signed: &Signed, chain: ChainId) -> Result<Overview, OperationsError> {
        let overview = Some(signed.open::<Overview>(chain)?).filter(Overview::fits);
        overview.ok_or(OperationsError::StateTooLarge)
    }

    pub(super) fn fits(&self) -> bool {
        self.nodes.len() <= MAX_NODES
            && self.nodes.values().all(|entry| entry.report.fits())
            && self.churn.len() <= CHURN_MINUTES as usize
            && self.outages.len() <= MAX_OUTAGES
            && alerts::fit(&self.alerts)
    }

    /// The time between a node's reports.
    pub(super) fn pace(&self) -> Duration {
        LEAST_PACE.max(PACE_PER_NODE * self.nodes.len() as u32)
    }

    pub(super) fn up(&self) -> impl Iterator<Item = (NodeKey, &NodeEntry)> {
        self.nodes.iter().filter(|(_, entry)| entry.up).map(|(&key, entry)| (key, entry))
    }

    /// Takes a report, unless there is no room for another stranger.
    pub(super) fn file(
        &mut self,
        (key, from): (NodeKey, Option<IpAddr>),
        report: Report,
        view: &HostView,
    ) {
        let (network, known) = (from.map(network), self.nodes.get(&key));
        let (first_seen, was_up) = known.map_or((view.now, false), |it| (it.first_seen, it.up));
        if known.is_none() && !self.make_room(key, network, view) {
            return;
        }
        if !was_up {
            self.minute(view.now, |churn| &mut churn.joined);
        }
        let (last_seen, lag) = (view.now, view.final_size.0.saturating_sub(report.final_size.0));
        self.nodes.insert(key, NodeEntry { report, network, first_seen, last_seen, lag, up: true });
    }

    /// A stranger may take the place of one that is down, and a super peer that of any stranger.
    fn make_room(&mut self, key: NodeKey, network: Option<IpAddr>, view: &HostView) -> bool {
        let is_member = view.members.contains_key(&key);
        let strangers = || self.nodes.iter().filter(|(key, _)| !view.members.contains_key(key));
        let is_neighbour = |entry: &NodeEntry| entry.network == network;
        let is_crowded =
            !is_member && strangers().filter(|(_, it)| is_neighbour(it)).count() >= MAX_NEIGHBOURS;
        if !is_crowded && self.nodes.len() < MAX_NODES {
            return true;
        }
        let may_go = |it: &NodeEntry| (is_member || !it.up) && (!is_crowded || is_neighbour(it));
        let oldest = strangers().filter(|(_, it)| may_go(it)).min_by_key(|(_, it)| it.last_seen);
        oldest.map(|(&key, _)| key).is_some_and(|key| self.nodes.remove(&key).is_some())
    }

    fn minute(&mut self, now: Timestamp, field: fn(&mut Churn) -> &mut u32) {
        let count = field(self.churn.entry(now.seconds() / 60).or_default());
        *count = count.saturating_add(1);
        self.forget_churn(now);
    }

    fn forget_churn(&mut self, now: Timestamp) {
        let age = |minute| (now.seconds() / 60).checked_sub(minute);
        self.churn.retain(|&minute, _| age(minute).is_some_and(|age| age < CHURN_MINUTES));
    }

    /// Finds who has fallen silent, and raises and clears alerts.
    pub(super) fn review(&mut self, view: &HostView) {
        (self.revision, self.time) = (self.revision.saturating_add(1), view.now);
        let silence = |it: &NodeEntry| Duration::from_micros(view.now.0.abs_diff(it.last_seen.0));
        let (patience, mut left) = (4 * self.pace(), 0);
        for (key, entry) in self.nodes.iter_mut().filter(|(_, entry)| entry.up) {
            entry.up = match view.members.get(key) {
                Some(&is_linked) => is_linked || silence(entry) < MEMBER_SILENCE,
                None => silence(entry).min(view.hosted) < patience,
            };
            left += usize::from(!entry.up);
        }
        (0..left).for_each(|_| self.minute(view.now, |churn| &mut churn.left));
        self.forget_churn(view.now);
        self.nodes.retain(|key, it| view.members.contains_key(key) || silence(it) < MEMORY);
        self.review_outages(view);
        let troubles = self.troubles(view);
        alerts::update(&mut self.alerts, troubles, view.now);
    }

    /// The networks from which suspiciously many nodes without seats report.
    pub(super) fn clusters(
        &self,
        is_member: impl Fn(NodeKey) -> bool,
    ) -> BTreeMap<IpAddr, Vec<NodeKey>> {
        let mut networks = BTreeMap::<_, Vec<_>>::new();
        for (key, entry) in self.up().filter(|&(key, _)| !is_member(key)) {
            entry.network.into_iter().for_each(|it| networks.entry(it).or_default().push(key));
        }
        networks.retain(|_, keys| keys.len() >= SYBIL_NODES);
        networks
    }

    /// Anyone can make a key and report anything, so only a super peer's word raises an alert.
    fn troubles(&self, view: &HostView) -> Troubles {
        let (mut found, is_member) = (Troubles::new(), |key| view.members.contains_key(&key));
        let mut note = |kind, key, detail| found.insert((kind, Subject::Node(key)), detail);
        for outage in self.outages.iter().filter(|outage| outage.until.is_none()) {
            let kind = if outage.was_mint { Kind::MintDown } else { Kind::SuperPeerDown };
            note(kind, outage.key, String::new());
        }
        for (key, entry) in self.up().filter(|&(key, _)| is_member(key)) {
            let Report { stalled, storage, turned_away_per_s, throttled_per_s, .. } = &entry.report;
            if let Some(why) = stalled {
                note(Kind::Stalled, key, why.clone());
            }
            if alerts::is_flooded(&entry.report) {
                let detail =
                    format!("{turned_away_per_s} turned away, {throttled_per_s} slowed a second");
                note(Kind::Flood, key, detail);
            }
            if storage.free_bytes < storage.disk_bytes / DISK_PARTS {
                note(Kind::DiskLow, key, format!("{} MB free", storage.free_bytes / 1_000_000));
            }
            if entry.lag > MAX_LAG {
                note(Kind::Lagging, key, format!("{} entries behind", entry.lag));
            }
        }
        for (key, reason) in &view.bans {
            let is_old_news = |alert: &Alert| {
                (alert.kind, alert.subject) == (Kind::Banned, Subject::Node(*key))
                    && view.now.seconds().saturating_sub(alert.raised.seconds()) > BAN_NEWS_SECONDS
            };
            if !self.alerts.iter().any(is_old_news) {
                note(Kind::Banned, *key, reason.clone());
            }
        }
        for (network, keys) in self.clusters(is_member) {
            found.insert((Kind::Sybil, Subject::Network(network)), format!("{} nodes", keys.len()));
        }
        found
    }

    fn review_outages(&mut self, view: &HostView) {
        let is_down = |key: &NodeKey| {
            let is_gone = self.nodes.get(key).map(|entry| !entry.up);
            view.members.get(key) == Some(&false) && is_gone != Some(false)
        };
        let mut down: Vec<_> = view.members.keys().copied().filter(is_down).collect();
        for outage in self.outages.iter_mut().filter(|outage| outage.until.is_none()) {
            outage.until = (!down.contains(&outage.key)).then_some(view.now);
            down.retain(|&key| key != outage.key);
        }
        // A host that has only just begun may not have made its own links yet.
        for key in down.into_iter().filter(|_| view.hosted >= MEMBER_SILENCE / 2) {
            let entry = self.nodes.get(&key);
            if entry.is_none() && view.hosted < 2 * MEMBER_SILENCE {
                continue;
            }
            // By now another may be the mint. What counts is who was, since it was last heard.
            let heard = entry.map(|entry| entry.last_seen);
            let was_mint = view.mints.get(&key).is_some_and(|&until| Some(until) >= heard)
                || entry.is_some_and(|entry| entry.report.minting);
            let from = heard.unwrap_or(view.now);
            if self.outages.len() == MAX_OUTAGES {
                let ended = self.outages.iter().position(|outage| outage.until.is_some());
                self.outages.remove(ended.unwrap_or(0));
            }
            self.outages.push_back(Outage { key, was_mint, from, until: None });
        }
    }
}

/// One holder commonly has a whole /24 of IPv4, or a /48 of IPv6.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits() >> 8 << 8).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 80 << 80).into(),
    }
}
