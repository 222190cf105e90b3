//! Checking a whole data folder, trusting nothing in it.

use coopmint_log::{Hash, Reader, TreeHead};
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Checkpoint, Event, LogIndex, NodeKey, Trust};

use super::input::{CheckLevel, Replay};
use crate::blocks::Block;
use crate::fork::Base;
use crate::options::Options;
use crate::progress::{Progress, Task};
use crate::state::State;
use crate::store::{SNAPSHOT_DIR, certificates, read_log, scan, snapshot};
use crate::{Error, Fault, Lineage, read_lineage};

/// What an audit found to be in order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Audit {
    /// The key that signed the last checkpoint.
    pub mint: NodeKey,
    /// The ledger's size and root.
    pub head: TreeHead,
    /// The number of checkpoints.
    pub checkpoints: u64,
    /// The size of the last checkpoint.
    pub signed: LogIndex,
    /// The entries that are final.
    pub final_size: LogIndex,
    /// The rules were checked from this entry on. It is zero unless the ledger is pruned.
    pub replayed_from: LogIndex,
    /// The last block.
    pub tip: Block,
    /// The number of unspent outputs.
    pub coins: u64,
    /// What [`Ledger::digest`](crate::Ledger::digest) gives for this ledger.
    pub digest: Hash,
}

/// Checks every hash, signature, transaction and block in a data folder. Changes nothing.
pub fn audit(options: &Options, chain: &Chain, progress: Progress<'_>) -> Result<Audit, Error> {
    let decided = certificates::read_latest(&options.data_dir)?.1.applied;
    let log = read_log(&options.data_dir)?;
    let lineage = read_lineage(&options.data_dir, chain)?;
    let mut mint = first_mint(&log)?;
    let (mut checkpoints, mut signed, mut verdict) = (0, LogIndex(0), Ok(()));
    let mut check = |first: LogIndex, head: &TreeHead, note: &[u8]| {
        // Whether an epoch's first entry may name that mint is for the replay to say.
        if lineage.is_some()
            && first < head.size
            && let Event::EpochStart { mint: next } = scan::one(&log, first)?.0.event
        {
            mint = next;
        }
        check_note(&Trust::lone_mint(chain.id(), mint), head, note).map(drop)
    };
    let on_note = |head: &TreeHead, note: &[u8]| {
        if verdict.is_ok() {
            verdict = check(signed, head, note);
        }
        (checkpoints, signed) = (checkpoints + 1, head.size);
    };
    let head = log.audit(on_note, |done| progress(Task::Hashes, done.0, log.size().0))?;
    verdict?;
    let final_size = match (&lineage, decided) {
        (None, _) => signed,
        (Some(_), None) => LogIndex(0),
        (Some(lineage), Some(decided)) => certified_size(lineage, &decided, &log)?,
    };

    let (replayed_from, state) =
        replay_to(options, chain, (&log, lineage.as_ref()), (head, CheckLevel::Full), progress)?;
    let (tip, coins, digest) =
        (state.blocks.read().tip().clone(), state.coins.len(), state.digest());
    Ok(Audit { mint, head, checkpoints, signed, final_size, replayed_from, tip, coins, digest })
}

fn certified_size(
    lineage: &Lineage,
    decided: &Certificate,
    log: &Reader,
) -> Result<LogIndex, Error> {
    lineage
        .trust
        .check_certificate(decided)
        .map_err(|error| Error::Uncertified(error.to_string()))?;
    let ours = log.head_at(decided.decision.size()).ok();
    match decided.decision.checkpoint.is_none_or(|checkpoint| Some(checkpoint.head()) == ours) {
        true => Ok(decided.decision.size()),
        false => Err(Error::Uncertified("it is of another history than the ledger".into())),
    }
}

/// The state at `head`, and the entry that it was replayed from: the first, unless that is pruned.
pub(crate) fn replay_to(
    options: &Options,
    chain: &Chain,
    (log, lineage): (&Reader, Option<&Lineage>),
    (head, check_level): (TreeHead, CheckLevel),
    progress: Progress<'_>,
) -> Result<(LogIndex, State), Error> {
    let Options { data_dir, verifier, .. } = options;
    let replay = |state: State| {
        let (from, assembler) = (state.order.lock().next, &Default::default());
        let replay = Replay { chain, log, state: &state, assembler, verifier, lineage };
        replay.run(head, check_level, progress).map(|()| (from, state))
    };
    let base = Base::open(data_dir, chain)?;
    match replay(State::initial(chain, base.as_ref(), progress)?.governed(chain, None)?) {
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
