//! Where a feed and the ledger part, and what can be proved about that.

use coopmint_log::{RangeProof, Reader, TreeHead, body_hash, leaf_hash};
use coopmint_protocol::{Checkpoint, Entry, Level, LogIndex, ReceiptRun};

use super::run::Run;
use crate::replay::RawEntry;
use crate::store::scan;
use crate::{Error, Evidence, Ledger};

/// The first entry of `group` that the ledger holds otherwise.
pub(super) fn first_difference(ledger: &Ledger, group: Run<'_>) -> Result<Option<LogIndex>, Error> {
    let (mut theirs, mut found) = (group.entries.iter(), None);
    let shared = group.first..group.end().min(ledger.marks().held);
    scan::entries(&ledger.log(), shared, |_, ours| {
        let is_same = |it: &RawEntry<'_>| (it.header, it.body) == (ours.header, ours.body);
        let is_pruned = ours.body.is_none();
        found = found.or((!theirs.next().is_some_and(is_same) && !is_pruned).then_some(ours.index));
        Ok::<_, Error>(())
    })?;
    Ok(found)
}

/// Whether the log's entries before `run`, and then those of `run`, begin with the tree of `head`.
///
/// It is false of a `head` that covers nothing of `run`, or more than it.
pub(super) fn leads_to(log: &Reader, run: Run<'_>, head: TreeHead) -> Result<bool, Error> {
    if head.size <= run.first || head.size > run.end() {
        return Ok(false);
    }
    let (start, proof) = left_of(log, run.first)?;
    let mut leaves = Vec::new();
    scan::entries(log, start..run.first, |_, record| {
        leaves.push(leaf_hash(record.header, &record.body_hash));
        Ok::<_, Error>(())
    })?;
    let leaf = |it: &RawEntry<'_>| leaf_hash(it.header, &body_hash(it.body.unwrap_or_default()));
    leaves.extend(run.entries_before(head.size).iter().map(leaf));
    Ok(proof.verify(start, &leaves, &head).is_ok())
}

/// Whether the ledger could end at `checkpoint`: it is of its entries, and by their mint.
pub(super) fn could_end_at(ledger: &Ledger, checkpoint: &Checkpoint) -> Result<bool, Error> {
    let Some(last) = checkpoint.size.0.checked_sub(1).filter(|_| ledger.holds(checkpoint)) else {
        return Ok(false);
    };
    // No stored checkpoint reaches across the start of an epoch.
    let author = |it: &Checkpoint| (it.chain_id, it.epoch, it.signer);
    let stored = ledger.checkpoint_covering(LogIndex(last))?;
    Ok(author(&stored) == author(checkpoint) && checkpoint.is_signed())
}

/// Evidence, if the mint of the ledger's tail signed `group` too, in the same epoch.
pub(super) fn equivocation(ledger: &Ledger, group: Run<'_>) -> Result<Option<Evidence>, Error> {
    let ((first, proof), mut entries) = (left_of(&ledger.log(), group.first)?, Vec::new());
    ledger.held_entries(first..group.first, |_, entry, hash, _| {
        entries.push((entry, hash));
        Ok::<_, Error>(())
    })?;
    let hashed = |raw: &RawEntry<'_>| Some((Entry::decode(raw.header).ok()?, body_hash(raw.body?)));
    entries.extend(group.entries.iter().map_while(hashed));
    let (level, checkpoint, certificate) = (Level::Accepted, group.checkpoints[0], Vec::new());
    ledger.evidence().breach(&ReceiptRun { level, first, entries, proof, checkpoint, certificate })
}

/// The last entry before `size`, if any, and the proof of any range from there to a tree's end.
fn left_of(log: &Reader, size: LogIndex) -> Result<(LogIndex, RangeProof), Error> {
    Ok(match size.0.checked_sub(1).map(LogIndex) {
        Some(last) => (last, log.range_proof(last..size, size)?),
        None => (size, RangeProof(Vec::new())),
    })
}
