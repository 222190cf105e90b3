//! Reading a node's meters, now and every second.
//!
//! Verdicts are counted from the final ledger, behind the ack path. So every role counts the whole
//! network's, whoever the mint is, and none is counted twice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopmint_engine::{Error, Ledger};
use coopmint_protocol::{Event, LogIndex};

use super::{ListenerKind, Purpose, Reading, Site, Storage, Verdicts, total};
use crate::Node;

const PERIOD: Duration = Duration::from_secs(1);

fn count(ledger: &Ledger, entries: std::ops::Range<LogIndex>) -> Result<Verdicts, Error> {
    let mut verdicts = Verdicts::default();
    ledger.entries(entries, |_, entry, _, _| {
        match entry.event {
            Event::Accepted { .. } => verdicts.accepted += 1,
            Event::Rejected { .. } => verdicts.rejected += 1,
            _ => {}
        }
        Ok::<_, Error>(())
    })?;
    Ok(verdicts)
}

impl Node {
    /// Starts the meters' history. The future takes a sample every second, until it is dropped.
    pub fn keep_meters(self: &Arc<Node>, site: Site) -> impl Future<Output = ()> + use<> {
        self.history.site.get_or_init(|| site);
        let (node, mut counted, mut last) = (self.clone(), self.ledger.size(), Instant::now());
        async move {
            loop {
                tokio::time::sleep_until((last + PERIOD).into()).await;
                let (entries, now) = (counted..node.ledger.size(), Instant::now());
                counted = entries.end;
                let new = match entries.is_empty() {
                    true => Ok(Verdicts::default()),
                    false => node.blocking(move |node| count(&node.ledger, entries)).await,
                };
                let new = new.inspect_err(|error| tracing::warn!("cannot count payments: {error}"));
                node.history.add(new.unwrap_or_default(), now - last);
                last = now;
            }
        }
    }

    /// Reads the meters.
    pub fn reading(&self) -> Reading {
        let (payments, [to_accepted, to_final]) = self.history.recent();
        let disk = self.history.site.get().and_then(|it| rustix::fs::statvfs(&it.data_dir).ok());
        let (disk_bytes, free_bytes) =
            disk.map_or((0, 0), |it| (it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize));
        Reading {
            payments,
            submitted: total(|it| &it.submitted),
            throttled: total(|it| &it.throttled),
            bytes: Purpose::read_all(),
            connections: ListenerKind::read_all(),
            to_accepted,
            to_final,
            storage: Storage { ledger_bytes: self.ledger.byte_len(), disk_bytes, free_bytes },
        }
    }
}
