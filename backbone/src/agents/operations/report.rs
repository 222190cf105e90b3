//! What a node tells the operations agent of itself.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use coopmint_protocol::{ChainId, LogIndex, Timestamp};
use coopmint_relay::meters::{Flow, Purpose, Quantiles, Reading, Storage};
use coopmint_relay::{Node, clock};
use serde::{Deserialize, Serialize};

use super::error::OperationsError;
use crate::joining::directory::MAX_NAME_LEN;
use crate::{Signed, Statement};

/// The longest report, as JSON. An honest one is under half of it.
const MAX_LEN: usize = 2048;
const MAX_STALLED_CHARS: usize = 120;
/// Every start and failover stalls a node for a moment, which is no news.
const BRIEF_STALL: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Report {
    #[serde(rename = "time_us")]
    pub(super) time: Timestamp,
    /// Its operator's words, which may be anything.
    pub(super) name: String,
    pub(super) version: String,
    pub(super) minting: bool,
    pub(super) final_size: LogIndex,
    pub(super) stalled: Option<String>,
    pub(super) followers: u32,
    pub(super) connections: u64,
    /// Bytes a second, since its last report.
    pub(super) bandwidth: BTreeMap<Purpose, Flow>,
    pub(super) turned_away_per_s: u64,
    pub(super) throttled_per_s: u64,
    pub(super) storage: Storage,
    pub(super) to_accepted: Option<Quantiles>,
    pub(super) to_final: Option<Quantiles>,
}

impl Statement for Report {
    const DOMAIN: &'static str = "coopmint operations report";
    const MAX_LEN: usize = MAX_LEN;
}

impl Report {
    pub(super) fn open(signed: &Signed, chain: ChainId) -> Result<Report, OperationsError> {
        let report = Some(signed.open::<Report>(chain)?).filter(Report::fits);
        report.ok_or(OperationsError::ReportTooLong)
    }

    pub(super) fn fits(&self) -> bool {
        let len = serde_json::to_vec(self).map_or(usize::MAX, |json| json.len());
        self.name.len() <= MAX_NAME_LEN && len <= MAX_LEN
    }
}

/// Turns this node's running totals into the rates of a report.
pub(super) struct Reporter {
    last: Reading,
    stalled_since: Option<Instant>,
    at: Instant,
}

impl Reporter {
    pub(super) fn new(node: &Node) -> Reporter {
        Reporter { last: node.reading(), stalled_since: None, at: Instant::now() }
    }

    pub(super) fn report(&mut self, node: &Node, name: &str) -> Report {
        let then = std::mem::replace(self, Reporter::new(node));
        let stalled = node.stalled();
        self.stalled_since = stalled.as_ref().and(then.stalled_since.or(Some(self.at)));
        let stalled =
            stalled.filter(|_| self.stalled_since.is_some_and(|at| at.elapsed() > BRIEF_STALL));
        // Over a shorter time, one read would look like a torrent.
        let (now, seconds) = (&self.last, (self.at - then.at).as_secs_f64().max(1.0));
        let rate = |now: u64, then: u64| (now.saturating_sub(then) as f64 / seconds) as u64;
        let flow = |(&purpose, now): (&Purpose, &Flow)| {
            let then = then.last.bytes[&purpose];
            let (received, sent) = (rate(now.received, then.received), rate(now.sent, then.sent));
            (purpose, Flow { received, sent })
        };
        let turned_away = |it: &Reading| it.connections.values().map(|it| it.turned_away).sum();
        Report {
            time: clock::now(),
            name: name.into(),
            version: env!("CARGO_PKG_VERSION").into(),
            minting: node.mint().is_some(),
            final_size: node.ledger().size(),
            stalled: stalled.map(|why| why.chars().take(MAX_STALLED_CHARS).collect()),
            followers: node.followers().len() as u32,
            connections: now.connections.values().map(|it| it.open).sum(),
            bandwidth: now.bytes.iter().map(flow).collect(),
            turned_away_per_s: rate(turned_away(now), turned_away(&then.last)),
            throttled_per_s: rate(now.throttled, then.last.throttled),
            storage: now.storage,
            to_accepted: now.to_accepted,
            to_final: now.to_final,
        }
    }
}
