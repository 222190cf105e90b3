//! Setting a tail aside: the log is cut, and the state goes back with it, while readers go on.
//!
//! The log's cut is the one durable step. All else is in memory, and a restart rebuilds it.

use bitcoin::consensus::serialize;
use coopmint_log::{Reader, Writer};
use coopmint_protocol::{Checkpoint, Event, LogIndex, Reason};

use crate::blocks::Seal;
use crate::ledger::Ledger;
use crate::order::{Limits, Order};
use crate::rules::{Cost, Locks, Tx};
use crate::store::scan;
use crate::store::tails::cut_log;
use crate::{Error, Fault};

/// Takes back every entry from `keep` on. The caller holds the certificate store.
///
/// A ledger ends at a checkpoint. If none is stored at `keep`, it is the applied decision's or
/// `offered`, which the caller has checked.
pub(super) fn rewind(
    ledger: &Ledger,
    writer: Writer,
    keep: LogIndex,
    offered: Option<Checkpoint>,
) -> Result<(Writer, Vec<Vec<u8>>), Error> {
    assert!(keep >= ledger.floor(), "a final entry never changes");
    let last = keep.0.checked_sub(1).map(|last| ledger.checkpoint_covering(LogIndex(last)));
    let closing = last.transpose()?.filter(|stored| stored.size != keep).map(|_| {
        let decided = ledger.certificate().and_then(|applied| applied.decision.checkpoint);
        let mut known = decided.into_iter().chain(offered);
        known.find(|known| known.size == keep).ok_or_else(|| Error::Checkpoint {
            size: keep,
            cause: "none is known, so the ledger cannot be cut there".into(),
        })
    });
    let closing = closing.transpose()?;
    ledger.signed.end_era(keep);
    undo(ledger, &writer.reader(), keep)?;
    let (mut writer, submissions) = cut_log(writer, keep, &ledger.options)?;
    if let Some(closing) = closing {
        writer.annotate(&closing.encode())?;
        writer.sync()?;
    }
    *ledger.log.write() = writer.reader();
    ledger.signed.end_era(keep);
    Ok((writer, submissions))
}

fn undo(ledger: &Ledger, log: &Reader, keep: LogIndex) -> Result<(), Error> {
    let (state, order) = (&ledger.state, order_at(ledger, log, keep)?);
    // Locked first, so that no tree is begun from drafts that are about to go.
    let mut assembler = ledger.assembler.lock();
    let _alone = state.gate.write();
    // All that the tail spent comes back before all that it made goes, so order is no matter.
    let spent = state.journal.lock().rewind(keep);
    spent.iter().for_each(|(_, key, coin)| state.coins.insert(key, coin));
    scan::entries(log, keep..log.size(), |entry, record| {
        let (index, coinbase) =
            (record.index, |body| Some(serialize(&Seal::decode(body)?.coinbase)));
        let bytes = match entry.event {
            Event::Accepted { .. } => record.body.map(<[u8]>::to_vec),
            Event::Seal { .. } => record.body.and_then(coinbase),
            _ => return Ok(()),
        };
        let tx = bytes.as_deref().and_then(Tx::parse).ok_or(Error::Pruned(index))?;
        tx.spendable().for_each(|(outpoint, _)| state.coins.remove(&state.coins.key(&outpoint)));
        Ok::<_, Error>(())
    })?;
    ledger.index.rewind(keep);
    assembler.rewind(keep);
    state.blocks.write().rewind(order.tip);
    state.journal.lock().mark(order.clone());
    *state.order.lock() = order;
    Ok(())
}

/// The sequencer's state at `size`: that of the journal's mark, advanced by the entries' headers.
fn order_at(ledger: &Ledger, log: &Reader, size: LogIndex) -> Result<Order, Error> {
    let marked = ledger.state.journal.lock().mark_before(size).cloned();
    let mut order = marked.filter(|order| order.next <= size).ok_or(Error::Unrecoverable(size))?;
    let limits = Limits::new(&ledger.chain, None);
    scan::entries(log, order.next..size, |entry, record| {
        let (index, len) = (record.index, record.body.map_or(0, <[u8]>::len));
        let invalid = |reason: Reason| Error::Invalid { index, fault: Fault::from(reason) };
        match entry.event {
            Event::Accepted { height, fee, weight, sigops, .. } => {
                let cost = Cost { fee, weight, sigops, len: len as u32 };
                order.place(height, cost, &Locks::default(), &limits).map_err(invalid)?;
            }
            Event::Seal { height, .. } => {
                order.seal(ledger.state.blocks.read().at(height).ok_or(Error::NoEntry(index))?);
            }
            Event::EpochStart { mint } => order.open_epoch(entry.epoch, mint),
            _ => {}
        }
        order.stamp(entry.event, len, entry.time);
        Ok::<_, Error>(())
    })?;
    Ok(order)
}
