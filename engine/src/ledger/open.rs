//! Opening a ledger: recover the log, load the newest good snapshot, replay the rest.

use std::fs;
use std::io::ErrorKind;

use coopmint_log::{Reader, Writer};
use coopmint_protocol::{Chain, LogIndex, Trust};
use parking_lot::{Mutex, RwLock};

use super::archive::Archive;
use super::auxpow::Offers;
use super::{Finality, Ledger, Signed};
use crate::Error;
use crate::fork::Base;
use crate::journal::Journal;
use crate::options::Options;
use crate::progress::Progress;
use crate::replay::audit::{check_note, first_mint};
use crate::replay::{CheckLevel, Replay};
use crate::state::State;
use crate::store::index::Index;
use crate::store::tails::cut_log;
use crate::store::{INDEX_DIR, LOG_DIR, SNAPSHOT_DIR, snapshot};

impl Ledger {
    /// Opens or creates the ledger, and returns it with the log's one writer.
    ///
    /// A lone mint's log may end in entries that are durable but were never signed for. A
    /// backbone's are set aside, and their payments returned.
    pub(crate) fn open(
        chain: Chain,
        options: Options,
        progress: Progress<'_>,
    ) -> Result<(Ledger, Writer, Vec<Vec<u8>>), Error> {
        let base = Base::open(&options.data_dir, &chain)?;
        let mut writer = Writer::open(&options.data_dir.join(LOG_DIR), options.log.clone())?;
        let (last_note, mut unsigned) = (writer.reader().last_note()?, Vec::new());
        let held = last_note.as_ref().map_or(LogIndex(0), |note| note.size);
        if chain.backbone().is_some() && held < writer.head().size {
            (writer, unsigned) = cut_log(writer, held, &options)?;
        }
        let log = writer.reader();
        let finality = Finality::open(&options.data_dir, &chain, &log)?;
        let lineage = finality.as_ref().map(|finality| finality.decisions.read().lineage.clone());
        if let Some(note) = last_note {
            let lone = || first_mint(&log).map(|mint| Trust::lone_mint(chain.id(), mint));
            let trust = lineage.as_ref().map_or_else(lone, |lineage| Ok(lineage.trust.clone()))?;
            check_note(&trust, &log.head_at(held)?, &note.bytes)?;
        }
        let (mut state, archive) = restore(&chain, base.as_ref(), &options, &log, progress)?;
        let mut floor = log.size();
        if let Some(finality) = &finality {
            // Only what is final is ever in a snapshot.
            let latest = &mut *finality.decisions.write();
            latest.floor = latest.floor.max(state.order.get_mut().next);
            floor = latest.floor;
            state.journal = Mutex::new(Journal::new(floor, state.order.get_mut()));
        }

        let (assembler, verifier) = (Mutex::default(), &options.verifier);
        let lineage = lineage.as_deref();
        let replay = Replay {
            chain: &chain,
            log: &log,
            state: &state,
            assembler: &assembler,
            verifier,
            lineage,
        };
        // A checkpoint is stored only after this node has checked all that it covers.
        replay
            .run(log.head_at(held)?, CheckLevel::Vouched, progress)
            .and_then(|()| replay.run(writer.head(), CheckLevel::Full, progress))
            .map_err(|error| match error {
                Error::Pruned(index) => Error::Unrecoverable(index),
                other => other,
            })?;

        let index_dir = options.data_dir.join(INDEX_DIR);
        let ledger = Ledger {
            index: Index::open(&index_dir, options.index_run_len, (&log, floor), progress)?,
            signed: Signed::new(held, finality.as_ref().map(Finality::size)),
            log: RwLock::new(log),
            archive: Mutex::new(archive),
            cut_requests: crossbeam::channel::bounded(0),
            aux_offers: Offers::default(),
            troubles: Mutex::default(),
            totalled: Mutex::default(),
            chain,
            options,
            state,
            assembler,
            base,
            finality,
        };
        Ok((ledger, writer, unsigned))
    }
}

/// The state in the newest usable snapshot, or that of an empty ledger.
fn restore(
    chain: &Chain,
    base: Option<&Base>,
    options: &Options,
    log: &Reader,
    progress: Progress<'_>,
) -> Result<(State, Archive), Error> {
    let dir = options.data_dir.join(SNAPSHOT_DIR);
    for info in snapshot::list(&dir)? {
        match snapshot::load(&info.path, chain, log, progress) {
            Ok(state) => {
                tracing::info!("loaded the snapshot at entry {}", info.log_size);
                let archive = Archive::after(&state.order.lock(), info.len);
                return Ok((state.inherit(base)?, archive));
            }
            // Any other failure may pass, and says nothing against the file.
            Err(Error::Io { cause, path }) if cause.kind() != ErrorKind::InvalidData => {
                return Err(Error::Io { cause, path });
            }
            Err(error) => {
                // Out of the way, so that it is never counted on, but kept for a look.
                let aside = info.path.with_extension("unusable");
                tracing::warn!("moving a snapshot to {}: {error}", aside.display());
                fs::rename(&info.path, &aside).map_err(Error::at(&info.path))?;
            }
        }
    }
    let state = State::initial(chain, base, progress)?.governed(chain, None)?;
    Ok((state, Archive::default()))
}
