//! The answer of `/api/operations`. Its figures are other nodes' word, so no sum may overflow.

use std::collections::BTreeMap;
use std::net::IpAddr;

use coopmint_protocol::NodeKey;
use coopmint_relay::Node;
use coopmint_relay::meters::{Flow, Purpose, Quantiles};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::alerts::{self, Alert, Subject};
use super::overview::{Churn, NodeEntry, Outage, Overview};
use super::report::Report;
use crate::joining::directory::Directory;

pub(super) struct View<'a> {
    pub(super) node: &'a Node,
    pub(super) directory: &'a Mutex<Directory>,
    pub(super) overview: &'a Overview,
    /// Who has signed it.
    pub(super) host: Option<NodeKey>,
    pub(super) stale: bool,
}

impl View<'_> {
    pub(super) fn to_json(&self, bans: Vec<(NodeKey, String)>) -> Value {
        let (overview, node) = (self.overview, self.node);
        let churn =
            |field: fn(&Churn) -> u32| sum(overview.churn.values().map(field).map(u64::from));
        let up = overview.up().count();
        let disks = self.reports().map(|report| report.storage).filter(|it| it.disk_bytes > 0);
        let flood = |(key, NodeEntry { report, .. }): (_, &NodeEntry)| {
            alerts::is_flooded(report).then(|| {
                json!({
                    "key": node.name(key),
                    "turned_away_per_s": report.turned_away_per_s,
                    "throttled_per_s": report.throttled_per_s,
                })
            })
        };
        let cluster = |(first, keys): (_, Vec<_>)| json!({ "network": cidr(first), "keys": list(keys, |key| json!(node.name(key))) });
        let ban = |(key, reason)| json!({ "key": node.name(key), "reason": reason });
        json!({
            "host": self.host.map(|host| node.name(host)),
            "time_us": overview.time,
            "revision": overview.revision,
            "stale": self.stale,
            "nodes": list(&overview.nodes, |(&key, entry)| self.node(key, entry)),
            "churn": {
                "up": up,
                "down": overview.nodes.len() - up,
                "joined": churn(|it| it.joined),
                "left": churn(|it| it.left),
            },
            "bandwidth": self.bandwidth(),
            "storage": {
                "ledger_bytes": sum(self.reports().map(|report| report.storage.ledger_bytes)),
                "least_free_bytes": disks.map(|disk| disk.free_bytes).min(),
            },
            "to_accepted": self.typical(|report| report.to_accepted),
            "to_final": self.typical(|report| report.to_final),
            "outages": list(overview.outages.iter().rev(), |outage| self.outage(outage)),
            "floods": Value::from_iter(overview.up().filter_map(flood)),
            "sybil_clusters": list(overview.clusters(|key| node.is_member(key)), cluster),
            "bans": list(bans, ban),
            "alerts": list(overview.alerts.iter().rev(), |alert| self.alert(alert)),
        })
    }

    fn reports(&self) -> impl Iterator<Item = &Report> {
        self.overview.up().map(|(_, entry)| &entry.report)
    }

    /// What its operator calls a node.
    fn name(&self, key: NodeKey) -> String {
        let reported = self.overview.nodes.get(&key).map(|entry| entry.report.name.clone());
        let on_card = || Some(self.directory.lock().card(key)?.name.clone());
        reported.or_else(on_card).unwrap_or_default()
    }

    fn node(&self, key: NodeKey, entry: &NodeEntry) -> Value {
        let mut fields = json!(entry.report);
        fields["key"] = json!(self.node.name(key));
        fields["super_peer"] = json!(self.node.is_member(key));
        fields["up"] = json!(entry.up);
        fields["lag"] = json!(entry.lag);
        fields["first_seen_us"] = json!(entry.first_seen);
        fields["last_seen_us"] = json!(entry.last_seen);
        fields
    }

    fn bandwidth(&self) -> BTreeMap<Purpose, Flow> {
        let mut totals = BTreeMap::<_, Flow>::new();
        for (&purpose, flow) in self.reports().flat_map(|report| &report.bandwidth) {
            let total = totals.entry(purpose).or_default();
            total.received = total.received.saturating_add(flow.received);
            total.sent = total.sent.saturating_add(flow.sent);
        }
        totals
    }

    /// The median node's, which one liar cannot move far.
    fn typical(&self, waits: fn(&Report) -> Option<Quantiles>) -> Option<Quantiles> {
        let median = |field: fn(Quantiles) -> u64| {
            let mut times: Vec<_> = self.reports().filter_map(waits).map(field).collect();
            times.sort_unstable();
            times.get(times.len() / 2).copied()
        };
        Some(Quantiles { p50_us: median(|it| it.p50_us)?, p99_us: median(|it| it.p99_us)? })
    }

    fn outage(&self, outage: &Outage) -> Value {
        json!({
            "key": self.node.name(outage.key),
            "name": self.name(outage.key),
            "was_mint": outage.was_mint,
            "from_us": outage.from,
            "until_us": outage.until,
        })
    }

    fn alert(&self, alert: &Alert) -> Value {
        let (subject, name) = match alert.subject {
            Subject::Node(key) => (self.node.name(key).to_string(), self.name(key)),
            Subject::Network(first) => (cidr(first), String::new()),
        };
        json!({
            "kind": alert.kind,
            "subject": subject,
            "name": name,
            "detail": alert.detail,
            "raised_us": alert.raised,
            "cleared_us": alert.cleared,
        })
    }
}

fn list<T>(items: impl IntoIterator<Item = T>, show: impl FnMut(T) -> Value) -> Value {
    items.into_iter().map(show).collect()
}

fn sum(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

fn cidr(first: IpAddr) -> String {
    format!("{first}/{}", if first.is_ipv4() { 24 } else { 48 })
}
