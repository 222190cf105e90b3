//! Checking evidence offline, where signatures are enough.

use std::collections::HashMap;

use coopmint_log::{TreeHead, body_hash, leaf_hash};
use coopmint_protocol::{Checkpoint, Entry, Event, LogIndex, Reason, Trust};
use coopmint_sigverify::{Backend, Verifier};

use super::{Charge, Evidence, Parent, SignedRun, Unproven};
use crate::Fault;
use crate::coins::{Coin, Origin};
use crate::rules::{self, Spend, Tx};

pub(super) fn require(holds: bool, otherwise: &'static str) -> Result<(), Unproven> {
    holds.then_some(()).ok_or(Unproven::Unfounded(otherwise))
}

/// The reasons that depend on nothing but a transaction and the outputs that it spends.
const TIMELESS: [Reason; 10] = [
    Reason::Malformed,
    Reason::AmbiguousSize,
    Reason::NoInputs,
    Reason::NoOutputs,
    Reason::AmountRange,
    Reason::DuplicateInput,
    Reason::Coinbase,
    Reason::Overspend,
    Reason::TooManySigops,
    Reason::Script,
];

/// A lone mint stands by all that it ever signed. A backbone's stands by each epoch's history.
fn one_promise(trust: &Trust, one: &Checkpoint, other: &Checkpoint) -> Result<(), Unproven> {
    require(one.signer == other.signer, "two keys signed the checkpoints")?;
    let binding = trust.rosters().is_empty() || one.epoch == other.epoch;
    require(binding, "a backbone may set a tail aside between two epochs")
}

/// Whether `transaction` passes every timeless rule, given the transactions that it spends from.
fn is_sound(transaction: &[u8], parents: &[Parent]) -> bool {
    let parents = parents.iter().filter_map(|parent| Tx::parse(&parent.0));
    let parents: HashMap<_, _> = parents.map(|parent| (parent.txid, parent.outputs)).collect();
    let spend = rules::parse(transaction).ok().and_then(|tx| {
        let coin = |(txid, vout): (_, usize)| {
            Some(Coin::new(*parents.get(&txid)?.get(vout)?, Origin::default()))
        };
        let coins = tx.inputs.iter().map(|input| coin(input.source())).collect::<Option<_>>()?;
        Spend::new(tx, coins).ok()
    });
    let verifier = Verifier::new(Backend::Libsecp).ok();
    spend
        .zip(verifier)
        .is_some_and(|(spend, verifier)| rules::failures(&[spend], &verifier).is_empty())
}

impl Evidence {
    /// Checks the charge offline. Returns the broken rule, where the charge is of one.
    ///
    /// [`Unproven::NeedsLedger`] means that [`check_against`](Evidence::check_against) must decide.
    pub fn check(&self, trust: &Trust) -> Result<Option<Fault>, Unproven> {
        // A final receipt holds by its certificate, which shows nothing of what the accused signed.
        if let Charge::BrokenReceipt { promised, ledger } = &self.charge {
            trust.check(&promised.checkpoint).and(trust.check(&ledger.checkpoint))?;
        }
        self.check_as_reported(trust)
    }

    /// What the chain's rules ask of a report, where `trust` has no voter but the accused.
    pub(crate) fn check_as_reported(&self, trust: &Trust) -> Result<Option<Fault>, Unproven> {
        match &self.charge {
            Charge::ConflictingCheckpoints { shorter, longer, prefix_root, proof } => {
                trust.check(shorter).and(trust.check(longer))?;
                one_promise(trust, shorter, longer)?;
                let prefix = TreeHead { size: shorter.size, root: *prefix_root };
                require(proof.verify(&prefix, &longer.head()).is_ok(), "its proof fails")?;
                require(prefix != shorter.head(), "the checkpoints agree").map(|()| None)
            }
            Charge::BrokenReceipt { promised, ledger } => {
                promised.check(trust).and(ledger.check(trust))?;
                one_promise(trust, &promised.checkpoint, &ledger.checkpoint)?;
                require(promised.index == ledger.index, "the receipts are for different entries")?;
                let same = (promised.entry, promised.body_hash) == (ledger.entry, ledger.body_hash);
                require(!same, "the receipts agree").map(|()| None)
            }
            Charge::FalseRejection { receipt, transaction, parents } => {
                // The certificate of a final receipt does not say who wrote the entry.
                receipt.check(trust).and(trust.check(&receipt.checkpoint))?;
                require(receipt.entry.epoch == receipt.checkpoint.epoch, "it is of another epoch")?;
                let is_timeless = matches!(receipt.entry.event, Event::Rejected { reason, .. } if TIMELESS.contains(&reason));
                require(
                    is_timeless && receipt.is_for(transaction),
                    "it is no rejection that can be judged",
                )?;
                require(is_sound(transaction, parents), "the transaction is not sound")
                    .map(|()| None)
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
}
