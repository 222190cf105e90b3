//! Checking a whole data folder, trusting nothing in it.

use std::path::Path;

use coopmint_log::{Hash, Reader, TreeHead};
use coopmint_protocol::{Chain, Checkpoint, Event, LogIndex, NodeKey, Trust};
use coopmint_sigverify::Verifier;

use super::{Replay, Rigour};
use crate::blocks::Block;
use crate::fork::Base;
use crate::ledger::{Progress, Task};
use crate::state::State;
use crate::store::{SNAPSHOT_DIR, read_log, scan, snapshot};
use crate::{Error, Fault};

/// What an audit found to be in order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Audit {
    /// The key that signed the ledger.
    pub mint: NodeKey,
    /// The ledger's size and root.
    pub head: TreeHead,
    /// The number of checkpoints.
    pub checkpoints: u64,
    /// The size of the last checkpoint.
    pub signed: LogIndex,
    /// The rules were checked from this entry on. It is zero unless the ledger is pruned.
    pub replayed_from: LogIndex,
    /// The last block.
    pub tip: Block,
    /// The number of unspent outputs.
    pub coins: u64,
    /// What [`Ledger::digest`](crate::Ledger::digest) gives for this ledger.
    pub digest: Hash,
}

/// Checks every hash, signature, transaction and block in `data_dir`. Changes nothing.
pub fn audit(
    data_dir: &Path,
    chain: &Chain,
    verifier: &Verifier,
    progress: Progress<'_>,
) -> Result<Audit, Error> {
    let log = read_log(data_dir)?;
    let mint = first_mint(&log)?;
    let trust = Trust::founders(chain).unwrap_or_else(|| Trust::lone_mint(chain.id(), mint));
    let (mut checkpoints, mut signed, mut verdict) = (0, LogIndex(0), Ok(()));
    let on_note = |head: &TreeHead, note: &[u8]| {
        (checkpoints, signed) = (checkpoints + 1, head.size);
        if verdict.is_ok() {
            verdict = check_note(&trust, head, note).map(drop);
        }
    };
    let head = log.audit(on_note, |done| progress(Task::Hashes, done.0, log.size().0))?;
    verdict?;

    let (replayed_from, state) =
        replay_to(data_dir, chain, &log, (head, Rigour::Full), verifier, progress)?;
    let (tip, coins) = (state.blocks.read().tip().clone(), state.coins.len());
    Ok(Audit { mint, head, checkpoints, signed, replayed_from, tip, coins, digest: state.digest() })
}

/// The state at `head`, and the entry that it was replayed from: the first, unless that is pruned.
pub(crate) fn replay_to(
    data_dir: &Path,
    chain: &Chain,
    log: &Reader,
    (head, rigour): (TreeHead, Rigour),
    verifier: &Verifier,
    progress: Progress<'_>,
) -> Result<(LogIndex, State), Error> {
    let replay = |state: State| {
        let (from, assembler) = (state.order.lock().next, &Default::default());
        let replay = Replay { chain, log, state: &state, assembler, verifier };
        replay.run(head, rigour, progress).map(|()| (from, state))
    };
    let base = Base::open(data_dir, chain)?;
    match replay(State::initial(chain, base.as_ref(), progress)?) {
        Err(Error::Pruned(index)) => {
            let oldest = snapshot::list(&data_dir.join(SNAPSHOT_DIR))?.pop();
            let oldest = oldest.filter(|oldest| oldest.log_size <= head.size);
            let path = oldest.ok_or(Error::Unrecoverable(index))?.path;
            replay(snapshot::load(&path, chain, log, progress)?.inherit(base.as_ref())?)
        }
        whole => whole,
    }
}

/// The key that the ledger's first entry names.
pub(crate) fn first_mint(log: &Reader) -> Result<NodeKey, Error> {
    let index = LogIndex(0);
    match scan::one(log, index)?.0.event {
        Event::EpochStart { mint } => Ok(mint),
        _ => Err(Error::Invalid { index, fault: Fault::Entry("no epoch has started") }),
    }
}

/// Checks that `note` is a trusted checkpoint of `head`.
pub(crate) fn check_note(trust: &Trust, head: &TreeHead, note: &[u8]) -> Result<Checkpoint, Error> {
    let failed = |cause: String| Error::Checkpoint { size: head.size, cause };
    let checkpoint = Checkpoint::decode(note).map_err(|error| failed(error.to_string()))?;
    trust.check(&checkpoint).map_err(|error| failed(error.to_string()))?;
    if checkpoint.head() != *head {
        return Err(failed("its root is not that of the entries before it".into()));
    }
    Ok(checkpoint)
}
