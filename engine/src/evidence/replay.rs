//! Checking evidence that depends on the coins or blocks of its time, against a ledger.

use coopmint_protocol::{Chain, Entry, LogIndex, Trust};

use super::check::require;
use super::{Anchor, Charge, Evidence, SignedRun, Unproven};
use crate::options::Options;
use crate::progress::Progress;
use crate::replay::audit::replay_to;
use crate::replay::{CheckLevel, RawEntry, Replay, Step};
use crate::store::read_log;
use crate::{Error, Fault, read_lineage};

impl Evidence {
    /// Checks the charge, replaying the ledger of a data folder if it takes that. Changes nothing.
    pub fn check_against(
        &self,
        trust: &Trust,
        (options, chain): (&Options, &Chain),
        progress: Progress<'_>,
    ) -> Result<Option<Fault>, Unproven> {
        let run = match (self.check(trust), &self.charge) {
            (
                Err(Unproven::NeedsLedger(_)),
                Charge::InvalidEntry(run) | Charge::WrongBlock(run),
            ) => run,
            (decided, _) => return decided,
        };
        require(chain.id() == trust.chain_id(), "the ledger is of another chain")?;
        let (log, lineage) =
            (&read_log(&options.data_dir)?, read_lineage(&options.data_dir, chain)?);
        if log.size() < run.first {
            return Err(Unproven::NeedsLedger(run.first));
        }
        require(Anchor::of(log, run.first)? == run.before, "the ledger is of another history")?;
        let head = log.head_at(run.first).map_err(Error::from)?;
        let (lineage, verifier) = (lineage.as_ref(), &options.verifier);
        let (_, state) =
            &replay_to(options, chain, (log, lineage), (head, CheckLevel::Vouched), progress)?;
        // An epoch's start is judged by the log before it, which is known only up to the run.
        let stated = run.entries.first().and_then(|first| Entry::decode(&first.header).ok());
        let epoch = stated.map(|first| first.epoch).max(Some(state.order.lock().epoch));
        let is_one_term = run.index == run.first || Some(run.checkpoint.epoch) <= epoch;
        require(lineage.is_none() || is_one_term, "its entries are of more than one term")?;
        let replay =
            Replay { chain, log, state, assembler: &Default::default(), verifier, lineage };
        match Step::check(replay, &run.raw_entries(), CheckLevel::Full) {
            Ok(_) => Err(Unproven::Unfounded("its entries are valid")),
            Err(Error::Invalid { index, fault }) => {
                let charged_with_seal = matches!(self.charge, Charge::WrongBlock(_));
                let as_charged = charged_with_seal == matches!(fault, Fault::Seal(_));
                require(index == run.index && as_charged, "the fault is not the one charged")?;
                Ok(Some(fault))
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl SignedRun {
    fn raw_entries(&self) -> Vec<RawEntry<'_>> {
        let numbered = (self.first.0..).map(LogIndex).zip(&self.entries);
        let raw = numbered.map(|(index, entry)| RawEntry {
            index,
            header: &entry.header,
            body: Some(&entry.body),
        });
        raw.collect()
    }
}
