//! What this process has sent, received and answered, and how long it took.
//!
//! A meter moves once for a read, a write or a batch, and never for a payment. Each thread adds to
//! a stripe of its own, so the ack path takes no lock and shares no cache line. The meters belong
//! to the process, as its CPU time does: a node makes links to load its seed before it exists.

mod history;
mod latency;
mod sampling;
mod socket;
mod stripes;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

pub(crate) use history::{History, SAMPLES};
pub use history::{Reading, Sample, Site, Storage, Verdicts};
pub use latency::Quantiles;
pub(crate) use latency::{Histogram, Stopwatch};
pub use socket::Metered;
use stripes::{LISTENERS, PURPOSES, ours, total};

/// What bytes are moved for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    /// Payments and receipts, by the native protocol.
    Clients,
    /// The ledger, seeds, and the heartbeats that go with them.
    Feed,
    /// Payments on their way to the mint, and their answers.
    Forwarding,
    /// Votes, calls and agents' reports.
    Backbone,
    /// Bitcoin's peer-to-peer protocol.
    P2p,
    /// JSON-RPC, the API and the dashboard.
    Http,
}

/// A listening address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ListenerKind {
    /// `--listen`: clients and other nodes.
    Native,
    /// `--rpc-listen`.
    Http,
    /// `--p2p-listen`.
    P2p,
}

/// Bytes in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    /// Those read.
    pub received: u64,
    /// Those written.
    pub sent: u64,
}

/// The connections of one listener.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Connections {
    /// Just now.
    pub open: u64,
    /// Since the start.
    pub opened: u64,
    /// Those that found it full, or were not on the allow-list.
    pub turned_away: u64,
}

impl Purpose {
    const ALL: [Purpose; PURPOSES] = {
        use Purpose::*;
        [Clients, Feed, Forwarding, Backbone, P2p, Http]
    };

    pub(crate) fn received(self, len: usize) {
        ours().received[self as usize].fetch_add(len as u64, Relaxed);
    }

    pub(crate) fn sent(self, len: usize) {
        ours().sent[self as usize].fetch_add(len as u64, Relaxed);
    }

    fn read_all() -> BTreeMap<Purpose, Flow> {
        let flow = |at: usize| Flow {
            received: total(|it| &it.received[at]),
            sent: total(|it| &it.sent[at]),
        };
        Purpose::ALL.map(|purpose| (purpose, flow(purpose as usize))).into()
    }
}

impl ListenerKind {
    const ALL: [ListenerKind; LISTENERS] =
        [ListenerKind::Native, ListenerKind::Http, ListenerKind::P2p];

    pub(crate) fn opened(self) {
        ours().opened[self as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn closed(self) {
        ours().closed[self as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn turned_away(self) {
        ours().turned_away[self as usize].fetch_add(1, Relaxed);
    }

    fn read_all() -> BTreeMap<ListenerKind, Connections> {
        let connections = |at: usize| {
            let (closed, opened) = (total(|it| &it.closed[at]), total(|it| &it.opened[at]));
            let turned_away = total(|it| &it.turned_away[at]);
            Connections { open: opened.saturating_sub(closed), opened, turned_away }
        };
        ListenerKind::ALL.map(|listener| (listener, connections(listener as usize))).into()
    }
}

/// Counts rejections that have put an address over its budget.
pub(crate) fn throttled(rejections: u64) {
    ours().throttled.fetch_add(rejections, Relaxed);
}
