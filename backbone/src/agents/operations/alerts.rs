//! Alerts, which are raised while a trouble lasts and kept for a while after.

use std::collections::BTreeMap;
use std::net::IpAddr;

use coopmint_protocol::{NodeKey, Timestamp};
use serde::{Deserialize, Serialize};

use super::report::Report;

const MAX_ALERTS: usize = 256;
const MAX_DETAIL_LEN: usize = 160;
const FLOOD_TURNED_AWAY_PER_S: u64 = 10;
const FLOOD_THROTTLED_PER_S: u64 = 100;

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
pub(super) type Troubles = BTreeMap<(Kind, Subject), String>;

pub(super) fn fit(alerts: &[Alert]) -> bool {
    alerts.len() <= MAX_ALERTS && alerts.iter().all(|alert| alert.detail.len() <= MAX_DETAIL_LEN)
}

pub(super) fn is_flooded(report: &Report) -> bool {
    report.turned_away_per_s >= FLOOD_TURNED_AWAY_PER_S
        || report.throttled_per_s >= FLOOD_THROTTLED_PER_S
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
