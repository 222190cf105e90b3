//! What a backbone has decided, as it is stored and as it is shown.

use std::path::Path;
use std::sync::Arc;

use coopmint_finality::Decisions;
use coopmint_log::Reader;
use coopmint_protocol::certificate::Certificate;
use coopmint_protocol::{Chain, Checkpoint, LogIndex};
use parking_lot::{Mutex, RwLock};

use crate::Error;
use crate::store::certificates::{Latest, Store, read_lineage};
use crate::store::scan;

pub(crate) struct Finality {
    /// Held while a certificate is taken in, and while a tail is set aside.
    pub(crate) store: Mutex<Store>,
    pub(crate) decisions: RwLock<Decisions>,
}

impl Finality {
    /// `None` is a chain with a lone mint.
    pub(super) fn open(dir: &Path, chain: &Chain, log: &Reader) -> Result<Option<Finality>, Error> {
        let Some(lineage) = read_lineage(dir, chain)? else { return Ok(None) };
        let (store, Latest { newest, mut applied, mut floor }) = Store::open(dir)?;
        // A backup's certificates are copied before its log, but a log may be restored alone.
        let is_lost = |it: &Arc<Certificate>| !is_in(log, it.decision.checkpoint.as_ref());
        if floor > log.size() || applied.as_ref().is_some_and(is_lost) {
            (applied, floor) = (None, LogIndex(0));
        }
        let mut decisions = Decisions::new(lineage.into(), [newest, applied], floor);
        // Release 3d43f5a may have stored a floor between two checkpoints, where no cut can be.
        let signed = scan::last_checkpoint_size(log, |stored| stored.size <= floor)?;
        decisions.floor = signed.max(decisions.size());
        Ok(Some(Finality { store: Mutex::new(store), decisions: RwLock::new(decisions) }))
    }

    pub(super) fn size(&self) -> LogIndex {
        self.decisions.read().size()
    }
}

pub(super) fn is_in(log: &Reader, checkpoint: Option<&Checkpoint>) -> bool {
    checkpoint.is_none_or(|wanted| log.head_at(wanted.size).is_ok_and(|head| head == wanted.head()))
}
