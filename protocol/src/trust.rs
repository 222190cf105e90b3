//! Whose signatures count on a chain.

use std::sync::{Arc, Mutex, PoisonError};

use coopmint_log::{Hash, LogIndex};
use serde::Deserialize;

use crate::certificate::{Certificate, Verify};
use crate::{Chain, ChainId, Checkpoint, Epoch, Level, NodeKey, ReceiptError, Roster, wire};

/// A chain, and the keys whose checkpoints and votes count on it.
#[derive(Clone, Debug)]
pub struct Trust {
    chain_id: ChainId,
    signers: Signers,
    /// Where each roster but the last has ended.
    ends: Vec<End>,
    verify: Verify,
    /// The last certificate that held. Many receipts in a row carry the same one.
    certified: Arc<Mutex<Option<(Hash, Checkpoint)>>>,
}

#[derive(Clone, Debug)]
enum Signers {
    Lone(NodeKey),
    /// Every roster so far, from the founders on.
    Backbone(Vec<Roster>),
}

/// The last decision of a roster. Its members' word counts for nothing past it.
#[derive(Clone, Copy, Debug)]
struct End {
    id: Hash,
    number: u64,
    size: LogIndex,
    epoch: Epoch,
}

impl Trust {
    fn new(chain_id: ChainId, signers: Signers) -> Trust {
        let (ends, certified) = Default::default();
        Trust { chain_id, signers, ends, verify: NodeKey::has_signed, certified }
    }

    /// Trusts the one mint of a chain.
    pub fn lone_mint(chain_id: ChainId, mint: NodeKey) -> Trust {
        Trust::new(chain_id, Signers::Lone(mint))
    }

    /// Trusts the founders that a chain file names, if it names any.
    ///
    /// On a backbone whose roster has changed, [`Trust::follow_rosters`] comes next.
    pub fn founders(chain: &Chain) -> Option<Trust> {
        match chain.founding_roster() {
            Some(roster) => Some(Trust::backbone(chain.id(), roster)),
            None => Some(Trust::lone_mint(chain.id(), chain.first_mint()?)),
        }
    }

    #[doc(hidden)]
    pub fn backbone(chain_id: ChainId, founders: Roster) -> Trust {
        Trust::new(chain_id, Signers::Backbone(vec![founders]))
    }

    /// The same with stand-ins for the signatures of votes, for a simulation.
    #[doc(hidden)]
    pub fn verifying_by(self, verify: Verify) -> Trust {
        Trust { verify, ..self }
    }

    /// The trusted chain.
    pub fn chain_id(&self) -> ChainId {
        self.chain_id
    }

    /// Every roster that is known, from the founders on. A lone mint has none.
    pub fn rosters(&self) -> &[Roster] {
        match &self.signers {
            Signers::Lone(_) => &[],
            Signers::Backbone(rosters) => rosters,
        }
    }

    /// Follows the roster changes in `json`, which a node serves at `/api/rosters`.
    ///
    /// Each counts only if the roster before it has certified it. But a source can leave out the
    /// latest, and a roster that has ended can certify a second successor. So keep the trust, and
    /// do not take the changes from a payer.
    pub fn follow_rosters(&mut self, json: &str) -> Result<(), ReceiptError> {
        #[derive(Deserialize)]
        struct Changes {
            format: u64,
            changes: Vec<Certificate>,
        }
        let file: Changes =
            serde_json::from_str(json).map_err(|error| ReceiptError::Rosters(error.to_string()))?;
        wire::check_version(file.format)?;
        file.changes.iter().try_for_each(|change| self.follow(change).map(drop))
    }

    /// Learns the roster that `certificate` seats. Returns whether it is news.
    #[doc(hidden)]
    pub fn follow(&mut self, certificate: &Certificate) -> Result<bool, ReceiptError> {
        let decision = &certificate.decision;
        let is_known = (decision.roster as usize + 1) < self.rosters().len();
        let Some(next) = decision.next_roster.as_ref().filter(|_| !is_known) else {
            return Ok(false);
        };
        self.check_certificate(certificate)?;
        if let Signers::Backbone(rosters) = &mut self.signers {
            rosters.push(next.clone());
            let (number, epoch) = (decision.number, decision.term.epoch);
            self.ends.push(End { id: decision.id(), number, size: decision.size(), epoch });
            // What held for the newest roster may not hold now.
            self.certified = Arc::default();
        }
        Ok(true)
    }

