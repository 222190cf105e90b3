//! Admitting the records of a backbone's agents and stakeholders.
//!
//! A record is judged with every core held back, since it may look at any coin. It is first
//! tried without that, so that bad records cost the other cores nothing.

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Txid};
use coopmint_protocol::{Event, Reason, Timestamp};

use super::admit::{Ordered, rejection};
use super::judge::Settled;
use super::{Mint, Request, unpaid_entries};
use crate::agents::{Agents, RecordContext};
use crate::order::Order;
use crate::rules::outpoint_bytes;

impl Mint {
    /// The answer to a record that need not be tried in earnest.
    pub(super) fn screen_agent_record(&self, record: &[u8], now: Timestamp) -> Option<Settled> {
        self.try_agent_record(record, now).err()
    }

    /// Orders one record, or its rejection.
    pub(super) fn apply_record(
        &self,
        record: &[u8],
        request: &mut Request<'_>,
        now: Timestamp,
    ) -> Ordered {
        if !request.may_write(unpaid_entries(record.len())) {
            return Ordered::Unanswered;
        }
        let state = &self.ledger.state;
        let _alone = state.gate.write();
        let tried = self.try_agent_record(record, now);
        let mut order = state.order.lock();
        let index = order.next;
        let entry = match tried {
            Err(Settled::Repeat(index)) => return Ordered::Repeat(index),
            Err(Settled::Reject(reason)) => order.stamp(rejection(record, reason), 0, now),
            Ok(agents) => {
                let id = Txid::hash(record);
                order.governance.amend(Some(agents));
                self.ledger.index.insert(id, index);
                order.stamp(Event::Record { id }, record.len(), now)
            }
        };
        self.journal_amendment(&mut order);
        Ordered::New(index, entry, None)
    }

    fn try_agent_record(&self, record: &[u8], now: Timestamp) -> Result<Agents, Settled> {
        match self.ledger.index.find(Txid::hash(record)) {
            Ok(None) => {}
            Ok(Some(entry)) => return Err(Settled::Repeat(entry)),
            Err(_) => return Err(Settled::Reject(Reason::Busy)),
        }
        let (coins, order) = (&self.ledger.state.coins, self.ledger.state.order.lock().clone());
        let is_unspent = &|outpoint: &OutPoint| coins.at(&outpoint_bytes(outpoint)).is_some();
        let context = RecordContext {
            index: order.next,
            time: order.time.max(now),
            tip: order.tip,
            is_unspent,
        };
        let agents = order.governance.agents.ok_or(Settled::Reject(Reason::Refused))?;
        agents.after(record, &context).map_err(|cause| {
            tracing::debug!("a record is refused: {}", cause.to_string().escape_debug());
            Settled::Reject(Reason::Refused)
        })
    }

    /// Tells the journal if the entry just stamped has changed the agents' state.
    pub(super) fn journal_amendment(&self, order: &mut Order) {
        if let Some(amended) = order.amendment() {
            self.ledger.state.journal.lock().mark(amended);
        }
    }
}
