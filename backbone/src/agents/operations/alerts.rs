//! What counts as trouble, and the alerts that it raises.
//!
//! Anyone can make a key and report anything, so only a super peer's word raises an alert.

use std::collections::BTreeMap;
use std::net::IpAddr;

use coopmint_protocol::{NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use super::overview::{HostView, Overview};
use super::report::Report;

const MAX_ALERTS: usize = 256;
const MAX_DETAIL_LEN: usize = 160;
/// This many nodes without seats in one network are suspected of having one owner.
const SYBIL_NODES: usize = 8;
const FLOOD_TURNED_AWAY_PER_S: u64 = 10;
const FLOOD_THROTTLED_PER_S: u64 = 100;
/// The most final entries that a super peer may lack.
const MAX_LAG: u64 = 100_000;
/// A ban lasts, but its alert does not.
const BAN_NEWS_SECONDS: u32 = 3600;
/// A disk is low when less than one part in this many is free.
const DISK_PARTS: u64 = 20;

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Kind {
    MintDown,
    Stalled,
    SuperPeerDown,
    Flood,
    DiskLow,
    Lagging,
    Banned,
    Sybil,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Subject {
    Node(NodeKey),
    Network(IpAddr),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Alert {
    pub(super) kind: Kind,
    pub(super) subject: Subject,
    pub(super) detail: String,
    pub(super) raised: Timestamp,
    pub(super) cleared: Option<Timestamp>,
}

/// What is wrong just now, each with its detail.
type Troubles = BTreeMap<(Kind, Subject), String>;

pub(super) fn fit(alerts: &[Alert]) -> bool {
    alerts.len() <= MAX_ALERTS && alerts.iter().all(|alert| alert.detail.len() <= MAX_DETAIL_LEN)
}

pub(super) fn is_flooded(report: &Report) -> bool {
    report.turned_away_per_s >= FLOOD_TURNED_AWAY_PER_S
        || report.throttled_per_s >= FLOOD_THROTTLED_PER_S
}

/// The networks from which suspiciously many nodes without seats report.
pub(super) fn clusters(
    overview: &Overview,
    is_member: impl Fn(NodeKey) -> bool,
) -> BTreeMap<IpAddr, Vec<NodeKey>> {
    let mut networks = BTreeMap::<_, Vec<_>>::new();
    for (key, entry) in overview.up().filter(|&(key, _)| !is_member(key)) {
        entry.network.into_iter().for_each(|it| networks.entry(it).or_default().push(key));
    }
    networks.retain(|_, keys| keys.len() >= SYBIL_NODES);
    networks
}

pub(super) fn troubles(overview: &Overview, view: &HostView) -> Troubles {
    let (mut found, is_member) = (Troubles::new(), |key| view.members.contains_key(&key));
    let mut note = |kind, key, detail| found.insert((kind, Subject::Node(key)), detail);
    for outage in overview.outages.iter().filter(|outage| outage.until.is_none()) {
        let kind = if outage.was_mint { Kind::MintDown } else { Kind::SuperPeerDown };
        note(kind, outage.key, String::new());
    }
    for (key, entry) in overview.up().filter(|&(key, _)| is_member(key)) {
        let Report { stalled, storage, turned_away_per_s, throttled_per_s, .. } = &entry.report;
        if let Some(why) = stalled {
            note(Kind::Stalled, key, why.clone());
        }
        if is_flooded(&entry.report) {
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
        if !overview.alerts.iter().any(is_old_news) {
            note(Kind::Banned, *key, reason.clone());
        }
    }
    for (network, keys) in clusters(overview, is_member) {
        found.insert((Kind::Sybil, Subject::Network(network)), format!("{} nodes", keys.len()));
    }
    found
}

/// Clears the alerts whose trouble is over, and raises one for each that is new.
pub(super) fn update(alerts: &mut Vec<Alert>, mut troubles: Troubles, now: Timestamp) {
    for detail in troubles.values_mut() {
        while detail.len() > MAX_DETAIL_LEN {
            detail.pop();
        }
    }
    for alert in alerts.iter_mut().filter(|alert| alert.cleared.is_none()) {
        match troubles.remove(&(alert.kind, alert.subject)) {
            Some(detail) => alert.detail = detail,
            None => alert.cleared = Some(now),
        }
    }
    let raise =
        |((kind, subject), detail)| Alert { kind, subject, detail, raised: now, cleared: None };
    alerts.extend(troubles.into_iter().map(raise));
    // The oldest that is cleared goes first, and then the newest of the least grave.
    while alerts.len() > MAX_ALERTS {
        let cleared = alerts.iter().position(|alert| alert.cleared.is_some());
        let least = || (0..alerts.len()).max_by_key(|&at| alerts[at].kind);
        let at = cleared.or_else(least).expect("there are too many");
        alerts.remove(at);
    }
}