    /// Checks that a quorum of the roster that it names has signed `certificate`, in its own time.
    #[doc(hidden)]
    pub fn check_certificate(&self, certificate: &Certificate) -> Result<(), ReceiptError> {
        let (decision, number) = (&certificate.decision, certificate.decision.roster as usize);
        let roster =
            self.rosters().get(number).ok_or(ReceiptError::LaterRoster(decision.roster))?;
        let start = number.checked_sub(1).map_or(0, |before| self.ends[before].number);
        let is_past = |end: &End| {
            decision.number > end.number
                || decision.size() > end.size
                || decision.term.epoch > end.epoch
        };
        if decision.number <= start || self.ends.get(number).is_some_and(is_past) {
            return Err(ReceiptError::OutOfOffice(decision.roster));
        }
        let is_signed = certificate.is_signed(self.chain_id, roster, self.verify);
        is_signed.then_some(()).ok_or(ReceiptError::NotFinal)
    }

    /// Whether `certificate` ends a roster that is known to have ended otherwise, by its own votes.
    #[doc(hidden)]
    pub fn is_rival_change(&self, certificate: &Certificate) -> bool {
        let (decision, number) = (&certificate.decision, certificate.decision.roster as usize);
        decision.next_roster.is_some()
            && self.ends.get(number).is_some_and(|end| end.id != decision.id())
            && certificate.is_signed(self.chain_id, &self.rosters()[number], self.verify)
    }

    /// Refuses a certificate of a roster that has ended, unless it is of the decision that ended it.
    pub(crate) fn check_current(&self, certificate: &[u8]) -> Result<(), ReceiptError> {
        let decided = (!self.ends.is_empty()).then(|| Certificate::decode(certificate).ok());
        let Some(Certificate { decision, .. }) = decided.flatten() else { return Ok(()) };
        match self.ends.get(decision.roster as usize) {
            Some(end) if end.id != decision.id() => Err(ReceiptError::Superseded),
            _ => Ok(()),
        }
    }

    /// Checks that a trusted key signed `checkpoint` for the trusted chain.
    pub fn check(&self, checkpoint: &Checkpoint) -> Result<(), ReceiptError> {
        self.check_chain(checkpoint)?;
        if !self.may_mint(checkpoint.signer, checkpoint.epoch) {
            return Err(ReceiptError::WrongSigner(checkpoint.signer.to_string()));
        }
        checkpoint.is_signed().then_some(()).ok_or(ReceiptError::Signature)
    }

    fn check_chain(&self, checkpoint: &Checkpoint) -> Result<(), ReceiptError> {
        let (expected, found) = (self.chain_id, checkpoint.chain_id);
        (found == expected).then_some(()).ok_or(ReceiptError::WrongChain { expected, found })
    }

    /// Whether `key` is the lone mint, or had a seat in `epoch` or later.
    pub(crate) fn may_mint(&self, key: NodeKey, epoch: Epoch) -> bool {
        let ended = self.ends.partition_point(|end| end.epoch < epoch);
        match &self.signers {
            Signers::Lone(mint) => *mint == key,
            Signers::Backbone(rosters) => {
                rosters[ended..].iter().rev().any(|roster| roster.has(key))
            }
        }
    }

    pub(crate) fn check_at(
        &self,
        level: Level,
        checkpoint: &Checkpoint,
        certificate: &[u8],
    ) -> Result<(), ReceiptError> {
        // A lone mint's own signature makes an entry final.
        if level == Level::Accepted || matches!(self.signers, Signers::Lone(_)) {
            return self.check(checkpoint);
        }
        let claim = Some((Hash(blake3::hash(certificate).into()), *checkpoint));
        let certified = || self.certified.lock().unwrap_or_else(PoisonError::into_inner);
        if *certified() == claim {
            return Ok(());
        }
        self.check_chain(checkpoint)?;
        let certificate = Certificate::decode(certificate).map_err(|_| ReceiptError::NotFinal)?;
        if certificate.decision.checkpoint != Some(*checkpoint) {
            return Err(ReceiptError::NotFinal);
        }
        self.check_certificate(&certificate)?;
        *certified() = claim;
        Ok(())
    }
}
