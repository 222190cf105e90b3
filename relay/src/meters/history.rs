//! Readings of the meters, and the last two minutes of them, a second at a time.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use coopmint_protocol::{Level, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Connections, Flow, Histogram, ListenerKind, Purpose, Quantiles};
use crate::clock;

pub(crate) const SAMPLES: usize = 120;
/// The samples that a reading's response times span.
const RECENT: usize = 10;

/// What only the program knows of a node.
pub struct Site {
    /// Its data folder.
    pub data_dir: PathBuf,
    /// The seconds between the blocks that it would seal as the mint, unless it seals on request.
    pub block_interval: Option<NonZeroU32>,
}

/// The ledger's final verdicts on payments.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Verdicts {
    /// Payments accepted.
    pub accepted: u64,
    /// Submissions rejected.
    pub rejected: u64,
}

/// Room taken and left, in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Storage {
    /// The ledger's entries, as they were before any pruning.
    pub ledger_bytes: u64,
    /// The size of the data folder's file system, or zero if that is not known.
    pub disk_bytes: u64,
    /// What the node may still write there.
    pub free_bytes: u64,
}

/// The meters at one moment. Counts run from the start of the process.
#[derive(Clone, Debug, Serialize)]
pub struct Reading {
    /// The network's payments.
    pub payments: Verdicts,
    /// Those that came through this node, from clients or followers.
    pub submitted: u64,
    /// Rejections that put an address over its budget.
    pub throttled: u64,
    /// Bytes by purpose.
    pub bytes: BTreeMap<Purpose, Flow>,
    /// Connections by listener.
    pub connections: BTreeMap<ListenerKind, Connections>,
    /// The waits for accepted answers in the last ten seconds.
    pub to_accepted: Option<Quantiles>,
    /// The same for final ones.
    pub to_final: Option<Quantiles>,
    /// The disk.
    pub storage: Storage,
}

/// One second.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sample {
    /// Its end.
    #[serde(rename = "time_us")]
    pub time: Timestamp,
    /// Payments accepted by the network.
    pub accepted_per_s: f64,
    /// Submissions rejected by it.
    pub rejected_per_s: f64,
    /// This node's waits for accepted answers.
    pub to_accepted: Option<Quantiles>,
    /// The same for final ones.
    pub to_final: Option<Quantiles>,
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) site: OnceLock<Site>,
    past: Mutex<Past>,
}

#[derive(Default)]
struct Past {
    payments: Verdicts,
    /// Oldest first.
    samples: VecDeque<Sample>,
    /// The histograms as the last few samples left them, oldest first.
    waits: VecDeque<[Histogram; 2]>,
}

impl History {
    /// Oldest first.
    pub(crate) fn samples(&self) -> Vec<Sample> {
        self.past.lock().samples.iter().copied().collect()
    }

    /// All verdicts so far, and the recent waits for accepted and for final answers.
    pub(super) fn recent(&self) -> (Verdicts, [Option<Quantiles>; 2]) {
        let past = self.past.lock();
        let (payments, then) = (past.payments, past.waits.front().copied());
        drop(past);
        (payments, quantiles(&waits(), then.as_ref()))
    }

    pub(super) fn add(&self, new: Verdicts, span: Duration) {
        let (waits, mut past) = (waits(), self.past.lock());
        let [to_accepted, to_final] = quantiles(&waits, past.waits.back());
        past.payments.accepted += new.accepted;
        past.payments.rejected += new.rejected;
        let rate = |count: u64| (10.0 * count as f64 / span.as_secs_f64()).round() / 10.0;
        let (accepted_per_s, rejected_per_s) = (rate(new.accepted), rate(new.rejected));
        let sample =
            Sample { time: clock::now(), accepted_per_s, rejected_per_s, to_accepted, to_final };
        push(&mut past.samples, sample, SAMPLES);
        push(&mut past.waits, waits, RECENT);
    }
}

fn push<T>(queue: &mut VecDeque<T>, item: T, limit: usize) {
    if queue.len() == limit {
        queue.pop_front();
    }
    queue.push_back(item);
}

fn waits() -> [Histogram; 2] {
    [Level::Accepted, Level::Final].map(Histogram::read)
}

fn quantiles(now: &[Histogram; 2], then: Option<&[Histogram; 2]>) -> [Option<Quantiles>; 2] {
    let then = then.copied().unwrap_or_default();
    [0, 1].map(|level| now[level].since(&then[level]).quantiles())
}
