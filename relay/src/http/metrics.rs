//! `/metrics`, in Prometheus's text format. It is read afresh for each scrape.

use std::fmt;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use coopmint_protocol::Level;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use serde::Serialize;
use serde_json::{Value, json};

use super::request::Shared;
use super::status;
use crate::Node;
use crate::meters::Histogram;

/// Metrics that are a field of `/api/status`. A node that lacks the field lacks the metric.
const OF_STATUS: [(&str, &str, &str); 11] = [
    ("epoch", "epoch", "The mint's term."),
    ("height", "block_height", "The last sealed block."),
    ("log_size", "ledger_entries", "Entries that are signed for."),
    ("final_size", "ledger_final_entries", "Entries that are final."),
    ("unsealed", "unsealed_payments", "Accepted payments that are in no block yet."),
    ("least_fee_sat_per_kvb", "least_fee_sat_per_kvb", "What 1,000 virtual bytes must pay now."),
    ("coins", "coins", "Unspent outputs."),
    ("followers", "followers", "Nodes that follow this one."),
    ("decision", "decision", "The number of the backbone's newest decision."),
    ("voting", "voting", "Whether this node votes."),
    ("alerts", "alerts", "Alerts that the network operations agent has open."),
];

pub(super) async fn metrics(State(node): Shared) -> impl IntoResponse {
    let (mut registry, mut page) = (Registry::with_prefix("coopmint"), String::new());
    registry.register_collector(Box::new(Scrape(node)));
    text::encode_registry(&mut page, &registry).expect("a string takes all");
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page)
}

struct Scrape(Arc<Node>);

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        page.status(&self.0)?;
        page.meters(&self.0)?;
        page.waits()
    }
}

type Labels = Vec<(&'static str, String)>;

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn status(&mut self, node: &Node) -> fmt::Result {
        let status = status::describe(node);
        let about = ["key", "name", "role", "chain", "version", "sigverify", "transport"];
        let about = about.into_iter().map(|field| label(field, &status[field])).collect();
        self.family("node_info", Gauge, "What this node is.", [(about, 1)])?;
        for (field, name, help) in OF_STATUS {
            let value = &status[field];
            if let Some(value) = value.as_u64().or(value.as_bool().map(u64::from)) {
                self.one(name, Gauge, help, value as f64)?;
            }
        }
        let flags = [
            ("minting", "Whether this node is the mint.", node.mint().is_some()),
            ("stalled", "Whether payments are waiting.", !status["stalled"].is_null()),
            ("ready", "Whether /ready says so.", status::why_unready(node).is_none()),
        ];
        for (name, help, flag) in flags {
            self.one(name, Gauge, help, u8::from(flag).into())?;
        }
        let sealed = node.ledger.tip().header.time.into();
        self.one("block_timestamp_seconds", Gauge, "The last sealed block's time.", sealed)?;
        if let Some(interval) = status["open_block"]["interval_s"].as_f64() {
            self.one("block_interval_seconds", Gauge, "The time between blocks.", interval)?;
        }
        let cpu = status["cpu_us"].as_f64().unwrap_or_default() / 1e6;
        self.one("cpu_seconds_total", Counter, "The process's CPU time.", cpu)
    }

    fn meters(&mut self, node: &Node) -> fmt::Result {
        let reading = node.reading();
        let verdicts =
            [("accepted", reading.payments.accepted), ("rejected", reading.payments.rejected)];
        let verdicts = verdicts.map(|(verdict, count)| (vec![label("verdict", verdict)], count));
        self.family("payments_total", Counter, "The network's final verdicts.", verdicts)?;

        let flows = reading.bytes.iter().flat_map(|(purpose, flow)| {
            [("received", flow.received), ("sent", flow.sent)].map(|(direction, len)| {
                (vec![label("purpose", purpose), label("direction", direction)], len)
            })
        });
        self.family("network_bytes_total", Counter, "Bytes moved, by purpose.", flows)?;

        let each = |count: fn(&crate::meters::Connections) -> u64| {
            let listeners = reading.connections.iter();
            listeners.map(move |(listener, it)| (vec![label("listener", listener)], count(it)))
        };
        self.family("connections", Gauge, "Open connections.", each(|it| it.open))?;
        self.family("connections_opened_total", Counter, "Those taken.", each(|it| it.opened))?;
        let help = "Those that found the listener full, or were not allowed.";
        self.family("connections_turned_away_total", Counter, help, each(|it| it.turned_away))?;

        let storage = reading.storage;
        let plain = [
            ("submitted_total", Counter, "Payments that came through here.", reading.submitted),
            ("throttled_rejections_total", Counter, "Rejections over budget.", reading.throttled),
            ("ledger_bytes", Gauge, "The ledger's size before pruning.", storage.ledger_bytes),
            ("disk_bytes", Gauge, "The size of the data folder's disk.", storage.disk_bytes),
            ("disk_free_bytes", Gauge, "The room left on it.", storage.free_bytes),
        ];
        plain
            .into_iter()
            .try_for_each(|(name, kind, help, it)| self.one(name, kind, help, it as f64))
    }

    fn waits(&mut self) -> fmt::Result {
        let help = "How long payments waited here for an answer of this level.";
        let mut family =
            self.0.encode_descriptor("answer_seconds", help, None, MetricType::Histogram)?;
        for level in [Level::Accepted, Level::Final] {
            let (labels, waits) = ([label("level", level)], Histogram::read(level));
            let (sum, count, buckets) = (waits.sum_seconds(), waits.count(), waits.buckets());
            family
                .encode_family(&labels)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        Ok(())
    }

    /// Counters are written as gauges are, under their whole name. The library's own way is
    /// OpenMetrics', whose families drop the `_total`, and `promtool check metrics` refuses that.
    fn one(&mut self, name: &str, kind: MetricType, help: &str, value: f64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, kind)?.encode_gauge(&value)
    }

    fn family(
        &mut self,
        name: &str,
        kind: MetricType,
        help: &str,
        members: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        members.into_iter().try_for_each(|(labels, value)| {
            family.encode_family(&labels)?.encode_gauge(&(value as f64))
        })
    }
}

/// The library writes a label's value as it is given, and a node's name may be anything.
fn label(name: &'static str, value: impl Serialize) -> (&'static str, String) {
    let text = if let Value::String(text) = json!(value) { text } else { String::new() };
    (name, text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}
