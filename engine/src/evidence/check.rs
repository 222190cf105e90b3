//! Checking evidence: offline where signatures are enough, and otherwise against a ledger.

use std::path::Path;

use coopmint_log::{TreeHead, body_hash, leaf_hash};
use coopmint_protocol::{Chain, Entry, Event, LogIndex, ReceiptError, Trust};
use coopmint_sigverify::Verifier;

use super::{Anchor, Charge, Evidence, SignedRun};
use crate::ledger::Progress;
use crate::replay::audit::replay_to;
use crate::replay::{RawEntry, Replay, Rigour, Step};
use crate::store::read_log;
use crate::{Error, Fault, rules};

/// Why evidence proves nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Unproven {
    /// The file is not evidence that this release can read.
    #[error("{0}")]
    Malformed(String),
    /// A checkpoint or a receipt in it is not the mint's.
    #[error(transparent)]
    Unsigned(#[from] ReceiptError),
    /// What it shows is not what it charges.
    #[error("{0}")]
    Unfounded(&'static str),
    /// The charge depends on the coins or blocks of the time.
    #[error("the mint signed these entries, but only a ledger up to entry {0} can judge them")]
    NeedsLedger(LogIndex),
    /// The ledger to check against has failed.
    #[error(transparent)]
    Ledger(#[from] Error),
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Unproven> {
    holds.then_some(()).ok_or(Unproven::Unfounded(otherwise))
}

impl Evidence {
    /// Checks the charge offline. Returns the broken rule, where the charge is of one.
    ///
    /// [`Unproven::NeedsLedger`] means that [`check_against`](Evidence::check_against) must decide.
    pub fn check(&self, trust: &Trust) -> Result<Option<Fault>, Unproven> {
        match &self.charge {
            Charge::ConflictingCheckpoints { shorter, longer, prefix_root, proof } => {
                trust.check(shorter).and(trust.check(longer))?;
                require(shorter.signer == longer.signer, "two keys signed the checkpoints")?;
                let prefix = TreeHead { size: shorter.size, root: *prefix_root };
                require(proof.verify(&prefix, &longer.head()).is_ok(), "its proof fails")?;
                require(prefix != shorter.head(), "the checkpoints agree").map(|()| None)
            }
            Charge::BrokenReceipt { promised, ledger } => {
                promised.check(trust).and(ledger.check(trust))?;
                let signers = [promised, &**ledger].map(|receipt| receipt.checkpoint.signer);
                require(signers[0] == signers[1], "two keys signed the receipts")?;
                require(promised.index == ledger.index, "the receipts are for different entries")?;
                let same = (promised.entry, promised.body_hash) == (ledger.entry, ledger.body_hash);
                require(!same, "the receipts agree").map(|()| None)
            }
            Charge::InvalidEntry(run) => {
                run.check_signed(trust)?;
                run.plain_fault().map(Some).ok_or(Unproven::NeedsLedger(run.first))
            }
            Charge::WrongBlock(run) => {
                run.check_signed(trust).and(Err(Unproven::NeedsLedger(run.first)))
            }
        }
    }

    /// Checks the charge, replaying the ledger in `data_dir` if it takes that. Changes nothing.
    pub fn check_against(
        &self,
        trust: &Trust,
        (data_dir, chain): (&Path, &Chain),
        verifier: &Verifier,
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
        let log = &read_log(data_dir)?;
        if log.size() < run.first {
            return Err(Unproven::NeedsLedger(run.first));
        }
        require(Anchor::of(log, run.first)? == run.before, "the ledger is of another history")?;
        let head = log.head_at(run.first).map_err(Error::from)?;
        let (_, state) =
            &replay_to(data_dir, chain, log, (head, Rigour::Vouched), verifier, progress)?;
        let replay = Replay { chain, log, state, assembler: &Default::default(), verifier };
        match Step::check(replay, &run.raw_entries(), Rigour::Full) {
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
    fn check_signed(&self, trust: &Trust) -> Result<(), Unproven> {
        trust.check(&self.checkpoint)?;
        let entries = self.entries.iter();
        let leaves = entries.map(|entry| leaf_hash(&entry.header, &body_hash(&entry.body)));
        let leaves: Vec<_> = self.before.leaf.into_iter().chain(leaves).collect();
        let start = self.first.0.checked_sub(self.before.leaf.is_some().into()).map(LogIndex);
        let head = self.checkpoint.head();
        let proven = start.is_some_and(|at| self.before.nodes.verify(at, &leaves, &head).is_ok());
        require(proven, "its entries are not those under its checkpoint")
    }

    /// The charged entry's fault, if it is one that needs no coins to see.
    fn plain_fault(&self) -> Option<Fault> {
        let entry =
            self.entries.get(usize::try_from(self.index.0.checked_sub(self.first.0)?).ok()?)?;
        let accepted = matches!(Entry::decode(&entry.header).ok()?.event, Event::Accepted { .. });
        rules::parse(&entry.body).err().filter(|_| accepted).map(Fault::from)
    }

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
